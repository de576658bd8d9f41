"""The linear program of a state with many actions, whose rows and joint actions are brought in as they are needed.

With `n` actions each, two agents have `2 n^2` regret rows of `n` entries. An equilibrium needs few of them, and few
joint actions. Each round solves the program of those in hand, in which every row may be missed by one dear slack. It
then adds the rows that the answer breaks, or else the joint actions that its prices favour.
"""

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import distribution
from dbce_solver.core.lp import Program, Solver
from dbce_solver.core.model import Units

MOST_ROUNDS, MOST_COEFFICIENTS = 200, 400_000

MASS = 1e3
"""The program's probabilities sum to this. HiGHS may miss each of hundreds of rows by its tolerance, which adds up."""

EXACT = 2e-9 / MASS


class WideGame:
    """One state's stage game: `q` `(A, N)` by seat, of which the joint actions `allowed` exist."""

    def __init__(self, q: Floats, allowed: Bools, counts: tuple[int, ...], solver: Solver) -> None:
        self._solver, self._allowed, self._breadth = solver, allowed, sum(counts)
        self._q = np.clip(Units.of(q[allowed]).rescaled(q), -1e6, 1e6)
        self._slack_cost = 1e4
        deviations = Deviations(counts, allowed[None])
        self._seats = [seat for seat in deviations.choosing if deviations.movers[0, seat]]
        self._having = {seat: deviations.matrix(np.arange(len(q))[None], seat)[0] for seat in self._seats}
        self._exists = {seat: deviations.exists[seat][0] for seat in self._seats}

    def cheapest(self, live: Bools, costs: Floats, policy: Floats, stickiness: float) -> Floats:
        """As `StageGames.cheapest`. If the work runs out first, the best equilibrium so far, or else a guess."""
        if (found := self._minimax()) is not None:
            return found
        # Joint actions that pay everyone well leave few deviations that gain, so they come first.
        poverty = (self._q[live].max(axis=0) - self._q)[:, self._seats].sum(axis=1)
        costs = costs + 1e-3 * stickiness * np.minimum(poverty, 10)
        rows = {seat: np.zeros((len(having),) * 2, bool) for seat, having in self._having.items()}
        best, best_slack = policy, self._add_rows(policy, np.inf, rows)
        policy = policy * live * (np.count_nonzero(policy) <= 10 * self._breadth)
        columns = policy > 0
        columns[np.argsort(np.where(live, poverty, np.inf))[: 3 * self._breadth]] = True
        columns &= live
        for _ in range(MOST_ROUNDS):
            x, slack, reduced, size = self._restricted(columns, rows, costs, policy, stickiness)
            regret = self._add_rows(x, slack, rows)
            if regret <= max(best_slack, 2 * EXACT):
                best, best_slack = x, regret
            if size > MOST_COEFFICIENTS:
                break
            if regret <= slack + EXACT:
                offers = np.where(live & ~columns, reduced, np.inf)
                wanted = np.argsort(offers)[: self._breadth]
                columns[wanted := wanted[offers[wanted] < -1e-9]] = True
                if slack <= EXACT and (stickiness >= 1 or not len(wanted)):
                    break
                if not len(wanted):
                    self._slack_cost = min(100 * self._slack_cost, 1e10)
        return best

    def _add_rows(self, x: Floats, slack: float, rows: dict[int, Bools]) -> float:
        """Bring in the few worst rows of each action that is told, if they are broken. Returns the largest regret."""
        largest = 0.0
        for seat, having in self._having.items():
            told = np.flatnonzero(x[having].any(axis=1))
            regrets = x[having[told]] @ self._q[having, seat].T
            regrets = np.where(self._exists[seat], regrets - regrets[np.arange(len(told)), told, None], 0)
            largest = max(largest, float(regrets.max()))
            worst = np.argsort(-regrets, axis=1)[:, :3]
            rows[seat][told[:, None], worst] |= np.take_along_axis(regrets, worst, 1) > slack + EXACT
        return largest

    def _restricted(
        self, columns: Bools, rows: dict[int, Bools], costs: Floats, policy: Floats, stickiness: float
    ) -> tuple[Floats, float, Floats, int]:
        """The answer, its slack, every joint action's reduced cost, and the program's size."""
        program, size = Program(), 0
        x = np.full(len(columns), -1)
        x[columns] = program.variables(int(columns.sum()), cost=costs[columns] + stickiness)
        program.add(total := program.rows(1, MASS, MASS), x[columns], 1.0)
        kept = program.variables(int(np.count_nonzero(policy)), upper=MASS * policy[policy > 0], cost=-stickiness)
        program.add(keeping := program.rows(len(kept)), kept, 1.0)
        program.add(keeping, x[policy > 0], -1.0)
        slack, regrets = program.variables(1, cost=self._slack_cost), dict[int, Ints]()
        for seat, having in self._having.items():
            (told, played), q = np.nonzero(rows[seat]), self._q[having, seat]
            row, other = np.nonzero(columns[having][told])
            regrets[seat], size = program.rows(len(told)), size + len(row)
            program.add(regrets[seat], slack, -1.0)
            program.add(regrets[seat][row], x[having[told[row], other]], q[played[row], other] - q[told[row], other])
        answer = self._solver.minimise(program)

        found, reduced = np.zeros(len(columns)), costs + stickiness + answer.prices[total]
        found[columns] = answer.x[x[columns]] * (answer.x[x[columns]] > 1e-12)
        for seat, having in self._having.items():
            prices = np.zeros(rows[seat].shape)
            prices[rows[seat]] = answer.prices[regrets[seat]]
            reduced[having] += (prices - np.diag(prices.sum(axis=1))) @ self._q[having, seat]
        return distribution(found), float(answer.x[slack[0]]) / MASS, reduced, size

    def _minimax(self) -> Floats | None:
        """If two agents have opposite interests, their minimax play. Its support is too large for the rounds."""
        if len(self._seats) != 2 or np.ptp(self._q[self._allowed][:, self._seats].sum(axis=1)) > 1e-9:
            return None
        first = self._seats[0]
        grid = self._having[first][self._exists[first]]
        grid = grid[:, self._allowed[grid[0]]]
        program = Program()
        odds, value = program.variables(len(grid)), program.variables(1, lower=-np.inf, cost=-1.0)
        program.add(program.rows(1, 1.0, 1.0), odds, 1.0)
        program.add(replies := program.rows(grid.shape[1]), value, 1.0)
        program.add(replies, odds[:, None], -self._q[grid, first])
        answer, found = self._solver.minimise(program), np.zeros(len(self._q))
        found[grid] = np.outer(distribution(answer.x[odds]), distribution(answer.prices[replies]))
        return found
