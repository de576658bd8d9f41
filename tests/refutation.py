"""Trying to refute every claim of a solution, from all the pure policies of a tiny game in exact arithmetic."""

import itertools
import re
import warnings
from collections import Counter
from fractions import Fraction
from functools import cached_property

import edges
import generators
import numpy as np
import oracle
import spending
from rational import INFINITE, NOTHING, Rational, exact

from dbce_solver import AtLeast, AtMost, Budget, ConvergenceWarning, Guarantee, baselines, certify, solve
from dbce_solver.requirements.parts import IdleRequirementWarning

RANK = {"optimal": 0, "equilibrium": 1, "unconverged": 2}
LEVELS = ("limit", "share", "at_least", "within")


class Referee:
    """The truth about one case."""

    def __init__(self, case):
        self.game, self.asked, self.exact = case.game, case.requirement, Rational(case.game)
        self.reachable = self.exact.reachable()
        self.pure = {policy: self.exact.rows(policy) for policy in self.exact.pure_policies()}
        self.values = {policy: self.exact.values(rows) for policy, rows in self.pure.items()}
        self.errors = {policy: self.error(rows) for policy, rows in self.pure.items()}

    @cached_property
    def whole(self):
        """The error that stands for a share of 100%."""
        is_density = self.asked is not None and self.asked.of == "discounted" and self.game.discount < 1
        return 1 / (1 - self.game.discount) if is_density else 1

    def error(self, rows):
        if self.asked is None:
            return 0.0
        share = self.exact.share(rows, self.game.labels["bad"], self.asked.of)
        gap = self.whole * float(share - type(share)(getattr(self.asked, "share", 0)))
        return {AtMost: max(gap, 0), AtLeast: max(-gap, 0)}.get(type(self.asked), abs(gap))

    def slack(self, error):
        """What the docs let an error be out by: 1e-6, or if it is less, 0.1% of the small chance that is at stake."""
        target = getattr(self.asked, "share", 0)
        size = max(error, self.whole * min(target, 1 - target))
        return min(2e-6 + 2e-8 * self.whole, 1e-3 * size + 2e-15 + 1e-11 * target * self.whole**2)

    @cached_property
    def equilibria(self):
        """Against a pure policy, an agent's best way to disobey is another pure policy.

        So these are equilibria of every kind, and under any fine.
        """
        found = set(self.pure)
        for agent in range(self.game.n_agents):
            others, best = np.delete(self.game.joint_actions, agent, axis=1), {}
            keys = {policy: others[list(policy)].tobytes() for policy in self.pure}
            for policy, key in keys.items():
                own = self.values[policy][self.reachable, agent]
                best[key] = np.maximum(best.get(key, own), own)
            for policy, key in keys.items():
                if (best[key] - self.values[policy][self.reachable, agent]).max() > NOTHING:
                    found.discard(policy)
        return found

    def preferred(self, values, prefer):
        start = self.exact.initial @ values
        return float(start.sum() if prefer == "welfare" else start.min())

    def tempts(self, proof):
        """Whether an agent can gain a thousandth of the sizes of the rewards that it collects."""
        rows, sizes = self.exact.rows(proof.policy), np.abs(self.exact.rewards)
        if proof.equilibrium == "nash" and not np.allclose(proof.policy, oracle.independent(self.game, proof.policy)):
            return True
        if proof.equilibrium == "coarse" or np.any(proof.fine):
            return self.tempts_once(rows, oracle.Rules(proof.equilibrium, exact(proof.fine)))
        for agent in range(self.game.n_agents):
            disobeyed = self.exact.disobeyed(rows, agent)
            gains = self.exact.values(disobeyed) - self.exact.values(rows)
            stakes = np.maximum(self.exact.values(disobeyed, sizes), self.exact.values(rows, sizes))
            if any((gains - stakes / 1000 > 1e-9)[self.reachable, agent]):
                return True
        return False

    def tempts_once(self, rows, rules):
        """The same by disobeying once, which is all that is tried for the kinds that `Rational` cannot disobey."""
        values, stakes = self.exact.values(rows), self.exact.values(rows, np.abs(self.exact.rewards))
        ahead = [[sum(p * values[t] for t, p in moves.items()) for moves in state] for state in self.exact.moves]
        q, regrets = self.exact.rewards + self.exact.discount * np.array(ahead, object), Counter()
        for state in self.reachable:
            for (joint, odds), agent in itertools.product(rows[state].items(), range(self.game.n_agents)):
                parts, fine = self.game.joint_actions, np.broadcast_to(rules.fine, self.game.n_agents)[agent]
                told = None if rules.equilibrium == "coarse" else parts[joint, agent]
                for played in np.flatnonzero(self.game.allowed[state]):
                    if np.flatnonzero(parts[played] != parts[joint]).tolist() == [agent]:
                        gain = q[state, played, agent] - q[state, joint, agent] - fine
                        regrets[state, agent, told, parts[played, agent]] += odds * gain
        most = stakes.max(axis=0) + np.abs(self.exact.rewards).max(axis=(0, 1))
        return any(regret - most[agent] / 1000 > 1e-9 for (_, agent, *_), regret in regrets.items())

    def false_figures(self, proof):
        rows = self.exact.rows(proof.policy)
        values, sizes = self.exact.values(rows), self.exact.values(rows, np.abs(self.exact.rewards))
        for place in np.ndindex(values.shape):
            is_right = abs(proof.values[place] - values[place]) <= 1e-6 * sizes[place] + 1e-14
            if not (proof.values[place] == -np.inf if values[place] < -INFINITE else is_right):
                yield f"the value at {place} is {float(values[place])}, not {proof.values[place]}"
                break
        error = self.error(rows)
        if error != proof.error and abs(error - proof.error) > self.slack(error):
            yield f"the error is {error}, not {proof.error}"
        if proof.parts and proof.parts[0].met and error > self.slack(error):
            yield f"the requirement is not met, but missed by {error}"
        if proof.is_equilibrium() and self.tempts(proof):
            yield "it is no equilibrium"

    def false_bounds(self, solution):
        reason, proof = solution.reason, solution.certificate
        least = min(self.errors.values())
        least_in_equilibrium = min((self.errors[policy] for policy in self.equilibria), default=np.inf)
        claims = {
            "the lower bound": (proof.lower_bound, least),
            "the bound on equilibria": (proof.equilibrium_bound, least_in_equilibrium),
            "'optimal'": (proof.error * (solution.status == "optimal"), least_in_equilibrium),
            "'no policy has a lower error'": (proof.error * ("o policy has a lower error" in reason), least),
        }
        for claim, (bound, rival) in claims.items():
            if bound > rival + self.slack(bound):
                yield f"an error of {rival} refutes {claim} at {bound}"
        if "No policy can meet the limits" in reason and least == 0:
            yield "a policy meets the limits"
        if solution.status == "infeasible" and least <= solution.bound:
            yield "a policy meets the baseline's bound"
        if solution.solved and solution.bound is not None and proof.error > solution.bound + self.slack(proof.error):
            yield "the baseline's bound is passed"
        if solution.bound is None and solution.status != "imposed" and solution.solved != proof.is_equilibrium():
            yield "the certificate has another verdict"

    def false_preferences(self, solution):
        if (prefer := solution.settings.prefer) is None:
            return
        own = self.preferred(self.exact.values(self.exact.rows(solution.policy)), prefer)
        if proved := re.search(r"No (policy|equilibrium|such)[^.]* has a higher", solution.reason):
            bound = own
        elif proved := re.search(r"no (policy|equilibrium|such)[^.]* has over (\S+)\.(?: |$)", solution.reason):
            bound = float(proved[2])
        else:
            return
        rivals = self.pure if proved[1] == "policy" else self.equilibria
        cap = solution.bound if "within the bound" in solution.reason else solution.error
        sizes = self.exact.values(self.exact.rows(solution.policy), np.abs(self.exact.rewards))
        collected = (self.exact.initial @ sizes).sum()
        within = [self.preferred(self.values[each], prefer) for each in rivals if self.errors[each] <= cap]
        if (best := max(within, default=-np.inf)) > bound + 2e-4 * float(collected) + 1e-11:
            yield f"a {prefer} figure of {best} refutes the bound of {bound}"


