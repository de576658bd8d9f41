"""Solve thousands of generated games, each in a process of its own, and list whatever goes wrong.

    python tests/soak.py [--table 2000] [--edges 1000] [--rollouts 500] [--envs 200] [--costs] [--kinds] [--first 0]

A finding is a crash, a hang, a warning, an `unconverged` status or a disagreement with the oracle. To look into one,
run `examine(seed, method)`. The exit status is 1 if there is any, apart from runs from rollouts that end `unconverged`:
steps cannot show every equilibrium, and those runs say so.

`--edges` are the tiny games of `edges.py`, on which `refutation.py` tests every claim against all pure policies. Those
with very long play may end `unconverged` too.

`--envs` are simulators with the habits and twists of `habits.py`. Their 95% bounds must miss now and then, so a miss is
counted. It is a finding only if they miss significantly more often than one run in twenty.

With `--costs`, all four ask the questions of `spending.py` instead, which are about costs and returns. With
`--kinds`, each asks for a Nash or coarse equilibrium, or has a fine.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from multiprocessing.connection import wait
from typing import NamedTuple

import edges
import generators
import habits
import numpy as np
import oracle
import refutation
import spending
from scipy.stats import binom

from dbce_solver import ConvergenceWarning, Safety, baselines, certify, solve
from dbce_solver.requirements.parts import IdleRequirementWarning
from dbce_solver.tolerances import ROUNDING

HANG = 120
"""The seconds after which a run counts as hanging."""

FEW_STEPS = 10_000
"""For `certify`, so that a rare outcome comes only once or twice."""

TOO_LONG = "too long to certify"
SOUND = ("optimal", "equilibrium", TOO_LONG)


class Report(NamedTuple):
    outcome: str  # a status, `TOO_LONG`, "crash", "hang", "warning" or "disagreement"
    details: str = ""
    seconds: float = 0.0
    misses: tuple[str, ...] = ()  # the claims made with 95% confidence that are false


def examine(seed, method, has_costs=False, has_kinds=False, **options):
    """Solve the seed's game, with default settings but for `options`, and check the answer against the oracle."""
    if method == "env":
        return (examine_metered if has_costs else examine_env)(seed, has_kinds=has_kinds, **options)
    if method == "edge":
        return examine_edge(seed, has_costs, has_kinds, **options)
    case = (spending if has_costs else generators).drawn(seed)
    options |= rules_for(seed, case.game, has_kinds)._asdict()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", IdleRequirementWarning)
        began = time.process_time()
        solution = solve(case.game, case.requirement, method=method, prefer=case.prefer, seed=seed, **options)
        seconds = time.process_time() - began
        str(solution)
        doubts = [*disagreements(case, solution), *(against_the_best_plan(case, solution) if has_costs else ())]
    if doubts:
        return Report("disagreement", "; ".join(doubts), seconds)
    if solution.solved and seen:
        return Report("warning", str(seen[0].message), seconds)
    return Report(solution.status, solution.reason, seconds)


def rules_for(seed, game, has_kinds):
    return generators.rules_of(seed, game) if has_kinds else oracle.PLAIN


def examine_edge(seed, has_costs=False, has_kinds=False, effort=0.1):
    """The claims do not depend on how long the search goes on, so it gets little effort."""
    began = time.process_time()
    solution, doubts = refutation.refuted(seed, has_costs, has_kinds, effort=effort)
    seconds = time.process_time() - began
    if doubts:
        return Report("disagreement", "; ".join(doubts), seconds)
    is_excused = not solution.solved and edges.family_of(seed) in edges.LONG
    return Report(TOO_LONG if is_excused else solution.status, solution.reason, seconds)


