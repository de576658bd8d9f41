"""Games in which two agents make all the choices, and one's gain is the other's loss.

With no slack, every equilibrium of such a game has the same Q, that of Shapley's equation

    V(s) = the value of the matrix game  Q(s) = rewards(s) + discount * transitions(s) V.

So one fixed-Q problem at that Q is the whole problem. The equation is solved by Pollatschek and Avi-Itzhak's Newton
steps: solve the matrix games, and evaluate their strategies. Those are quick but can cycle, so when one fails to gain,
a step of Hoffman and Karp's follows. It starts from the values that the maximiser has secured, and always raises them.
"""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Chain, expectation, pure_policy
from dbce_solver.fixed_q.solving import least_error
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import time_left
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.exact.matrix_games import MatrixGames, MinimaxEquilibria, Strategies
from dbce_solver.tolerances import ROUNDING

MOST_ROUNDS = 60
"""Of Hoffman and Karp's steps. Values that have not converged by then prove nothing, and the search takes over."""


class Solved(NamedTuple):
    minimax: Floats  # the policy in which both play optimal strategies independently
    best: Floats  # the correlated equilibrium of least error
    bound: float  # on the error of any such equilibrium


def solve(problem: Problem, start: Floats, solver: Solver) -> Solved | None:
    """From the policy `start`. None if the method does not fit, or fails."""
    model, dynamics, error = problem.model, problem.dynamics, problem.error
    agent = maximiser(model)
    games = None if agent is None else minimax(model, agent, start, solver)
    if games is None:
        return None
    policy = games.strategies.joint
    return Solved(policy, *least_error(dynamics, error, MinimaxEquilibria(games, solver), policy, solver))


def maximiser(model: Model) -> int | None:
    """The first of the two agents that have choices, if their interests are opposite."""
    deviations = model.deviations
    deciders = model.deciders
    if len(deciders) != 2:
        return None
    # The end of a game pays nothing, even if every step before it pays a sum other than 0.
    is_live = deviations.allowed & ~_is_over(model)[:, None]
    if _has_a_constant_sum(model, deciders, deviations.allowed):
        return int(deciders[0])
    if _has_a_constant_sum(model, deciders, is_live) and _has_a_fixed_length(model, is_live):
        return int(deciders[0])
    return None


def minimax(model: Model, agent: int, start: Floats, solver: Solver) -> MatrixGames | None:
    """The matrix games at the minimax Q of the maximising `agent`, from the policy `start`. None if it is not found."""
    game = _Game(model, agent, solver)
    secured = np.full(model.dynamics.n_states, -np.inf)
    policy = start
    for _ in range(MOST_ROUNDS):
        least = np.inf
        while True:
            games, values = game.evaluated(policy)
            residuals = np.abs(games.values - values)
            if (residuals <= games.rounding).all():
                return games if games.is_solved else None
            if residuals.max() > least / 2:
                break
            policy, least = games.strategies.joint, residuals.max()
        secured = np.maximum(secured, game.secured_by(games.strategies))
        strategies = game.matrices(secured, np.abs(secured)).strategies
        secured = np.maximum(secured, game.secured_by(strategies))
        policy = strategies.joint
    return None


class _Game:
    """Values are the maximiser's. In each state the agent in the first choosing seat picks the matrix's row."""

    def __init__(self, model: Model, agent: int, solver: Solver) -> None:
        deviations, seat = model.deviations, model.deviations.choosing[0]
        self._dynamics, self._solver = model.dynamics, solver
        self._rewards = model.rewards[:, :, agent]
        self._exists = deviations.allowed.reshape(len(deviations.allowed), deviations.counts[seat], -1)
        self._picks_rows = deviations.seats[:, seat] == agent

    def evaluated(self, policy: Floats) -> tuple[MatrixGames, Floats]:
        """The matrix games of a policy's Q, and what the policy gets in each, both for the agent who picks the row."""
        chain = Chain(self._dynamics, policy)
        values, sizes = chain.values(np.stack([self._rewards, np.abs(self._rewards)], axis=2)).T
        return self.matrices(values, np.abs(sizes)), np.where(self._picks_rows, values, -values)

    def matrices(self, values: Floats, sizes: Floats) -> MatrixGames:
        """`sizes` are the values of the rewards' absolute values, which decide the rounding."""
        self._solver.clock.charge(self._dynamics.work)
        q = self._rewards + self._dynamics.ahead(values)
        payoffs = np.where(self._picks_rows[:, None], q, -q).reshape(self._exists.shape)
        rounding = ROUNDING * (np.abs(self._rewards) + self._dynamics.ahead(sizes)).reshape(self._exists.shape)
        return MatrixGames(payoffs, rounding, self._exists, self._solver)

    def secured_by(self, strategies: Strategies) -> Floats:
        """The values of the maximiser's strategy against the best reply, which policy iteration finds."""
        rows, columns = strategies
        while True:
            time_left()
            policy = Strategies(rows, columns).joint
            chain = Chain(self._dynamics, policy)
            q = chain.q(self._rewards)
            values, matrices = expectation(policy, q), q.reshape(self._exists.shape)
            by_row = np.where(self._exists.any(axis=2), np.einsum("sab,sb->sa", matrices, columns), np.inf)
            by_column = np.where(self._exists.any(axis=1), np.einsum("sab,sa->sb", matrices, rows), np.inf)
            best = np.where(self._picks_rows, by_column.min(axis=1), by_row.min(axis=1))
            gains = best < values - ROUNDING * (1 + np.abs(chain.values(np.abs(self._rewards))))
            if not gains.any():
                return values
            best_rows = pure_policy(by_row.argmin(axis=1), rows.shape[1])
            best_columns = pure_policy(by_column.argmin(axis=1), columns.shape[1])
            rows = np.where((gains & ~self._picks_rows)[:, None], best_rows, rows)
            columns = np.where((gains & self._picks_rows)[:, None], best_columns, columns)


def _has_a_constant_sum(model: Model, agents: Ints, pairs: Bools) -> bool:
    """Whether the two agents' rewards add up to the same in all these `pairs`, in some units."""
    rewards = model.rewards[pairs][:, agents]
    if not len(rewards):
        return False
    rise, fall = rewards[rewards[:, 0].argmax()] - rewards[rewards[:, 0].argmin()]
    if not rise > 0 > fall:
        return False
    weights = np.array([-fall / rise, 1.0])
    sizes = (np.abs(rewards) + np.abs(model.units.offset / model.units.scale)[agents] + 1) @ weights
    totals = rewards @ weights
    return bool((np.abs(totals - totals[sizes.argmin()]) <= ROUNDING / 10 * sizes).all())


def _has_a_fixed_length(model: Model, is_live: Bools) -> bool:
    """Whether every policy plays these pairs `(S, A)` equally often, with the agents' discount."""
    chain = Chain(model.dynamics, model.dynamics.any_policy())
    q = chain.q(np.broadcast_to(is_live.any(axis=1, keepdims=True), is_live.shape).astype(float))
    return not chain.lasts_too_long and bool(np.ptp(q, axis=1).max() <= ROUNDING * q.max())


def _is_over(model: Model) -> Bools:
    """`(S,)`: the states that are never left, and pay nothing."""
    _, origin, target = model.dynamics.links
    is_over = np.asarray(~model.rewards.any(axis=(1, 2)))
    is_over[origin[origin != target]] = False
    return is_over