class CostReferee(Referee):
    """For the cases of `spending.at_the_edges`."""

    def error(self, rows):
        part, figure = self.asked, figure_of(self.exact, rows, self.asked)
        level = next(Fraction(getattr(part, key)) for key in LEVELS if hasattr(part, key))
        excess = max(level - figure if isinstance(part, AtLeast | Guarantee) else figure - level, 0)
        return np.inf if excess > INFINITE else float(excess)

    def slack(self, error):
        """The docs allow 1e-8 of what is added up, and long play can add up much more than is left in the end."""
        level = next(abs(getattr(self.asked, key)) for key in LEVELS if hasattr(self.asked, key))
        return 2e-6 + 1e-7 * (min(error, 1e50) + level)


def figure_of(exact_game, rows, part):
    """What a part of `spending.at_the_edges` is about."""
    game = exact_game.game
    if isinstance(part, Budget) and part.per == "step":
        return exact_game.mean(rows, game.costs["fuel"])
    if isinstance(part, Budget):
        return exact_game.initial @ exact_game.values(rows, exact(game.costs["fuel"]))
    if isinstance(part, AtMost | AtLeast):
        return exact_game.chance_of(rows, game.costs["harm"])
    returns = exact_game.initial @ exact_game.values(rows)
    return returns[-1] if isinstance(part, Guarantee) else returns.max() - returns.min()