def examine_env(seed, draw=habits.twisted, has_kinds=False, **options):
    """Learn the seed's env, and certify random play in it. Check what is claimed against the game that it plays."""
    game, ways = draw(seed)
    truth, envs = habits.as_played(game, ways), [habits.FORMS[ways.form](game, ways) for _ in range(2)]
    asked, rules = Safety("bad", of=counted_in(game)), rules_for(seed, truth, has_kinds)._asdict()
    solved, certified = (habits.simulator(game, ways, env) for env in envs)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", IdleRequirementWarning)
        began = time.process_time()
        solution = solve(solved, asked, seed=seed, **rules, **options)
        seconds = time.process_time() - began
        proof = certify(certified, "random", asked, max_steps=FEW_STEPS, seed=seed, **rules)
        str(solution), str(proof)
    if seen:
        return Report("warning", f"{seen[0].message} {ways}", seconds)
    if solution.game.action_counts != truth.action_counts or str(habits.NOWHERE) in solution.game.state_names:
        return Report("disagreement", f"It is another game: {solution.game!r}. {ways}", seconds)
    if doubt := false_optimum(truth, solution):
        return Report("disagreement", f"{doubt} {ways}", seconds)
    misses = []
    for name, result, env in zip(("solve", "certify"), (solution.certificate, proof), envs, strict=True):
        if not env.table.lucks_to_come:  # no bound is claimed of an outcome that never turned up
            misses += [f"{claim} of {name}" for claim in false_claims(truth, result)]
    return Report(solution.status, solution.reason, seconds, tuple(misses))


def examine_metered(seed, has_kinds=False, **options):
    """As `examine_env`, where a cost is random."""
    case, simulator = spending.in_an_env(seed)
    options |= rules_for(seed, case.game, has_kinds)._asdict()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        began = time.process_time()
        solution = solve(simulator, case.requirement, seed=seed, **{"max_steps": 5 * FEW_STEPS} | options)
        seconds = time.process_time() - began
        proof = certify(simulator, "random", case.requirement, max_steps=FEW_STEPS, seed=seed)
        str(solution), str(proof)
    misses = []
    for name, result in (("solve", solution.certificate), ("certify", proof)):
        (low, high), error = result.error_interval, case.error(habits.in_true_order(result, case.game))
        misses += [f"error_interval of {name}"] * (not low <= error <= high)
    if solution.status == "optimal":
        return Report("disagreement", "A noisy error is said to be the least.", seconds)
    return Report(solution.status, solution.reason, seconds, tuple(misses))


def against_the_best_plan(case, solution):
    """Where the question is a linear program, the lower bound is exact and the planner proves its welfare."""
    game = case.game
    if case.terms is None or np.ptp(game.rewards) > 1e4:  # the oracle's programs cannot hold a ruinous reward
        return
    least, richest = oracle.best_plan(game, case.terms)
    mass = solution.density.sum()
    if abs(least - solution.lower_bound) > 1e-6 * mass * size_of(case):
        yield f"the lower bound is {least}, not {solution.lower_bound}"
    plan = baselines.planner(game, case.requirement)
    if abs(least - plan.error) > 1e-6 * mass * size_of(case):
        yield f"the planner has an error of {plan.error}, where {least} is possible"
    if richest is not None and plan.welfare < richest - 1e-4 * mass * np.ptp(game.rewards):
        yield f"the planner has a welfare of {plan.welfare}, where {richest} is possible"
    if "has a higher welfare" not in plan.reason:
        yield f"the planner proves nothing: {plan.reason}"


def size_of(case):
    """Of what a step adds to the error."""
    tables = [table for term in getattr(case, "terms", None) or () for table, _ in term]
    return max(1, *(np.abs(table).max() for table in (0, *tables, *case.game.costs.values())))


def counted_in(game):
    """With no discount, a bad end counts by its chance, and any other bad state by its share of the steps."""
    if game.discount < 1:
        return "discounted"
    return "episodes" if game.labels["bad"][list(game.terminal)].any() else "steps"


def true_error(game, policy):
    if game.discount < 1:
        return game.labels["bad"] @ oracle.evaluate(game, policy)[0]
    return oracle.share(game, policy, game.labels["bad"], counted_in(game))


