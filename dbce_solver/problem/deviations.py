"""The ways to disobey a recommendation, and what each gains.

A *row* is an agent `i`, the action `a` that it is told and the action `b` that it plays instead. The row has an
*entry* for each choice `c` of the others, with

    gain(s, entry) = Q_i(s, b, c) - Q_i(s, a, c),
    regret(s, row) = sum over the row's entries of policy(s, a, c) * gain(s, entry).

A joint action has a part for each *seat*. In a game as given, agent `i` has seat `i`. The search may seat the agents
anew in each state, so that a game of turns has as many joint actions as its mover has actions.
"""

import operator
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.runtime.clock import time_left

CHUNK = 2_000_000
"""The most numbers in a table that has several for each state-action pair. Larger ones are made a part at a time."""

CROWDED = 100_000
"""With more pairs of an action told and one played, it pays to look at a state alone and leave some of them out."""

PASSES = 4
"""The search for dominated actions makes so many comparisons for each action, which keeps its work linear."""


class Entries(NamedTuple):
    """The `K` rows and `E` entries of a state, sorted by row."""

    row_seat: Ints  # (K,)
    starts: Ints  # (K,): each row's first entry
    row: Ints  # (E,)
    told: Ints  # (E,): the joint action recommended
    played: Ints  # (E,): the one that results


class Reply(NamedTuple):
    """`(S, actions)`: for each action that a seat is told, the best one to play and the regret of that row."""

    action: Ints
    regret: Floats


