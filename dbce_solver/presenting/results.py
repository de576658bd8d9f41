"""The sheets of a certificate and of a solution."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from dbce_envs.model import names
from dbce_envs.model.checks import Floats
from dbce_envs.model.coverage import CAVEAT
from dbce_envs.model.description import estimate_facts
from dbce_envs.model.sheet import Sheet, Table, percent, sheet_of
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.budgeted import own_budgets
from dbce_solver.certificate.evidence import judged
from dbce_solver.certificate.remarks import IMPOSSIBLE, NOT_MET, missed_limits
from dbce_solver.certificate.wording import asked_words, rounded_up, unit_words
from dbce_solver.chains.dynamics import may_last_too_long
from dbce_solver.presenting import tables
from dbce_solver.presenting.tables import MISSING
from dbce_solver.problem.concept import Concept
from dbce_solver.requirements.parts import has_units, of_part, parts_of
from dbce_solver.runtime.clock import in_time
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.solution import Solution
from dbce_solver.solving.methods import METHODS
from dbce_solver.tolerances import TOLERANCE

Fact = tuple[str, str]

MOST_CLASSES = 4
NO_TIME = f"{MISSING}: there was no time for it"
COLOURS = {"optimal": "bold green", "equilibrium": "bold cyan", "unconverged": "bold red", "infeasible": "bold red"}
COLOURS["imposed"] = "bold yellow"


@sheet_of.register
def certificate_sheet(proof: Certificate) -> Sheet:
    kind = "Kind", str(Concept.of(proof))
    if proof.evidence is None:
        objection = proof.objection()
        verdict = "yes" if objection is None else f"no: {objection}"
        if proof.tolerance != TOLERANCE:
            verdict += f" (at a tolerance of {proof.tolerance:g})"
        return _sheet(proof, [("Equilibrium", verdict), kind, *estimate_facts(proof.game)], [], objection)
    status, reason = judged(proof, proof.evidence.tolerance, None, proof.evidence)
    verdict = " ".join(["not shown." if status == "unconverged" else "yes.", reason, *proof.evidence.remarks])
    facts = [("Equilibrium", verdict), kind, *_bounds(proof, proof.evidence), *estimate_facts(proof.game, CAVEAT)]
    return _sheet(proof, facts, [], None)


@sheet_of.register
def solution_sheet(solution: Solution, *more: Fact) -> Sheet:
    """With any `more` facts after the status."""
    first = [
        ("Status", f"{solution.status}. {solution.reason}"),
        *more,
        *_bounds(solution.certificate, solution.evidence),
        *estimate_facts(solution.game, solution.reason if solution.evidence is None else CAVEAT),
    ]
    objection = _stated_objection(solution)
    sheet = _sheet(solution.certificate, first, [*_origin(solution)], objection)._replace(alert=alert(solution))
    colour = "bold yellow" if sheet.alert and solution.solved else COLOURS[solution.status]
    return sheet._replace(accent=(solution.status, colour))


def _stated_objection(solution: Solution) -> str | None:
    if solution.solved:
        return None
    objection = in_time(partial(solution.certificate.objection, solution.settings.tolerance))
    return objection if objection and objection in solution.reason else None


def alert(solution: Solution) -> str:
    """What must be read before the status, which says nothing of whether limits are met."""
    if not in_time(lambda: missed_limits(solution.certificate)):
        return ""
    where = " in the estimate of the game" * (solution.game.visits is not None)
    return f"{IMPOSSIBLE if IMPOSSIBLE in solution.reason else NOT_MET}{where}."


def title(proof: Certificate) -> str:
    concept = Concept.of(proof)
    if proof.requirement is None:
        return f"{proof.game.name}: any {'equilibrium' if concept.is_plain else concept}"
    kind = "" if concept.is_plain else f", as a {concept}"
    return f"{proof.game.name}: {asked_words(proof.game, proof.requirement)}{kind}"


def figure(error: float, proof: Certificate, digits: int = 6) -> str:
    """An error, without its rounding noise."""
    return f"{error if abs(error) > proof.error_precision else 0:.{digits}g}"


def _sheet(proof: Certificate, first: list[Fact], last: list[Fact], objection: str | None) -> Sheet:
    """The cheap figures are found first, in case time runs out. `objection` is one that the `first` facts state."""
    if in_time(lambda: (proof.discounted_shares, proof.parts)) is None:
        return Sheet(title(proof), [Table([*first, ("Figures", NO_TIME), *last])])
    for name in ("error", "values", "worst", "recurrent_classes", "deviation_gains"):
        in_time(partial(getattr, proof, name))
    game = proof.game
    facts = {"Error": _error} if proof.requirement is not None else {}
    facts |= {"Welfare": welfare, "Values": _values, "Regret": partial(_regret, objection=objection)}
    if in_time(partial(proof.is_equilibrium, proof.tolerance)) is False:
        facts["Exploitability"] = _exploitability
        if proof.advised is None and not may_last_too_long(game):
            facts["Least fine"] = _least_fine
    has_own_budgets = any(own_budgets(game, proof.requirement, agent) for agent in range(game.n_agents))
    if has_own_budgets and not may_last_too_long(game):
        facts["Within budgets"] = _within_budgets
    figures = [(name, in_time(partial(words, proof)) or NO_TIME) for name, words in facts.items()]
    if (long_run := in_time(lambda: proof.long_run_shares)) is None:
        long_run = np.full(proof.game.n_states, np.nan)
    else:
        figures += _endings(proof)
    ends = bool(in_time(lambda: proof.ends)) or proof.game.discount == 1
    shares = [tables.labels(proof, long_run, ends), tables.costs(proof), tables.parts(proof)]
    blocks = [Table(first), *shares, Table([*figures, *last])]
    if not any(table.rows for table in shares):
        blocks = [Table([*first, *figures, *last])]
    return Sheet(title(proof), [*blocks, tables.play(proof, long_run, ends)])


def _bounds(proof: Certificate, evidence: Evidence | None) -> Iterator[Fact]:
    if evidence is not None:
        (low, high), regret = evidence.error_interval, evidence.regret_bound
        error = (
            f"is from {figure(low, proof, 4)} to {figure(high, proof, 4)}"
            if math.isfinite(high - low)
            else "is not known"
        )
        claims = [f"the error {error}"] * (proof.requirement is not None)
        claims.append(f"the regret is at most {regret:.2g}" if math.isfinite(regret) else "the regret has no bound")
        condition = "95% confidence, if the steps missed no rare outcome"
        yield "In the env", f"{', and '.join(claims)} ({condition}). The figures below are estimates."


def _error(proof: Certificate) -> str:
    least = f"lower bound {figure(proof.lower_bound, proof)}" if math.isfinite(proof.lower_bound) else "no lower bound"
    game, parts = proof.game, [part for _, part in parts_of(proof.requirement)]
    if any(has_units(game, part) for part in parts):
        units = {unit_words(game, part) if has_units(game, part) else None for part in parts}
        words = f"in units of {units.pop()}" if len(units) == 1 else "each part counts in its own units"
        return f"{figure(proof.error, proof)} ({least}; {words})"
    if all(of_part(game, part) != "discounted" for part in parts):
        return f"{figure(proof.error, proof)} ({least}; 1 is a share of 100%)"
    if game.discount == 1:
        return f"{figure(proof.error, proof)} ({least}; densities are visits in an episode)"
    return f"{figure(proof.error, proof)} ({least}; densities sum to {1 / (1 - game.discount):g})"


def _regret(proof: Certificate, objection: str | None) -> str:
    """The largest regret need not lie where the objection does, and then only the objection names a state."""
    if (worst := proof.worst) is None:
        return "0"
    is_elsewhere = objection is not None and not objection.startswith(f"in {worst.state}, {worst.agent} ")
    if is_elsewhere or in_time(proof.is_equilibrium):
        return f"{worst.regret:.2g}"
    where = f"{worst.regret:.2g}: in {worst.state}, {worst.agent}"
    if Concept.of(proof).kind.hears_advice:
        return f"{where} is told {worst.told} and prefers {worst.prefers}"
    return f"{where} prefers to play {worst.prefers} whatever it is told"


def _exploitability(proof: Certificate) -> str:
    return f"{proof.exploitability:.3g}, the sum of the agents' gains from disobeying throughout"


def _least_fine(proof: Certificate) -> str:
    if math.isinf(proof.least_fine):
        return "no fine is shown to make this an equilibrium"
    return f"{rounded_up(proof.least_fine, 4):.4g} for each time that an agent disobeys would make this an equilibrium"


def _within_budgets(proof: Certificate) -> str:
    lines = zip(proof.game.agent_names, proof.gains_within_budgets, proof.value_precision, strict=True)
    return "\n".join(
        f"no way was found for {agent} to keep its own"
        if gain == -math.inf
        else f"{agent} gains {gain if abs(gain) > noise else 0:.3g} by the best way found to disobey within its own"
        for agent, gain, noise in lines
    )


def _values(proof: Certificate) -> str:
    values, gains = _denoised(proof, proof.start_values), in_time(lambda: proof.deviation_gains)
    if gains is None:
        remarks = [f"the gain from disobeying throughout is {MISSING}"] * len(values)
    else:
        remarks = [f"disobeying throughout gains {gain:.3g}" for gain in _denoised(proof, gains)]
    lines = zip(proof.game.agent_names, values, remarks, strict=True)
    return "\n".join(f"{agent} {value:.6g} ({remark})" for agent, value, remark in lines)


def welfare(proof: Certificate) -> str:
    return f"{proof.welfare if abs(proof.welfare) > proof.value_precision.sum() else 0:.6g}"


def _denoised(proof: Certificate, sums: Floats) -> list[float]:
    return [
        float(value) if abs(value) > noise else 0.0 for value, noise in zip(sums, proof.value_precision, strict=True)
    ]


def _endings(proof: Certificate) -> Iterator[Fact]:
    game, classes = proof.game, proof.recurrent_classes
    if all(states[0] in game.terminal for states, _, _ in classes):
        last = (f"{game.state_names[states[0]]} ({percent(odds)})" for states, _, odds in classes)
        yield "Ends in", names.listing(last, most=MOST_CLASSES)
    elif len(classes) > 1:
        ends = (
            f"{percent(probability)} of runs stay in {names.listing((game.state_names[s] for s in states), most=4)}"
            for states, _, probability in classes
        )
        yield "Runs differ", names.listing(ends, most=MOST_CLASSES, separator="\n")


def _origin(solution: Solution) -> Iterator[Fact]:
    method = solution.settings.method
    source = f"{solution.env_steps:,} steps ({method})" if METHODS[method].samples else "the model"
    yield "Found by", f"stage {solution.stage}, with Q from {source}, in {solution.seconds:.1f} s"