def figure_of_a_pure_policy(game, rng, part):
    exact_game = Rational(game)
    policies = exact_game.pure_policies()
    return float(figure_of(exact_game, exact_game.rows(policies[rng.integers(len(policies))]), part))


def share_of_a_pure_policy(game, rng, of):
    exact_game = Rational(game)
    policies = exact_game.pure_policies()
    return exact_game.share(exact_game.rows(policies[rng.integers(len(policies))]), game.labels["bad"], of)


def refuted(seed, has_costs=False, has_kinds=False, **options):
    """The solution of the seed's case, and whatever is false of it, of the baselines', or of some pure policies'."""
    if has_costs:
        referee = CostReferee(case := spending.at_the_edges(seed, figure_of_a_pure_policy))
    else:
        referee = Referee(case := edges.drawn(seed, share_of_a_pure_policy))
    game, asked, prefer = case
    rules = generators.rules_of(seed, game)._asdict() if has_kinds else {}
    options |= rules
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", IdleRequirementWarning)
        plain = solve(game, asked, seed=seed, **options)
        solutions = {"solve": plain, "planner": baselines.planner(game, asked, seed=seed, **options)}
        if prefer is not None:
            solutions[prefer] = solve(game, asked, prefer=prefer, seed=seed, **options)
        if asked is not None:
            cap = min(float(np.median(list(referee.errors.values()))), 1e15) * 0.9
            solutions["constrained"] = baselines.constrained(game, asked, cap, seed=seed, **options)
        doubts = []
        for name, solution in solutions.items():
            str(solution)
            found = referee.false_figures(solution.certificate), referee.false_bounds(solution)
            doubts += [f"{name}: {doubt}" for each in (*found, referee.false_preferences(solution)) for doubt in each]
        for policy in np.random.default_rng(seed).permutation(list(referee.pure))[:4]:
            proof = certify(game, np.eye(game.n_joint_actions)[policy], asked, **rules)
            str(proof)
            doubts += [f"certify {policy[:4]}: {doubt}" for doubt in referee.false_figures(proof)]
    if prefer is not None and plain.solved:
        rich = solutions[prefer]
        if RANK[rich.status] > RANK[plain.status] or rich.error > plain.error + referee.slack(plain.error):
            doubts.append(f"{prefer} turns {plain!r} into {rich!r}")
    planned = solutions["planner"].error
    if game.discount < 1 and planned > (least := min(referee.errors.values())) + 10 * referee.slack(planned):
        doubts.append(f"the planner has an error of {planned}, where {least} is possible")
    return plain, doubts
