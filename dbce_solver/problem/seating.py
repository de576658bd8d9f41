"""Who can play what, in each state.

A joint action has a part for each *seat*. In a game as given, agent `i` has seat `i`. The search may seat the agents
anew in each state, so that a game of turns has as many joint actions as its mover has actions.
"""

import operator
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbce_envs.model.checks import Bools, Floats, Ints


class Seating:
    """The joint actions that are `allowed` `(S, A)`, seat by seat.

    Attributes:
        counts: each seat's number of actions.
        seats: `(S, N)`: the agent in each seat.
    """

    def __init__(self, counts: tuple[int, ...], allowed: Bools, seats: Ints | None = None) -> None:
        self.counts, self.allowed, self.is_reseated = counts, allowed, seats is not None
        self.seats = np.broadcast_to(np.arange(len(counts)), (len(allowed), len(counts))) if seats is None else seats
        self._before = list(accumulate(counts, operator.mul, initial=1))  # the choices of the seats before each

    def seated(self, table: NDArray[Any]) -> NDArray[Any]:
        """`table` `(S, ..., N)` by agent, as one by seat."""
        return _reordered(table, self.seats) if self.is_reseated else table

    def by_agent(self, table: NDArray[Any]) -> NDArray[Any]:
        """`table` `(S, ..., N)` by seat, as one by agent."""
        return _reordered(table, np.argsort(self.seats)) if self.is_reseated else table

    def grid(self, table: NDArray[Any], seat: int) -> NDArray[Any]:
        """A view `(S, choices of earlier seats, own action, choices of later seats)` of `table` `(S, A)`."""
        return table.reshape(len(table), self._before[seat], self.counts[seat], -1)

    def matrix(self, table: NDArray[Any], seat: int) -> NDArray[Any]:
        """`table` `(S, A)` as `(S, own action, the others' choice)`."""
        return self.grid(table, seat).swapaxes(1, 2).reshape(len(table), self.counts[seat], -1)

    def joint_actions(self, seat: int) -> Ints:
        """`(own action, the others' choice)`: the joint action that they make."""
        return np.asarray(self.matrix(np.arange(self.allowed.shape[1])[None], seat)[0])

    def having(self, pairs: Bools, seat: int) -> Bools:
        """`(S, actions)`: the seat's actions that are part of some of these `pairs` `(S, A)`."""
        return np.asarray(self.grid(pairs, seat).any(axis=(1, 3)))

    @cached_property
    def exists(self) -> list[Bools]:
        """For each seat, `(S, actions)`: which of its actions exist."""
        return [self.having(self.allowed, seat) for seat in range(len(self.counts))]

    @cached_property
    def takes_turns(self) -> bool:
        """Whether no state has two seats with a choice."""
        return bool(np.sum([own.sum(axis=1) > 1 for own in self.exists], axis=0).max() <= 1)

    def disobeyed(self, policy: Floats, actions: Ints, seat: int) -> Floats:
        """What is played when the seat answers each recommendation with its entry of `actions` `(S, actions)`."""
        state, joint = np.nonzero(policy > 0)
        stride = policy.shape[1] // self._before[seat + 1]
        told = joint // stride % self.counts[seat]
        pairs = state * policy.shape[1] + joint + (actions[state, told] - told) * stride
        return np.bincount(pairs, policy[state, joint], policy.size).astype(float).reshape(policy.shape)


def _reordered(table: NDArray[Any], order: Ints) -> NDArray[Any]:
    return np.take_along_axis(table, order.reshape(len(table), *[1] * (table.ndim - 2), -1), axis=-1)