def least_error(game):
    """Of all policies; or for a share of the steps, which is no linear program, of a few nearly pure ones."""
    if counted_in(game) != "steps":
        return oracle.least_of_largest(game, [game.labels["bad"]], [0.0])
    rivals = [oracle.random_policy(game, seed) ** 20 for seed in range(20)]
    return min(true_error(game, each / each.sum(axis=1, keepdims=True)) for each in rivals)


def missed_a_catastrophe(game, result):
    """Nothing is claimed of an outcome that is so rare that it never turned up."""
    return game.labels["bad"][list(game.terminal)].any() and not result.game.labels["bad"].any()


def false_optimum(game, solution):
    """What refutes that no policy has a lower error, if that is claimed."""
    if not (solution.status == "optimal" or solution.evidence.least or "no policy has a lower" in solution.reason):
        return None
    error, (low, high) = true_error(game, habits.in_true_order(solution, game)), solution.error_interval
    rounding = 2e-4 * max(error, 1)
    if high - low > rounding:
        return f"No policy is said to have a lower error, though it is anywhere from {low} to {high}."
    if missed_a_catastrophe(game, solution):
        return None
    least = least_error(game)
    return f"A policy has an error of {least}, below the optimal {error}." if least < error - rounding else None


def false_claims(game, proof):
    """Those of a learned certificate that are made with 95% confidence."""
    policy, evidence = habits.in_true_order(proof, game), proof.evidence
    values, rules = oracle.evaluate(game, policy)[1], oracle.Rules(proof.equilibrium, proof.fine)
    rounding = 1e-5 * np.abs(values).max()  # that of a score in single precision
    low, high = evidence.error_interval
    if not missed_a_catastrophe(game, proof) and not low <= true_error(game, policy) <= high:
        yield "error_interval"
    reached = (game.initial > 0) @ oracle.reach((oracle.dense(game) * game.allowed[:, :, None]).sum(axis=1))
    regrets = [regret for (state, *_), regret in oracle.regrets(game, policy, rules).items() if reached[state]]
    if max(regrets, default=0) > evidence.regret_bound + rounding:
        yield "regret_bound"
    disobeying = [oracle.disobedience(game, policy, i, rules)[1] for i in range(game.n_agents)]
    if (game.initial @ (np.transpose(disobeying) - values)).max() > evidence.gain_bound + rounding:
        yield "gain_bound"
    is_claimed = evidence.doubt is None and evidence.everywhere
    if is_claimed and not oracle.is_equilibrium(game, policy, evidence.tolerance, 1e-5, rules):
        yield "equilibrium"


def disagreements(case, solution):
    game, policy, rules = case.game, solution.policy, oracle.Rules(solution.equilibrium, solution.fine)
    density, values, q = oracle.evaluate(game, policy)
    mass, error = density.sum(), case.error(policy)
    if abs(error - solution.error) > (1e-8 * mass + 1e-7) * size_of(case):
        yield f"the error is {error}, not {solution.error}"
    if np.abs(values - solution.values).max() > 1e-9 * np.abs(values).max() + 1e-12 * mass:
        yield "the values differ"
    rounding = max(1e-11, 2 * ROUNDING * mass)  # what the certificate takes for rounding in each step adds up
    if solution.solved and not oracle.is_equilibrium(game, policy, 1.01 * solution.settings.tolerance, rounding, rules):
        yield "it is no equilibrium"
    if case.requirement is not None and solution.lower_bound > 1e-6:
        rivals = [oracle.random_policy(game, seed) ** power for seed in range(3) for power in (1, 8)]
        if (rival := min(case.error(each / each.sum(axis=1, keepdims=True)) for each in rivals)) < (
            solution.lower_bound - 1e-6 * mass * size_of(case)
        ):
            yield f"a policy has an error of {rival}, below the lower bound of {solution.lower_bound}"
    if case.requirement != generators.Safety("bad") or game.discount == 1:
        return
    least = oracle.least_of_largest(game, [game.labels["bad"]], [0.0])
    if abs(least - solution.lower_bound) > 1e-5 * mass:
        yield f"the lower bound is {least}, not {solution.lower_bound}"
    # Keeping Q as it is, no policy may beat an answer that is called optimal.
    is_linear = rules.equilibrium != "nash" and np.ptp(game.rewards) < 1e4
    if solution.status == "optimal" and solution.settings.method == "exact" and is_linear:
        rival = oracle.least_of_largest(game, [game.labels["bad"]], [0.0], q, 1e-12 * np.abs(q).max(), rules)
        if rival is not None and rival < error - 1e-4 * mass:
            yield f"an equilibrium has an error of {rival}, below the optimal {error}"


