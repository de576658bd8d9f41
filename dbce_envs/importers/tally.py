"""Steps, their counts, and the tables that the counts suggest: the one estimator of every sampled game."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_envs.model.overflow import overflow_error

BLOCK = 100_000
"""The rewards that are merged at once. Merging takes several times their memory."""

SLACK = 1e-7
"""How far the mean and scatter of zeros and ones may be out, after many mergers."""


class Arrival(NamedTuple):
    """Of one step: the next state, the rewards, whether the episode goes on, and whether the env flagged a cut.

    The `costs` are in the order of the env's `cost_names`. Any that are missing at the end are 0.
    """

    after: int
    rewards: Sequence[float]
    goes_on: bool
    is_cut: bool
    costs: Sequence[float] = ()


class Steps(NamedTuple):
    """Single steps, in the order taken. `age` is the number of earlier steps in the same episode.

    `rewards` has a column for each agent, and then one for each cost, which is counted in just the same way.
    """

    pair: Ints
    after: Ints
    rewards: Floats
    age: Ints
    is_cut: Bools

    @classmethod
    def of(cls, rows: Sequence[tuple[Any, ...]]) -> "Steps":
        """From `(pair, age, *arrival)` for each. Plain tuples are no work for the garbage collector."""
        pairs, ages, after, paid, _, is_cut, costs = zip(*rows, strict=True)
        rewards = np.array(paid)
        if any(costs):
            rewards = np.column_stack([rewards, *zip_longest(*costs, fillvalue=0.0)])
        return cls(np.array(pairs), np.array(after), rewards, np.array(ages), np.array(is_cut))

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        width = max(part.rewards.shape[1] for part in parts)
        alike = (part._replace(rewards=widened(part.rewards, width)) for part in parts)
        return cls._make(map(np.concatenate, zip(*alike, strict=True)))

    def columns(self, kept: Sequence[int]) -> "Steps":
        return self._replace(rewards=_columns(self.rewards, kept))

    def where(self, kept: Bools) -> "Steps":
        return Steps._make(column[kept] for column in self)


class Tally(NamedTuple):
    """A row for each *kind* of step, which is a pair and a next state, sorted by both.

    Attributes:
        times: how often it happened.
        mean, scatter: `(kinds, N)`: its mean rewards, and the sums of their squared distances from the mean.
        above, below: `(kinds, N)`: how far the highest and the lowest reward lie from the mean.
    """

    pair: Ints
    after: Ints
    times: Ints
    mean: Floats
    scatter: Floats
    above: Floats
    below: Floats

    @classmethod
    def exact(cls, pair: Ints, after: Ints, times: Ints, rewards: Floats) -> "Tally":
        """Of rows that each paid the same rewards every time."""
        zeros = np.broadcast_to(0.0, rewards.shape)
        return cls(pair, after, times, rewards, zeros, zeros, zeros)

    @classmethod
    def empty(cls, agents: int) -> "Tally":
        none = np.zeros(0, np.intp)
        return cls.exact(none, none, none, np.zeros((0, agents)))

    @classmethod
    def of(cls, steps: Steps) -> "Tally":
        return cls.exact(steps.pair, steps.after, np.ones_like(steps.pair), steps.rewards).merged()

    def merged(self, *others: "Tally") -> "Tally":
        """These rows and those of the others, with one for each kind."""
        rows = _stacked([self, *others])
        keys = rows.pair.astype(np.int64) * (rows.after.max(initial=0) + 1) + rows.after
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        times, mean, scatter = rows.moments(kind, len(first))
        if not scatter.any():
            return Tally.exact(rows.pair[first], rows.after[first], times, mean)
        offsets = rows.mean - mean[kind]
        above, below = (
            _largest(kind, rows.above + offsets, len(first)),
            _largest(kind, rows.below - offsets, len(first)),
        )
        return Tally(rows.pair[first], rows.after[first], times, mean, scatter, above, below)

    def plus(self, other: "Tally") -> "Tally":
        """The same as `merged`, a range of pairs at a time. The other's rows must be sorted by pair."""
        step = max(1, BLOCK // self.mean.shape[1])
        cuts = np.union1d(self.pair[step::step], other.pair[step::step])
        return _stacked(list(map(Tally.merged, self.split(cuts), other.split(cuts))))

    def split(self, pairs: Ints) -> Iterator["Tally"]:
        """The rows, cut before each of these pairs."""
        places = np.searchsorted(self.pair, pairs)
        return map(Tally._make, zip(*(np.split(column, places) for column in self), strict=True))

    def moments(self, groups: Ints, count: int) -> tuple[Ints, Floats, Floats]:
        """The times, mean and scatter of `count` groups of rows. A reward that never varies stays exact.

        A scatter that overflows is infinite, which still shows that the rewards vary.
        """
        times, mean = np.bincount(groups, self.times, count), np.zeros((count, self.mean.shape[1]))
        mean[groups] = self.mean
        with np.errstate(over="ignore"):
            distances = self.mean - mean[groups]
            if np.isinf(distances).any():
                raise overflow_error("the difference between two steps")
            mean += sums(groups, (self.times / times[groups])[:, None] * distances, count)
            scatter = sums(groups, self.scatter + self.times[:, None] * (self.mean - mean[groups]) ** 2, count)
        return times.astype(np.intp), mean, scatter

    def pooled(self, groups: Ints, count: int) -> tuple[Ints, Floats, Floats]:
        """The `moments`, for measuring noise, which needs a finite scatter."""
        times, mean, scatter = self.moments(groups, count)
        if np.isinf(scatter).any():
            raise overflow_error("sampling measures their noise by squares, which")
        return times, mean, scatter

    def where(self, kept: Bools) -> "Tally":
        return Tally._make(column[kept] for column in self)

    def columns(self, kept: Sequence[int]) -> "Tally":
        """With these columns of rewards and costs alone. See `Steps`."""
        if list(kept) == list(range(self.mean.shape[1])):
            return self
        return Tally(self.pair, self.after, self.times, *(_columns(table, kept) for table in self[3:]))

    def renumbered(self, order: Ints, width: int) -> "Tally":
        """With state `order[s]` as `s`. `width` is the number of joint actions."""
        places = np.zeros(order.max() + 1, np.intp)
        places[order] = np.arange(len(order))
        pairs = places[self.pair // width] * width + self.pair % width
        return self._replace(pair=pairs, after=places[self.after]).merged()

    def tries(self, pairs: int) -> Ints:
        return np.bincount(self.pair, self.times, pairs).astype(np.intp)

    @property
    def is_random(self) -> bool:
        """Whether any pair has had two outcomes."""
        return bool(self.scatter.any()) or self.has_random_moves

    @property
    def has_random_moves(self) -> bool:
        """Whether any pair has led to two states."""
        return bool((np.diff(self.pair) == 0).any())

    def costs(self, playable: Bools) -> Floats:
        """`(S, A, C)`: the means of columns that are costs. A pair that was never tried gets the highest seen."""
        tries, means, _ = self.moments(self.pair, playable.size)
        means[(tries == 0) & playable.ravel()] = (self.mean + self.above).max(axis=0) if len(self.mean) else 0.0
        return means.reshape(*playable.shape, self.mean.shape[1])

    def is_a_coin(self, column: int) -> bool:
        """Whether that column is 0 or 1 on every step, and both for some pair.

        Of all numbers from 0 to 1 with a given mean, only zeros and ones have the greatest scatter.
        """
        mean, scatter, above, below = (table[:, column] for table in self[3:])
        is_within = (mean + above <= 1 + SLACK).all() and (mean - below >= -SLACK).all()
        if not (is_within and np.allclose(scatter, self.times * mean * (1 - mean), rtol=SLACK, atol=0)):
            return False
        return bool(scatter.any() or (np.diff(mean)[np.diff(self.pair) == 0] != 0).any())

    def tables(self, playable: Bools) -> tuple[sp.csr_array, Floats]:
        """The transitions and rewards that average the steps. `playable` `(S, A)` is False where the game is over.

        A pair that was never tried is guessed to stay where it is, and to pay each agent the least reward seen.
        """
        states, width = playable.shape
        tries, rewards, _ = self.moments(self.pair, playable.size)
        idle = np.flatnonzero(tries == 0)
        rewards[idle[playable.ravel()[idle]]] = self.mean.min(axis=0) if len(self.mean) else 0.0
        odds = np.concatenate([self.times / tries[self.pair], np.ones(len(idle))])
        where = np.concatenate([self.pair, idle]), np.concatenate([self.after, idle // width])
        return sp.csr_array((odds, where), (playable.size, states)), rewards.reshape(states, width, -1)


def sums(groups: Ints, table: Floats, count: int) -> Floats:
    """`(count, N)`: the sum of the rows of `table` in each group."""
    return np.stack([np.bincount(groups, column, count) for column in table.T], axis=1).astype(float)


def widened(table: Floats, width: int) -> Floats:
    """With zeros for the costs that had not turned up yet."""
    return table if table.shape[1] >= width else np.pad(table, ((0, 0), (0, width - table.shape[1])))


def _columns(table: Floats, kept: Sequence[int]) -> Floats:
    return widened(table, max(kept, default=-1) + 1)[:, list(kept)]


def _largest(groups: Ints, table: Floats, count: int) -> Floats:
    """`(count, N)`: the largest of each group, and at least 0."""
    largest = np.zeros((table.shape[1], count))
    for own, column in zip(largest, table.T, strict=True):
        np.maximum.at(own, groups, column)
    return largest.T


def _stacked(parts: Sequence[Tally]) -> Tally:
    """The rows of one after another. If no reward varies, the columns that would say how take no memory."""
    width = max(part.mean.shape[1] for part in parts)
    parts = [part.columns(range(width)) for part in parts]
    if any(part.scatter.any() for part in parts):
        return Tally._make(map(np.concatenate, zip(*parts, strict=True)))
    columns = zip(*((part.pair, part.after, part.times, part.mean) for part in parts), strict=True)
    return Tally.exact(*map(np.concatenate, columns))
