"""The linear program of a state with many actions, whose rows and joint actions are brought in as they are needed.

With `n` actions each, two agents have `2 n^2` regret rows of `n` entries. An equilibrium needs few of them, and few
joint actions. Each round solves the program of those in hand, in which every row may be missed by one dear slack. It
then adds the rows that the answer breaks, or else the joint actions that its prices favour.

A dominated action is never told, and is never the best way to disobey, so it has neither rows nor joint actions.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import distribution
from dbce_solver.problem.deviations import Deviations, chunks, undominated
from dbce_solver.problem.model import Units
from dbce_solver.runtime.lp import Program, Solver

MOST_ROUNDS, MOST_COEFFICIENTS = 200, 400_000

MASS = 1e3
"""The program's probabilities sum to this. HiGHS may miss each of hundreds of rows by its tolerance, which adds up."""

EXACT = 2e-9 / MASS

NARROWEST = 20
"""A round may bring in so many joint actions for a seat that has as many actions, however few the others have."""

ROWS_EACH = 3
"""The rows that a round brings in for each action that is told."""

TIE = 1e-9
"""Rescaled Q that differs by less may do so by rounding."""


class Seat(NamedTuple):
    """A seat's undominated actions. Row `told * actions + played` is that of two of them, by their places here."""

    having: Ints  # (own action, the others' choice): the joint action's place among the undominated ones
    q: Floats  # likewise


