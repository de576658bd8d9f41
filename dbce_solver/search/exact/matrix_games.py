"""Zero-sum matrix games, one for each state: their values, and all their correlated equilibria.

The agent who picks the row gets the payoff, and the other pays it. By Forges's theorem, a mixture of joint actions is
a correlated equilibrium exactly if, whatever one agent is told, the odds of the other's actions are an optimal
strategy. Most matrices have one optimal strategy for each agent, and then their product is the only equilibrium.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import distribution, expectation, pure_policy
from dbce_solver.fixed_q.one_round import ENTRIES_PER_PROGRAM
from dbce_solver.fixed_q.polytopes import Simplices, in_savings
from dbce_solver.runtime.chunks import CHUNK, chunks
from dbce_solver.runtime.lp import Program, Solver, SolverError
from dbce_solver.tolerances import FINEST, LP_TOLERANCE

TIE = 30.0
"""Payoffs tie if they differ by so many times their rounding. The values that they hold are only that exact."""

ZOOMS = (1.0, 1e4, 1e8, 1e12)
"""The largest payoff in each of a matrix's linear programs. HiGHS's tolerances are absolute, so each sees finer gains
than the last, and is likelier to fail."""


class Strategies(NamedTuple):
    rows: Floats  # (S, rows)
    columns: Floats  # (S, columns)

    @property
    def joint(self) -> Floats:
        """`(S, A)`: the policy in which both play independently."""
        return (self.rows[:, :, None] * self.columns[:, None]).reshape(len(self.rows), -1)


class MatrixGames:
    """`payoffs`, their `rounding` and which of them `exist` are `(S, rows, columns)`.

    Attributes:
        strategies: optimal ones.
        values: `(S,)`.
        rounding: `(S,)`: that of the values.
    """

    def __init__(self, payoffs: Floats, rounding: Floats, exist: Bools, solver: Solver) -> None:
        self.payoffs, self.payoff_rounding, self.exist = payoffs, rounding, exist
        self.strategies = _optimal_strategies(payoffs, rounding, exist, solver)
        joint = self.strategies.joint
        self.values = expectation(joint, payoffs.reshape(joint.shape))
        self.rounding = expectation(joint, rounding.reshape(joint.shape))

    @property
    def is_solved(self) -> bool:
        """Whether no action beats the strategies. The LP can miss a gain that is tiny beside the other payoffs."""
        return all((gains <= ties).all() for gains, ties in self.replies())

    def replies(self) -> list[tuple[Floats, Floats]]:
        """For each agent: what its actions gain against the other's strategy, and the gain that counts as a tie."""
        rows, columns = self.strategies
        excess = self.payoffs - self.values[:, None, None]
        ties = TIE * (self.payoff_rounding + self.rounding[:, None, None])
        row_gains = np.where(self.exist.any(axis=2), np.einsum("sab,sb->sa", excess, columns), -np.inf)
        column_gains = np.where(self.exist.any(axis=1), -np.einsum("sab,sa->sb", excess, rows), -np.inf)
        return [
            (row_gains, np.einsum("sab,sb->sa", ties, columns)),
            (column_gains, np.einsum("sab,sa->sb", ties, rows)),
        ]


class MinimaxEquilibria(Simplices):
    """The correlated equilibria of the matrix games. Only best replies to the optimal strategies can be in them."""

    def __init__(self, games: MatrixGames, solver: Solver) -> None:
        self._games, self._solver = games, solver
        self._minimax = games.strategies.joint
        rows, columns = (gains >= -ties for gains, ties in games.replies())
        self._best_rows = rows | (games.strategies.rows > 0)
        self._best_columns = columns | (games.strategies.columns > 0)
        super().__init__((self._best_rows[:, :, None] & self._best_columns[:, None]).reshape(self._minimax.shape))
        # The LP's strategies are a basic solution. If that is not degenerate, there is no other.
        is_square = self._best_rows.sum(axis=1) == self._best_columns.sum(axis=1)
        self._is_unique = is_square & (self.usable == (self._minimax > LP_TOLERANCE)).all(axis=1)

    def cheapest(self, costs: Floats, policy: Floats, states: Ints, margin: float) -> Floats:
        policy, open_to_choice = policy.copy(), np.flatnonzero(~self._is_unique[states])
        for part in chunks(open_to_choice, self.usable.shape[1], ENTRIES_PER_PROGRAM):
            found = self._solved(costs[part], policy[part], states[part])
            saves = expectation(found, costs[part]) < expectation(policy[part], costs[part]) - margin
            policy[part[saves]] = found[saves]
        return policy

    def _solved(self, costs: Floats, policy: Floats, states: Ints) -> Floats:
        games, usable = self._games, self.usable[states]
        extra = np.where(usable, costs - np.where(usable, costs, np.inf).min(axis=1, keepdims=True), 0)
        extra = in_savings(extra, expectation(policy, extra))
        program, odds = Program(), np.zeros(usable.shape, np.intp)
        odds[usable] = program.variables(int(usable.sum()), cost=extra[usable])
        program.add(program.rows((len(states), 1), 1.0, 1.0), odds, 1.0 * usable)

        exist, grid = games.exist[states], odds.reshape(games.exist[states].shape)
        excess = (games.payoffs[states] - games.values[states, None, None]) * exist
        ties = TIE * (games.payoff_rounding[states] + games.rounding[states, None, None])
        rows, columns = self._best_rows[states], self._best_columns[states]
        _add_regret_rows(program, grid, excess - ties, rows, columns)
        _add_regret_rows(program, grid.swapaxes(1, 2), (-excess - ties).swapaxes(1, 2), columns, rows)

        found = self._solver.minimise(program).x[odds] * usable
        # The slack of a tie lets in traces of other joint actions.
        return distribution(found * ((found > LP_TOLERANCE) | (self._minimax[states] > 0)))