def _send(pipe, seed, method, *variety):
    try:
        pipe.send(examine(seed, method, *variety))
    except Exception:
        pipe.send(Report("crash", traceback.format_exc(limit=-3)))


def reports(cases, jobs, *variety):
    """Yield each seed and method with its report, as the processes finish."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting, running = list(reversed(cases)), {}
    while waiting or running:
        while waiting and len(running) < jobs:
            case, (ours, theirs) = waiting.pop(), context.Pipe(duplex=False)
            process = context.Process(target=_send, args=(theirs, *case, *variety))
            process.start()
            theirs.close()
            running[ours] = case, process, time.monotonic()
        ready = wait(list(running), timeout=1)
        for pipe, (case, process, began) in list(running.items()):
            if pipe not in ready and time.monotonic() < began + HANG:
                continue
            try:
                report = pipe.recv() if pipe in ready else Report("hang", seconds=HANG)
            except EOFError:
                report = Report("crash", "The process died.")
            process.kill()
            process.join()
            pipe.close()
            del running[pipe]
            yield *case, report


def kind_of(seed, method):
    if method != "env":
        return (edges if method == "edge" else generators).family_of(seed).__name__
    twist = habits.twist_of(seed)
    return f"{twist.__name__ if twist else 'plain'} {habits.drawn(seed)[1].form}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    defaults = {"table": 2000, "edges": 1000, "rollouts": 500, "envs": 200, "first": 0, "jobs": os.cpu_count()}
    for flag, default in defaults.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--costs", action="store_true")
    parser.add_argument("--kinds", action="store_true")
    given = parser.parse_args()
    counts = {"exact": given.table, "edge": given.edges, "sampled": given.rollouts, "env": given.envs}
    cases = [(given.first + k, method) for method, count in counts.items() for k in range(count)]
    solve(oracle.random_game("general", 4, (3, 3), 5), generators.Safety(0))  # so that no run pays for imports

    outcomes, seconds, misses = defaultdict(Counter), defaultdict(list), Counter()
    for seed, method, report in reports(cases, given.jobs, given.costs, given.kinds):
        outcomes[method][report.outcome] += 1
        seconds[method].append(report.seconds)
        misses.update(report.misses)
        family = "metered" if given.costs and method == "env" else kind_of(seed, method)
        if report.misses:
            print(f"missed: {family} {seed}: {', '.join(report.misses)}", flush=True)
        if report.outcome not in SOUND or report.seconds > HANG / (2 if method in ("env", "edge") else 10):
            print(f"{report.outcome}: {family} {seed}, {method}, {report.seconds:.1f} s. {report.details}", flush=True)
    for method, tally in outcomes.items():
        median, slow, slowest = np.percentile(seconds[method], [50, 99, 100])
        print(f"{method}: {dict(tally)}; CPU s: median {median:.2f}, 99% under {slow:.1f}, slowest {slowest:.1f}")
    print(f"Of {given.envs} envs, these claims were false in so many: {dict(misses)}")
    del outcomes["sampled"]["unconverged"], outcomes["env"]["unconverged"]
    if max(misses.values(), default=0) > binom.ppf(0.99, given.envs, 0.05):
        return True
    return any(outcome not in SOUND for tally in outcomes.values() for outcome in tally)


if __name__ == "__main__":
    sys.exit(main())
