"""Games that never go back to a state that they have left.

Their states fall into *levels*, each of which leads only to lower ones. From the lowest level up, each state plays an
equilibrium of its one-round game, given the values below. A state that can repeat is also part of its own future:

    Q(a) = paid(a) + discount * stay(a) * V,        V = sum of x(a) paid(a) / sum of x(a) (1 - discount * stay(a)),

where `paid` is the reward and the values of the other states ahead. So its mixture `x` is a fixed point. Iterating
nearly always finds one, and the homotopy does where that goes round in circles.
"""

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Dynamics, distribution, expectation
from dbce_solver.fixed_q.polytopes import Equilibria
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.numerics.path import equilibrium_by_homotopy
from dbce_solver.search.subgame import subgame
from dbce_solver.tolerances import LP_TOLERANCE, TOLERANCE

ITERATIONS = 12
"""Of a level whose states can repeat. Those that settle at all do so in a few."""


def _levels(dynamics: Dynamics) -> list[Ints]:
    """The states of each level, from the lowest."""
    moves = dynamics.moves(dynamics.allowed)
    waiting = np.diff(moves.indptr) - (moves.diagonal() > 0)  # for each state, those ahead that have no level yet
    backwards = sp.csr_array(moves.T)
    levels, level = [], np.flatnonzero(waiting == 0)
    while len(level):
        levels.append(level)
        before, times = np.unique(backwards[level].indices, return_counts=True)
        waiting[before] -= times
        level = before[waiting[before] == 0]
    return levels


def backward_induction(model: Model, costs: Floats, solver: Solver) -> Floats:
    """An equilibrium in which each state takes the one-round equilibrium with the least `costs` `(S, A)` to come."""
    dynamics, agents = model.dynamics, model.rewards.shape[2]
    pair, origin, target = dynamics.links
    repeats = np.bincount(pair, dynamics.transitions.data * (origin == target), dynamics.allowed.size).astype(float)
    stay = dynamics.discount * repeats.reshape(dynamics.allowed.shape)
    policy = np.zeros(dynamics.allowed.shape)
    totals = np.zeros((dynamics.n_states, 2 * agents + 1))  # the values, the values of the rewards' sizes, the costs
    for states in _levels(dynamics):
        rewards = model.rewards[states]
        pairs = states[:, None] * dynamics.n_actions + np.arange(dynamics.n_actions)
        paid = np.concatenate([rewards, np.abs(rewards), costs[states, :, None]], axis=2)
        paid += dynamics.discount * (dynamics.transitions[pairs.ravel()] @ totals).reshape(paid.shape)
        level = _Level(model, states, paid, stay[states])
        policy[states], unsettled = level.iterated(solver)
        for state in states[unsettled]:
            alone = subgame(model, np.array([state]), totals[:, :agents]).rescaled()
            # The tolerance is strict because a state's regret adds to that of every state above it.
            policy[state] = equilibrium_by_homotopy(alone, TOLERANCE / 100, solver.clock)[0]
        totals[states] = level.totals(policy[states])
    return policy


class _Level:
    """The one-round games of one level. `paid` and the discounted `stay` have a row for each of its states."""

    def __init__(self, model: Model, states: Ints, paid: Floats, stay: Floats) -> None:
        self._deviations = model.deviations.of_states(states)
        self._units, self._agents, self._paid, self._stay = model.units, model.rewards.shape[2], paid, stay

    def totals(self, policy: Floats) -> Floats:
        return expectation(policy, self._paid) / expectation(policy, 1 - self._stay)[:, None]

    def iterated(self, solver: Solver) -> tuple[Floats, Ints]:
        """The level's policy, and which of its rows are no equilibrium yet."""
        estimate, costs = self._evaluated(distribution(self._deviations.allowed))
        equilibria = Equilibria(estimate, solver)
        policy = equilibria.cheapest(costs, equilibria.nearest(), np.arange(len(costs)), LP_TOLERANCE)
        is_sure = not self._deviations.kind.is_independent  # Newton's method can fail, unlike a linear program
        if is_sure and not self._stay.any():
            return policy, np.zeros(0, np.intp)
        for _ in range(ITERATIONS):
            estimate, _costs = self._evaluated(policy)
            unsettled = np.flatnonzero((estimate.regrets > estimate.rounding).any(axis=1))
            if not len(unsettled):
                break
            policy = Equilibria(estimate, solver).nearest()
        return policy, unsettled

    def _evaluated(self, policy: Floats) -> tuple[Estimate, Floats]:
        """The policy's Q, and its costs to come."""
        agents, totals = self._agents, self.totals(policy)
        q = self._paid + self._stay[:, :, None] * totals[:, None]
        sizes = totals[:, agents:-1]
        return Estimate(policy, q[:, :, :agents], self._units, self._deviations, sizes), q[:, :, -1]
