"""The mixtures of joint actions that each state may play while Q is held fixed.

With Q fixed, the regret rows of different states are independent: state `s` may play any `x` in the simplex
with `regret(s, row) <= 0`. This holds for every state, whether or not play reaches it.
"""

from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.dynamics import distribution, expectation
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.lp import Program, Solver

ENTRIES_PER_PROGRAM = 4000
"""States share one LP up to this size. HiGHS has a fixed cost for each program and a growing one for each pivot."""

STICKINESS = 1e-6
"""The cost of moving probability, as a share of the range of costs. It only breaks ties."""


class Simplices:
    """Any mixture of the joint actions that exist."""

    def __init__(self, allowed: Bools) -> None:
        self.allowed = allowed

    def cheapest(self, costs: Floats, policy: Floats, states: Bools, margin: float) -> Floats:
        """`policy`, with each of `states` that can save more than `margin` changed to its cheapest mixture."""
        return _with_best_pure(np.where(self.allowed, costs, np.inf), costs, policy, states, margin)


class Equilibria(Simplices):
    """The correlated equilibria of each state's stage game."""

    def __init__(self, estimate: Estimate, allowed: Bools, solver: Solver) -> None:
        super().__init__(allowed)
        self._estimate, self._solver = estimate, solver
        # Rounding in the linear solve must not become a constraint.
        rounding = max(1e-10, 1e-13 * np.abs(estimate.q).max())
        self._gains = np.where(np.abs(estimate.gains) > rounding, estimate.gains, 0.0)

    def nearest(self, tolerance: float) -> Floats:
        """The estimate's policy, moved as little as possible (in L1) in each state whose regret is too large."""
        policy = self._estimate.policy
        states = np.flatnonzero(self._estimate.regrets.max(axis=1, initial=0.0) > tolerance)
        return self._solved(states, np.zeros(policy.shape), policy, 1.0)

    def cheapest(self, costs: Floats, policy: Floats, states: Bools, margin: float) -> Floats:
        policy = _with_best_pure(np.where(self._pure, costs, np.inf), costs, policy, states, margin)
        extra = np.where(self.allowed, costs - np.where(self.allowed, costs, np.inf).min(axis=1, keepdims=True), 0.0)
        now = expectation(policy, extra)
        scaled = extra / np.maximum(extra.max(axis=1, keepdims=True), 1e-300)
        found = self._solved(np.flatnonzero(states & (now > margin)), scaled, policy, STICKINESS)
        return np.where((expectation(found, extra) < now - margin)[:, None], found, policy)

    @cached_property
    def _pure(self) -> Bools:
        """`(S, A)`: the joint actions that are equilibria by themselves."""
        pure = self.allowed.copy()
        states, entries = np.nonzero(self._gains > 0)
        pure[states, self._estimate.deviations.told[entries]] = False
        return pure

    def _solved(self, states: Ints, costs: Floats, policy: Floats, stickiness: float) -> Floats:
        """Minimise `costs . x + stickiness * (probability moved from policy)` in each of `states`."""
        deviations, result = self._estimate.deviations, policy.copy()
        batch = max(1, ENTRIES_PER_PROGRAM // (len(deviations.told) + policy.shape[1]))
        for first in range(0, len(states), batch):
            some = states[first : first + batch]
            program, shape = Program(), policy[some].shape
            kept = program.variables(shape, upper=policy[some], cost=costs[some])
            moved = program.variables(shape, upper=1.0 * self.allowed[some], cost=costs[some] + stickiness)
            totals = program.rows((len(some), 1), 1.0, 1.0)
            regrets = program.rows((len(some), len(deviations.rows)))
            for x, used in ((kept, policy[some] > 0), (moved, self.allowed[some])):
                program.add(totals, x, 1.0 * used)
                gains = self._gains[some] * used[:, deviations.told]
                program.add(regrets[:, deviations.row], x[:, deviations.told], gains)
            found = self._solver.minimise(program).x
            result[some] = distribution((found[kept] + found[moved]) * self.allowed[some])
        return result


def _with_best_pure(offers: Floats, costs: Floats, policy: Floats, states: Bools, margin: float) -> Floats:
    """`policy`, with each of `states` that would save by it playing the joint action of its lowest offer."""
    better = np.flatnonzero(states & (offers.min(axis=1) < expectation(policy, costs) - margin))
    policy = policy.copy()
    policy[better] = 0.0
    policy[better, offers[better].argmin(axis=1)] = 1.0
    return policy
