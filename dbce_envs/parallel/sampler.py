"""Steps of many episodes at once, drawn from a game's sparse tables."""

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import Floats, Ints


class Lotteries:
    """Draws from the rows of a sparse matrix, each of which is a probability distribution.

    Row `r` owns the whole numbers ("tickets") from `r * 2**bits` up to the next row's, and shares them among its
    entries by their probabilities, to 11 decimal places or better. A draw is a random ticket of the row. A table
    says who holds each block of tickets, so only the few draws that fall in a shared block need a search.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        lengths = np.diff(matrix.indptr)
        rows = len(lengths)
        self._columns = matrix.indices.astype(np.intp)
        self._certain = bool((lengths == 1).all())
        if self._certain:
            return
        self._bits = 62 - max(rows.bit_length(), 10)
        row, tickets = np.repeat(np.arange(rows), lengths), 1 << self._bits
        ends = np.cumsum(np.rint(matrix.data * tickets).astype(np.int64))
        ends -= np.append(0, ends)[matrix.indptr[row]]
        ends[matrix.indptr[1:] - 1] = tickets
        self._ends = np.minimum(ends, tickets) + row * tickets

        blocks = max(min(128 * matrix.nnz, 1 << 18), 2 * matrix.nnz)
        self._shift = self._bits - ((blocks // rows).bit_length() - 1)
        first = np.arange((rows << self._bits) >> self._shift) << self._shift
        holder = np.searchsorted(self._ends, first, side="right")
        self._table = np.where(self._ends[holder] >= first + (1 << self._shift), self._columns[holder], -1)

    def draw(self, rows: Ints, rng: np.random.Generator) -> Ints:
        """A column for each of `rows` `(n,)`."""
        if self._certain:
            return self._columns.take(rows)
        tickets = (rng.random(len(rows)) * (1 << self._bits)).astype(np.int64)
        tickets += rows.astype(np.int64, copy=False) << self._bits
        columns: Ints = self._table.take(tickets >> self._shift)
        shared = (columns < 0).nonzero()[0]
        if len(shared):
            columns[shared] = self._columns[self._ends.searchsorted(tickets[shared], side="right")]
        return columns


class Stepper:
    """Moves many independent copies of a game, with the same distribution as its env.

    It keeps no state and checks nothing: states and joint actions must be in range. As in the model's tables, a joint
    action that does not exist in a state acts as the first one that does, and a terminal state stays and pays nothing.
    """

    def __init__(self, game: MarkovGame) -> None:
        self._n_actions = game.n_joint_actions
        self._starts = Lotteries(sp.csr_array(game.initial[None]))
        self._after: Ints | None = None
        if game.outcomes is None:
            self._moves, self._paid = Lotteries(game.transitions), game.rewards.reshape(-1, game.n_agents)
        else:
            pair, probability, self._after, paid = game.outcomes
            pairs = np.arange(game.allowed.size).reshape(game.allowed.shape)
            stand_in = np.where(game.allowed, pairs, pairs[:, :1] + game.allowed.argmax(axis=1)[:, None])
            table = sp.csr_array((probability, (pair, np.arange(len(pair)))), shape=(pairs.size, len(pair)))
            self._moves = Lotteries(table[stand_in.ravel()])
            self._paid = np.where(np.isin(pair // self._n_actions, game.terminal)[:, None], 0.0, paid)

    def start(self, n: int, rng: np.random.Generator) -> Ints:
        """`(n,)` start states."""
        return self._starts.draw(np.zeros(n, np.intp), rng)

    def step(self, states: Ints, joint_actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The next states `(n,)` and the rewards `(n, N)` of `joint_actions` `(n,)` in `states` `(n,)`."""
        pairs = np.asarray(states, np.intp) * self._n_actions + np.asarray(joint_actions, np.intp)
        drawn = self._moves.draw(pairs, rng)
        if self._after is None:
            return drawn, self._paid.take(pairs, axis=0)
        return self._after.take(drawn), self._paid.take(drawn, axis=0)
