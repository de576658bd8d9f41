"""Every random draw from a game's tables or from a policy: one at a time, or for many episodes at once."""

from array import array
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.actions import stand_ins
from dbce_envs.model.checks import Floats, Ints

MOST_KEPT = 500_000
"""The prizes that are kept for the next draw, or the rewards in them. That many take some hundred MB."""


class Lotteries:
    """Draws from the rows of a matrix, each of which is a probability distribution.

    In a batch, row `r` owns the whole numbers ("tickets") from `r * 2**bits` up to the next row's, and shares them
    among its entries by their probabilities, to 11 decimal places or better. A draw is a random ticket of the row. A
    table says who holds each block of tickets, so only the few draws that fall in a shared block need a search.

    Args:
        prize: what `draw_one` gives for a row and a column, by default the column. It is kept for the next time.
        most_kept: once it has so many prizes, it forgets them all.
    """

    def __init__(
        self, matrix: sp.csr_array | Floats, prize: Callable[[int, int], Any] | None = None, most_kept: int = MOST_KEPT
    ) -> None:
        self._matrix, self._prize = sp.csr_array(matrix), prize
        self._opened: dict[int, tuple[Sequence[float], dict[int, Any]]] = {}
        self._kept, self._most_kept = 0, most_kept
        self._certain = self._matrix.nnz == matrix.shape[0]
        self._bits = 62 - max(int(matrix.shape[0]).bit_length(), 10)

    def draw_one(self, row: int, uniform: Callable[[], float], thrifty: bool = False) -> Any:
        """A prize from one row. It takes a number from `uniform`, unless the row is certain and the draw `thrifty`."""
        cuts, prizes = self._opened.get(row) or self._open(row)
        place = 0 if thrifty and not cuts else bisect_right(cuts, uniform())
        try:
            return prizes[place]
        except KeyError:
            return prizes.setdefault(place, self._new_prize(row, place))

    def draw(self, rows: Ints, rng: np.random.Generator) -> Ints:
        """A column for each of `rows` `(n,)`."""
        if self._certain:
            return self._columns.take(rows)
        ends, shift, table = self._tickets
        tickets = (rng.random(len(rows)) * (1 << self._bits)).astype(np.int64)
        tickets += rows.astype(np.int64, copy=False) << self._bits
        columns: Ints = table.take(tickets >> shift)
        shared = (columns < 0).nonzero()[0]
        if len(shared):
            columns[shared] = self._columns[ends.searchsorted(tickets[shared], side="right")]
        return columns

    def count(self, times: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
        """Draw `times[r]` from each row `r`. Returns each row and column that came up, and how often it did."""
        matrix, lengths = self._matrix, np.diff(self._matrix.indptr)
        counts, left, odds_left = np.zeros(matrix.nnz, np.int64), times.astype(np.int64), np.ones(len(times))
        rows, place = np.flatnonzero(left), 0
        while len(rows):  # an entry's count is binomial in what the row's earlier entries left
            entries, place = matrix.indptr[rows] + place, place + 1
            odds = matrix.data[entries]
            share = np.where(lengths[rows] == place, 1.0, odds / np.maximum(odds_left[rows], np.maximum(odds, 1e-300)))
            counts[entries] = rng.binomial(left[rows], share)
            left[rows] -= counts[entries]
            odds_left[rows] -= odds
            rows = rows[left[rows] > 0]
        drawn = np.flatnonzero(counts)
        rows = np.searchsorted(matrix.indptr, drawn, side="right") - 1
        return rows, matrix.indices[drawn].astype(np.intp), counts[drawn]

    def _open(self, row: int) -> tuple[Sequence[float], dict[int, Any]]:
        """The sums of a row's odds, and its prizes so far by their places in it."""
        start, end = self._matrix.indptr[row : row + 2]
        cuts = array("d", self._matrix.data[start : end - 1].cumsum(dtype=float).tobytes())
        return self._opened.setdefault(row, (cuts, {}))

    def _new_prize(self, row: int, place: int) -> Any:
        if self._kept >= self._most_kept:
            self._opened.clear()
            self._kept = 0
        self._kept += 1
        column = int(self._matrix.indices[self._matrix.indptr[row] + place])
        return self._prize(row, column) if self._prize else column

    @cached_property
    def _columns(self) -> Ints:
        return self._matrix.indices.astype(np.intp)

    @cached_property
    def _tickets(self) -> tuple[Ints, int, Ints]:
        """Where each entry's tickets end, the bits of a block, and the column that holds each block (-1 if shared)."""
        matrix, rows, tickets = self._matrix, len(self._matrix.indptr) - 1, 1 << self._bits
        row = np.repeat(np.arange(rows, dtype=np.int64), np.diff(matrix.indptr))  # the default can be 32 bits
        ends = np.cumsum(np.rint(matrix.data * tickets).astype(np.int64))
        ends -= np.append(0, ends)[matrix.indptr[row]]
        ends[matrix.indptr[1:] - 1] = tickets
        ends = np.minimum(ends, tickets) + row * tickets

        blocks = max(min(128 * matrix.nnz, 1 << 18), 2 * matrix.nnz)
        shift = self._bits - ((blocks // rows).bit_length() - 1)
        first = np.arange((rows << self._bits) >> shift, dtype=np.int64) << shift
        holder = np.searchsorted(ends, first, side="right")
        return ends, shift, np.where(ends[holder] >= first + (1 << shift), self._columns[holder], -1)


class Stepper:
    """Draws the starts and steps of a game, for its env or for many independent copies.

    It keeps no state and checks nothing: states and joint actions must be in range. As in the model's tables, a joint
    action that does not exist in a state acts as the first one that does, and a terminal state stays and pays nothing.
    `moves` has a row for each pair, whose prizes are the next state, the rewards by agent and the costs by name.
    """

    def __init__(self, game: MarkovGame) -> None:
        self._n_actions, table = game.n_joint_actions, game.transitions
        self._after: Ints | None = None
        self._paid = game.rewards.reshape(-1, game.n_agents)
        if game.outcomes is not None:
            pair, probability, self._after, paid = game.outcomes
            table = sp.csr_array((probability, (pair, np.arange(len(pair)))), shape=(game.allowed.size, len(pair)))
            table = table[stand_ins(game.allowed)]
            self._paid = np.where(np.isin(pair // self._n_actions, game.terminal)[:, None], 0.0, paid)
        self.starts = Lotteries(game.initial[None])
        prize = partial(_outcome, game, self._after, self._paid)
        self.moves = Lotteries(table, prize, MOST_KEPT // (game.n_agents + len(game.costs)))

    def start(self, n: int, rng: np.random.Generator) -> Ints:
        """`(n,)` start states."""
        return self.starts.draw(np.zeros(n, np.intp), rng)

    def step(self, states: Ints, joint_actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The next states `(n,)` and the rewards `(n, N)` of `joint_actions` `(n,)` in `states` `(n,)`."""
        pairs = np.asarray(states, np.intp) * self._n_actions + np.asarray(joint_actions, np.intp)
        drawn = self.moves.draw(pairs, rng)
        if self._after is None:
            return drawn, self._paid.take(pairs, axis=0)
        return self._after.take(drawn), self._paid.take(drawn, axis=0)

    def count(self, times: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, Ints, Floats]:
        """Step `times[p]` from each pair `p`. Returns the pair, next state, count and rewards of what came up."""
        pairs, drawn, counts = self.moves.count(times, rng)
        if self._after is None:
            return pairs, drawn, counts, self._paid[pairs]
        return pairs, self._after[drawn], counts, self._paid[drawn]


def step_costs(game: MarkovGame, pairs: Ints, after: Ints) -> dict[str, Floats]:
    """Each cost `(n,)` of the steps from these `pairs` to the states `after`. A random one has its mean there."""
    costs = {name: table.ravel()[pairs] for name, table in game.costs.items()}
    for name, chances in game.cost_chances.items():
        with_cost, in_all = (np.asarray(table[pairs, after]).ravel() for table in (chances, game.transitions))
        costs[name] = np.divide(with_cost, in_all, out=costs[name], where=in_all > 0).clip(0, 1)
    return costs


def drawn_costs(game: MarkovGame, pairs: Ints, after: Ints, rng: np.random.Generator) -> dict[str, Floats]:
    """The same, with a random one drawn."""
    costs = step_costs(game, pairs, after)
    return costs | {name: (rng.random(len(pairs)) < costs[name]).astype(float) for name in game.cost_chances}


def _outcome(game: MarkovGame, after: Ints | None, paid: Floats, pair: int, drawn: int) -> tuple[int, Any, Any]:
    state, row = (drawn, pair) if after is None else (int(after[drawn]), drawn)
    if game.cost_chances:
        costs = {name: own.item() for name, own in step_costs(game, np.array([pair]), np.array([state])).items()}
    else:  # the same, but much quicker
        costs = {name: table.item(pair) for name, table in game.costs.items()}
    return state, dict(zip(game.agent_names, paid[row].tolist(), strict=True)), costs