class WideGame:
    """One state's one-round game: `q` `(A, N)` by seat, of which the joint actions `allowed` exist."""

    def __init__(self, q: Floats, allowed: Bools, counts: tuple[int, ...], solver: Solver) -> None:
        self._solver, self._allowed = solver, allowed
        self._deviations = deviations = Deviations(counts, allowed[None])
        self._movers = [seat for seat in deviations.choosing if deviations.movers[0, seat]]
        self._q = np.clip(Units.of(q[allowed]).rescaled(q), -1e6, 1e6)
        self._slack_cost = 1e4
        # A seat seldom needs more actions in an equilibrium than the others have choices.
        self._breadth = sum(min(counts[seat], max(len(q) // counts[seat], NARROWEST)) for seat in deviations.choosing)
        self._undominated = np.flatnonzero(self._undominated_mask())
        self._seats = [self._seat(seat) for seat in self._movers]

    def cheapest(self, live: Bools, costs: Floats, policy: Floats, stickiness: float) -> Floats:
        """As `OneRoundGames.cheapest`. If the work runs out first, the best equilibrium so far, or else a guess."""
        kept = self._undominated
        x = self._minimax()
        if x is None:
            x = self._by_rounds(live[kept], costs[kept], policy[kept], stickiness, self._regret(policy))
        if x is None:
            return policy
        found = np.zeros(len(policy))
        found[kept] = x
        return found

    def _by_rounds(self, live: Bools, costs: Floats, policy: Floats, stickiness: float, least: float) -> Floats | None:
        """Over the undominated joint actions. None if every answer has more regret than `least`."""
        # Joint actions that pay everyone well leave few deviations that gain, so they come first.
        q = self._q[self._undominated][:, self._movers]
        poverty = (q[live].max(axis=0) - q).sum(axis=1)
        costs = costs + 1e-3 * stickiness * np.minimum(poverty, 10)
        rows = [np.zeros(0, np.intp) for _ in self._seats]
        best = None
        policy = policy * live * (np.count_nonzero(policy) <= 10 * self._breadth)
        columns = policy > 0
        columns[_least(poverty, live, 3 * self._breadth)] = True
        for _ in range(MOST_ROUNDS):
            x, slack, reduced, size = self._restricted(columns, rows, costs, policy, stickiness)
            regret = self._add_rows(x, slack, rows)
            if regret <= max(least, 2 * EXACT):
                best, least = x, regret
            if size > MOST_COEFFICIENTS:
                break
            if regret <= slack + EXACT:
                wanted = _least(reduced, live & ~columns & (reduced < -1e-9), self._breadth)
                columns[wanted] = True
                if slack <= EXACT and (stickiness >= 1 or not len(wanted)):
                    break
                if not len(wanted):
                    self._slack_cost = min(100 * self._slack_cost, 1e10)
        return best

    def _undominated_mask(self) -> Bools:
        """`(A,)`: the joint actions that exist, and in which nobody plays an action that is found to be dominated."""
        deviations, mask = self._deviations, self._allowed.copy()
        for seat in self._movers:
            actions = np.flatnonzero(deviations.exists[seat][0])
            choices = np.flatnonzero(deviations.matrix(self._allowed[None], seat)[0, actions[0]])
            q = deviations.matrix(self._q[None, :, seat], seat)[0][np.ix_(actions, choices)]
            dominated = np.delete(actions, undominated(q, TIE))
            deviations.grid(mask[None], seat)[:, :, dominated] = False
        return mask

    def _seat(self, seat: int) -> Seat:
        places = np.full(len(self._q), -1)
        places[self._undominated] = np.arange(len(self._undominated))
        having = self._deviations.matrix(places[None], seat)[0]
        kept = having >= 0
        having = having[np.ix_(kept.any(axis=1), kept.any(axis=0))]
        return Seat(having, self._q[self._undominated[having], seat])

    def _regret(self, policy: Floats) -> float:
        replies = (self._deviations.reply(policy[None], self._q[None, :, seat], seat) for seat in self._movers)
        return max((float(reply.regret.max()) for reply in replies), default=0.0)

    def _add_rows(self, x: Floats, slack: float, rows: list[Ints]) -> float:
        """Bring in the few worst rows of each action that is told, if they are broken. Returns the largest regret."""
        largest = 0.0
        for k, (having, q) in enumerate(self._seats):
            odds = x[having]
            for told in chunks(np.flatnonzero(odds.any(axis=1)), len(q)):
                each = np.arange(len(told))
                regrets = odds[told] @ q.T
                regrets -= regrets[each, told, None]
                largest = max(largest, float(regrets.max()))
                for _ in range(ROWS_EACH):
                    played = regrets.argmax(axis=1)
                    broken = regrets[each, played] > slack + EXACT
                    rows[k] = np.union1d(rows[k], (told * len(q) + played)[broken])
                    regrets[each, played] = 0.0
        return largest

    def _restricted(
        self, columns: Bools, rows: list[Ints], costs: Floats, policy: Floats, stickiness: float
    ) -> tuple[Floats, float, Floats, int]:
        """The answer, its slack, every joint action's reduced cost, and the program's size."""
        program, size = Program(), 0
        x = np.full(len(columns), -1)
        x[columns] = program.variables(int(columns.sum()), cost=costs[columns] + stickiness)
        program.add(total := program.rows(1, MASS, MASS), x[columns], 1.0)
        kept = program.variables(int(np.count_nonzero(policy)), upper=MASS * policy[policy > 0], cost=-stickiness)
        program.add(keeping := program.rows(len(kept)), kept, 1.0)
        program.add(keeping, x[policy > 0], -1.0)
        slack, regrets = program.variables(1, cost=self._slack_cost), list[Ints]()
        for (having, q), own in zip(self._seats, rows, strict=True):
            told, played = np.divmod(own, len(q))
            row, other = np.nonzero(columns[having][told])
            regrets.append(added := program.rows(len(own)))
            program.add(added, slack, -1.0)
            program.add(added[row], x[having[told[row], other]], q[played[row], other] - q[told[row], other])
            size += len(row)
        answer = self._solver.minimise(program)

        found, reduced = np.zeros(len(columns)), costs + stickiness + answer.prices[total]
        found[columns] = answer.x[x[columns]] * (answer.x[x[columns]] > 1e-12)
        for (having, q), own, added in zip(self._seats, rows, regrets, strict=True):
            told, played = np.divmod(own, len(q))
            priced, place = np.unique(told, return_inverse=True)
            prices = sp.csr_array((answer.prices[added], (place, played)), shape=(len(priced), len(q)))
            reduced[having[priced]] += prices @ q - prices.sum(axis=1)[:, None] * q[priced]
        return distribution(found), float(answer.x[slack[0]]) / MASS, reduced, size

    def _minimax(self) -> Floats | None:
        """If two agents have opposite interests, their minimax play. Its support is too large for the rounds."""
        if len(self._movers) != 2 or np.ptp(self._q[self._allowed][:, self._movers].sum(axis=1)) > TIE:
            return None
        grid, q = self._seats[0]
        program = Program()
        odds, value = program.variables(len(grid)), program.variables(1, lower=-np.inf, cost=-1.0)
        program.add(program.rows(1, 1.0, 1.0), odds, 1.0)
        program.add(replies := program.rows(grid.shape[1]), value, 1.0)
        program.add(replies, odds[:, None], -q)
        answer, found = self._solver.minimise(program), np.zeros(grid.size)
        found[grid] = np.outer(distribution(answer.x[odds]), distribution(answer.prices[replies]))
        return found


def _least(values: Floats, among: Bools, count: int) -> Ints:
    """The places of up to `count` of the least values, in no order."""
    places = np.flatnonzero(among)
    return places if len(places) <= count else places[np.argpartition(values[places], count)[:count]]