def _add_regret_rows(program: Program, odds: Ints, gains: Floats, own: Bools, others: Bools) -> None:
    """Whichever of its `own` actions an agent is told, none gains against the odds of the `others`' that go with it."""
    gains = gains * others[:, None]
    is_tempting = np.asarray((gains > 0).any(axis=2))
    if is_tempting.sum(axis=1) @ own.sum(axis=1) * others.shape[1] > CHUNK:
        raise SolverError("A zero-sum one-round game has too many optimal strategies for one linear program.")
    gains /= np.maximum(np.abs(gains).max(axis=2, keepdims=True), 1e-300)
    for state, actions in enumerate(own):
        told, played = odds[state, actions], gains[state, is_tempting[state]]
        if len(played):
            program.add(program.rows((len(told), len(played), 1)), told[:, None], played)


def _optimal_strategies(payoffs: Floats, rounding: Floats, exist: Bools, solver: Solver) -> Strategies:
    """The safest pure strategies, bettered by linear programs for as long as they leave the value in doubt."""
    rows = pure_policy(_floors(payoffs, exist).argmax(axis=1), payoffs.shape[1])
    columns = pure_policy(_floors(-payoffs.swapaxes(1, 2), exist.swapaxes(1, 2)).argmax(axis=1), payoffs.shape[2])
    for zoom in ZOOMS:
        low, high = _bracket(payoffs, exist, Strategies(rows, columns))
        in_doubt = np.flatnonzero(high - low > np.einsum("sa,sab,sb->s", rows, rounding, columns))
        for states in chunks(in_doubt, payoffs[0].size, ENTRIES_PER_PROGRAM):
            shifted = (payoffs[states] - low[states, None, None]) * exist[states]
            shifted *= zoom / np.abs(shifted).max(axis=(1, 2), keepdims=True)
            with suppress(SolverError):  # another zoom may do, and `is_solved` tells if none did
                found = _mixed_strategies(shifted, exist[states], solver)
                secured, conceded = _bracket(payoffs[states], exist[states], found)
                rows[states] = np.where((secured > low[states])[:, None], found.rows, rows[states])
                columns[states] = np.where((conceded < high[states])[:, None], found.columns, columns[states])
    return Strategies(rows, columns)


def _floors(payoffs: Floats, exist: Bools) -> Floats:
    """`(S, rows)`: the least that each row gets, or -inf if it does not exist."""
    return np.where(exist.any(axis=2), np.where(exist, payoffs, np.inf).min(axis=2), -np.inf)


def _bracket(payoffs: Floats, exist: Bools, strategies: Strategies) -> tuple[Floats, Floats]:
    """The least that the rows' strategy gets, and the most that the columns' pays. The value lies between."""
    by_column = np.where(exist.any(axis=1), np.einsum("sab,sa->sb", payoffs, strategies.rows), np.inf)
    by_row = np.where(exist.any(axis=2), np.einsum("sab,sb->sa", payoffs, strategies.columns), -np.inf)
    return by_column.min(axis=1), by_row.max(axis=1)


def _mixed_strategies(payoffs: Floats, exist: Bools, solver: Solver) -> Strategies:
    """The rows' odds make the value greatest that every column must pay, and the columns' odds are the prices."""
    program, states = Program(), len(payoffs)
    odds = program.variables(payoffs.shape[:2], upper=np.where(exist.any(axis=2), np.inf, 0))
    values = program.variables((states, 1), lower=-np.inf, cost=-1.0)
    program.add(program.rows((states, 1), 1.0, 1.0), odds, 1.0)
    replies = program.rows((states, payoffs.shape[2]))
    program.add(replies, values, 1.0 * exist.any(axis=1))
    program.add(replies[:, None], odds[:, :, None], -payoffs)
    answer = solver.minimise(program)
    rows, columns = answer.x[odds], answer.prices[replies]
    return Strategies(distribution(rows * (rows > FINEST)), distribution(columns * (columns > FINEST)))
