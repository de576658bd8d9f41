"""The linear program of a state with many actions, whose rows and joint actions are brought in as they are needed.

With `n` actions each, two agents have `2 n^2` regret rows of `n` entries. An equilibrium needs few of them, and few
joint actions. Each round solves the program of those in hand, in which every row may be missed by one dear slack. It
then adds the rows that the answer breaks, or else the joint actions that its prices favour.

If only best replies are told, a dominated action never is. Nor is it the best way to disobey, so it is left out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import distribution
from dbce_solver.problem.correlated import undominated
from dbce_solver.problem.deviations import Deviations, entries_of
from dbce_solver.problem.model import Units
from dbce_solver.runtime.chunks import chunks
from dbce_solver.runtime.lp import Program, Solver
from dbce_solver.tolerances import DUST, LP_TOLERANCE

MOST_ROUNDS, MOST_COEFFICIENTS = 200, 400_000

MASS = 1e3
"""The program's probabilities sum to this. HiGHS may miss each of hundreds of rows by its tolerance, which adds up."""

EXACT = 2 * LP_TOLERANCE / MASS

NARROWEST = 20
"""A round may bring in so many joint actions for a seat that has as many actions, however few the others have."""


class Seat(NamedTuple):
    """A seat, as if it had only its undominated actions."""

    number: int
    having: Ints  # (own action, the others' choice): the joint action's place among the undominated ones
    q: Floats  # (undominated joint actions,)
    slack: float


class WideGame:
    """One state's one-round game: `q` `(A, N)` by seat, and the `deviations` of that state alone."""

    def __init__(self, q: Floats, deviations: Deviations, solver: Solver) -> None:
        counts, allowed = deviations.counts, deviations.allowed[0]
        units = Units.of(q[allowed])
        kind = replace(deviations.kind, slack=deviations.slack[0]).rescaled(units.scale)
        self._solver, self._allowed, self._kind = solver, allowed, kind
        self._deviations = Deviations(kind, counts, deviations.allowed)
        self._movers = [seat for seat in deviations.choosing if deviations.movers[0, seat]]
        self._q = np.clip(units.rescaled(q), -1e6, 1e6)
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
        deviations, mask = self._deviations, np.array(self._allowed, bool)
        if not self._kind.tells_only_best_replies:
            return mask
        for seat in self._movers:
            actions = np.flatnonzero(deviations.exists[seat][0])
            choices = np.flatnonzero(deviations.matrix(self._allowed[None], seat)[0, actions[0]])
            q = deviations.matrix(self._q[None, :, seat], seat)[0][np.ix_(actions, choices)]
            dominated = np.delete(actions, undominated(q, LP_TOLERANCE))
            deviations.grid(mask[None], seat)[:, :, dominated] = False
        return mask

    def _seat(self, seat: int) -> Seat:
        places = np.full(len(self._q), -1)
        places[self._undominated] = np.arange(len(self._undominated))
        having = self._deviations.matrix(places[None], seat)[0]
        kept = having >= 0
        having = having[np.ix_(kept.any(axis=1), kept.any(axis=0))]
        return Seat(seat, having, self._q[self._undominated, seat], float(self._deviations.slack[0, seat]))

    def _regret(self, policy: Floats) -> float:
        replies = (self._deviations.reply(policy[None], self._q[None, :, seat], seat) for seat in self._movers)
        return max((float(reply.regret.max()) for reply in replies), default=0.0)

    def _add_rows(self, x: Floats, slack: float, rows: list[Ints]) -> float:
        """Bring in a few of the worst rows, if they are broken. Returns the largest regret."""
        largest = 0.0
        for k, seat in enumerate(self._seats):
            worst, regrets = self._kind.worst_rows(x[seat.having], seat.q[seat.having], seat.slack)
            rows[k] = np.union1d(rows[k], worst[regrets > slack + EXACT])
            largest = max(largest, float(regrets.max(initial=0.0)))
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
        for seat, own in zip(self._seats, rows, strict=True):
            regrets.append(added := program.rows(len(own)))
            program.add(added, slack, -1.0)
            for row, told, gain in self._entries(seat, own):
                in_hand = columns[told]
                program.add(added[row[in_hand]], x[told[in_hand]], gain[in_hand])
                size += int(in_hand.sum())
        answer = self._solver.minimise(program)

        found, reduced = np.zeros(len(columns)), costs + stickiness + answer.prices[total]
        found[columns] = answer.x[x[columns]] * (answer.x[x[columns]] > DUST)
        for seat, own, added in zip(self._seats, rows, regrets, strict=True):
            prices = answer.prices[added]
            for row, told, gain in self._entries(seat, own[prices != 0]):
                reduced += np.bincount(told, prices[prices != 0][row] * gain, len(reduced))
        return distribution(found), float(answer.x[slack[0]]) / MASS, reduced, size

    def _entries(self, seat: Seat, rows: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """A part at a time: each entry's place among the `rows`, the joint action that it tells, and its gain."""
        for part in chunks(np.arange(len(rows)), seat.having.shape[1]):
            row, _, told, played = entries_of(self._kind, seat.number, seat.having, rows[part])
            yield part[row], told, seat.q[played] - seat.q[told] - seat.slack

    def _minimax(self) -> Floats | None:
        """If two agents have opposite interests, their minimax play. Its support is too large for the rounds."""
        if not self._kind.tells_only_best_replies or len(self._movers) != 2:
            return None
        if np.ptp(self._q[self._allowed][:, self._movers].sum(axis=1)) > LP_TOLERANCE:
            return None
        _, grid, q, _ = self._seats[0]
        program = Program()
        odds, value = program.variables(len(grid)), program.variables(1, lower=-np.inf, cost=-1.0)
        program.add(program.rows(1, 1.0, 1.0), odds, 1.0)
        program.add(replies := program.rows(grid.shape[1]), value, 1.0)
        program.add(replies, odds[:, None], -q[grid])
        answer, found = self._solver.minimise(program), np.zeros(grid.size)
        found[grid] = np.outer(distribution(answer.x[odds]), distribution(answer.prices[replies]))
        return found


def _least(values: Floats, among: Bools, count: int) -> Ints:
    """The places of up to `count` of the least values, in no order."""
    places = np.flatnonzero(among)
    return places if len(places) <= count else places[np.argpartition(values[places], count)[:count]]
