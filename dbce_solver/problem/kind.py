"""The kind of equilibrium: which ways to disobey must not pay, and by how much they may.

A *swap* is to play `b` when told `a`. A *row* is a set of one agent's swaps, and asks that

    the sum over its swaps of  chance(told a) * (what playing b then gains - the agent's slack)  <=  0.

A kind sees one seat at a time. Its tables are `(..., own action, the others' choice)`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints


class Swaps(NamedTuple):
    """Those of some rows, sorted by `row`, which is a place among those rows."""

    row: Ints
    told: Ints
    played: Ints


class Reply(NamedTuple):
    """`(S, actions)`: a seat's best way to disobey.

    For each action that it is told, this has the one to play. The `regret` adds up to what that gains, and its largest
    entry is that of the worst row.
    """

    action: Ints
    regret: Floats

    @classmethod
    def obeying(cls, states: int, count: int) -> "Reply":
        return cls(np.tile(np.arange(count), (states, 1)), np.zeros((states, count)))


@dataclass(frozen=True)
class Kind(ABC):
    """Its rows, and which policies it has.

    Attributes:
        slack: one number, or `(N,)` for the agents. It is in the units of the rewards, and is not negative.
        is_independent: whether there is no mediator, so that each agent draws its own advice. See `Product`.
    """

    slack: Floats | float = 0.0
    is_independent: bool = False

    @property
    def has_slack(self) -> bool:
        return bool(np.any(self.slack))

    @property
    def hears_advice(self) -> bool:
        """Whether an agent chooses after it has heard the advice, so that each action told must pay by itself."""
        return False

    @property
    def tells_only_best_replies(self) -> bool:
        """Whether every action that is told must be a best reply. Then a dominated one is never played."""
        return self.hears_advice and not self.has_slack

    @property
    def merges_copies(self) -> bool:
        """Whether an equilibrium stays one if an agent is always told the same one of two actions that are alike."""
        return True

    @property
    def with_a_mediator(self) -> Self:
        """The same rows for all policies. Its bounds hold for independent agents too."""
        return replace(self, is_independent=False) if self.is_independent else self

    @property
    def in_turns(self) -> "Kind":
        """The plainest kind that has the same equilibria if no two agents choose at once."""
        return self.with_a_mediator

    def rescaled(self, scale: Floats) -> Self:
        """For rewards that are divided by `scale` `(N,)`."""
        return replace(self, slack=self.slack / scale)

    @abstractmethod
    def n_rows(self, count: int) -> int:
        """Of a seat with so many actions."""

    @abstractmethod
    def swaps(self, count: int, rows: Ints) -> Swaps:
        """Those that make up some of its rows. If it has any rows, each swap is in exactly one."""

    @abstractmethod
    def reply(self, odds: Floats, q: Floats, exists: Bools, slack: Floats) -> Reply:
        """In `S` states, with the actions that exist `(S, actions)` and the `slack` `(S,)` of whoever has the seat."""

    @abstractmethod
    def worst_rows(self, odds: Floats, q: Floats, slack: float) -> tuple[Ints, Floats]:
        """In one state: a few rows to add to a linear program, which include the worst, and their regrets."""


@dataclass(frozen=True)
class Obedient(Kind):
    """Nobody can disobey, so every policy is an equilibrium. This is the planner's."""

    def n_rows(self, count: int) -> int:
        return 0

    def swaps(self, count: int, rows: Ints) -> Swaps:
        return Swaps(rows, rows, rows)

    def reply(self, odds: Floats, q: Floats, exists: Bools, slack: Floats) -> Reply:
        return Reply.obeying(*exists.shape)

    def worst_rows(self, odds: Floats, q: Floats, slack: float) -> tuple[Ints, Floats]:
        return np.zeros(0, np.intp), np.zeros(0)