class Deviations:
    """Who can play what, in each state.

    Attributes:
        counts: each seat's number of actions.
        seats: `(S, N)`: the agent in each seat.
        size: the number of entries in a state.
        choosing: the seats with several actions.
    """

    def __init__(self, counts: tuple[int, ...], allowed: Bools, seats: Ints | None = None) -> None:
        self.counts, self.allowed, self._reseated = counts, allowed, seats is not None
        self.seats = np.broadcast_to(np.arange(len(counts)), (len(allowed), len(counts))) if seats is None else seats
        self.size = allowed.shape[1] * sum(count - 1 for count in counts)
        self.choosing = [seat for seat, count in enumerate(counts) if count > 1]
        self._before = list(accumulate(counts, operator.mul, initial=1))  # the choices of the seats before each

    def seated(self, table: NDArray[Any]) -> NDArray[Any]:
        """`table` `(S, ..., N)` by agent, as one by seat."""
        return self._reordered(table, self.seats) if self._reseated else table

    def by_agent(self, table: NDArray[Any]) -> NDArray[Any]:
        """`table` `(S, ..., N)` by seat, as one by agent."""
        return self._reordered(table, np.argsort(self.seats)) if self._reseated else table

    def _reordered(self, table: NDArray[Any], order: Ints) -> NDArray[Any]:
        return np.take_along_axis(table, order.reshape(len(table), *[1] * (table.ndim - 2), -1), axis=-1)

    def grid(self, table: NDArray[Any], seat: int) -> NDArray[Any]:
        """A view `(S, choices of earlier seats, own action, choices of later seats)` of `table` `(S, A)`."""
        return table.reshape(len(table), self._before[seat], self.counts[seat], -1)

    def matrix(self, table: NDArray[Any], seat: int) -> NDArray[Any]:
        """`table` `(S, A)` as `(S, own action, the others' choice)`."""
        return self.grid(table, seat).swapaxes(1, 2).reshape(len(table), self.counts[seat], -1)

    def having(self, pairs: Bools, seat: int) -> Bools:
        """`(S, actions)`: the seat's actions that are part of some of these `pairs` `(S, A)`."""
        return np.asarray(self.grid(pairs, seat).any(axis=(1, 3)))

    @cached_property
    def exists(self) -> list[Bools]:
        """For each seat, `(S, actions)`: which of its actions exist."""
        return [self.having(self.allowed, seat) for seat in range(len(self.counts))]

    @cached_property
    def movers(self) -> Bools:
        """`(S, N)`: the seats that have a choice."""
        return np.stack([exists.sum(axis=1) > 1 for exists in self.exists], axis=1)

    def reply(self, policy: Floats, q: Floats, seat: int) -> Reply:
        """From the seat's own `q` `(S, A)`. Only the actions that it is ever told cost work."""
        count = self.counts[seat]
        reply = Reply(np.tile(np.arange(count), (len(policy), 1)), np.zeros((len(policy), count)))
        if count == 1:
            return reply
        odds, q, absent = self.matrix(policy, seat), self.matrix(q, seat), ~self.exists[seat]
        if odds.shape[2] == 1:
            offers = np.where(absent, -np.inf, q[..., 0])
            regret = odds[..., 0] * (offers.max(axis=1, keepdims=True) - q[..., 0])
            return Reply(np.where(regret > 0, offers.argmax(axis=1)[:, None], reply.action), regret)
        used = np.asarray(odds.any(axis=2))
        widths = used.sum(axis=1)
        crowded = widths > max(1, CROWDED // count)
        for state in np.flatnonzero(crowded):
            exists = self.exists[seat][state]
            reply.action[state], reply.regret[state] = _reply_among_many(odds[state], q[state], exists)
        for group in (np.flatnonzero(widths == 1), np.flatnonzero((widths > 1) & ~crowded)):
            width = int(widths[group].max(initial=1))
            for states in chunks(group, count * max(width, odds.shape[2])):
                rows, told = states[:, None], np.argsort(~used[states], axis=1, kind="stable")[:, :width]
                worth = odds[rows, told] @ q[states].swapaxes(1, 2)  # (state, told, played)
                worth -= np.take_along_axis(worth, told[..., None], axis=2)
                np.copyto(worth, -np.inf, where=absent[states, None])
                reply.regret[rows, told] = regret = np.maximum(worth.max(axis=2), 0)
                reply.action[rows, told] = np.where(regret > 0, worth.argmax(axis=2), told)
        return reply

    def disobeyed(self, policy: Floats, actions: Ints, seat: int) -> Floats:
        """What is played when the seat answers each recommendation with its entry of `actions` `(S, actions)`."""
        state, joint = np.nonzero(policy > 0)
        stride = policy.shape[1] // self._before[seat + 1]
        told = joint // stride % self.counts[seat]
        pairs = state * policy.shape[1] + joint + (actions[state, told] - told) * stride
        return np.bincount(pairs, policy[state, joint], policy.size).astype(float).reshape(policy.shape)

    @cached_property
    def entries(self) -> Entries:
        parts = []
        for seat, count in enumerate(self.counts):
            having = self.matrix(np.arange(self.allowed.shape[1])[None], seat)[0]
            a, b = np.nonzero(~np.eye(count, dtype=bool))
            parts.append(
                (np.full(len(a), seat), np.full(len(a), having.shape[1]), having[a].ravel(), having[b].ravel())
            )
        seats, lengths, told, played = map(np.concatenate, zip(*parts, strict=True))
        return Entries(seats, np.cumsum(lengths) - lengths, np.repeat(np.arange(len(seats)), lengths), told, played)

    @cached_property
    def possible(self) -> Bools:
        """`(S, E)`: whether both joint actions of an entry exist."""
        return self.allowed[:, self.entries.told] & self.allowed[:, self.entries.played]

    def gains(self, seated_q: Floats, possible: Bools) -> Floats:
        """`(states, E)`; zero for an entry that is not `possible`."""
        row_seat, _, row, told, played = self.entries
        seat = row_seat[row]
        return np.asarray((seated_q[:, played, seat] - seated_q[:, told, seat]) * possible)

    def by_row(self, entries: Floats, how: np.ufunc = np.add) -> Floats:
        """`(states, K)`: the sum of each row's entries."""
        return how.reduceat(entries, self.entries.starts, axis=1) if self.size else entries


def _reply_among_many(odds: Floats, q: Floats, exists: Bools) -> Reply:
    """One state's reply, from tables `(own action, the others' choice)`.

    The best action depends only on the *belief* about the others that a recommendation gives. So a run of
    recommendations with one belief shares the work, and random play is a single run.
    """
    told = np.flatnonzero(odds.any(axis=1))
    beliefs = odds[told] / odds[told].max(axis=1, keepdims=True)
    is_new = np.append(True, (beliefs[1:] != beliefs[:-1]).any(axis=1))
    beliefs = beliefs[is_new]

    offered = np.flatnonzero(exists)
    offered = offered[undominated(q[offered])]
    offers = q[offered].T
    best = [(beliefs[part] @ offers).argmax(axis=1) for part in chunks(np.arange(len(beliefs)), len(offered))]
    played = offered[np.concatenate(best)][np.cumsum(is_new) - 1]

    gains = np.einsum("ac,ac->a", odds[told], q[played] - q[told])
    reply = Reply(np.arange(len(q)), np.zeros(len(q)))
    reply.action[told] = np.where(gains > 0, played, told)
    reply.regret[told] = np.maximum(gains, 0)
    return reply


def undominated(q: Floats, margin: float = 0.0) -> Ints:
    """The rows of `q` `(own action, the others' choice)`, less some that another beats everywhere by over `margin`.

    The rows of highest total take turns to strike out others. Few are left if the others have few choices.
    """
    kept, totals, comparisons = np.arange(len(q)), q.sum(axis=1), 0
    while comparisons < PASSES * len(q) and np.isfinite(totals[kept]).any():
        leader = kept[totals[kept].argmax()]
        totals[leader] = -np.inf  # it has had its turn
        comparisons += len(kept)
        kept = kept[(q[kept] >= q[leader] - margin).any(axis=1)]
    return kept


def chunks(states: Ints, numbers_each: int, most: int = CHUNK) -> Iterator[Ints]:
    """`states`, in parts that take at most so many numbers. The deadline is checked before each."""
    step = max(1, most // max(numbers_each, 1))
    for first in range(0, len(states), step):
        time_left()
        yield states[first : first + step]
