"""The tables from which Q follows by a linear solve: a game's own, or those that rollouts showed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.problem.correlated import Correlated
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.kind import Kind
from dbce_solver.tolerances import ROUNDING

OUTLYING = 100.0
"""Rewards that lie this many times further out than all the others are *outliers*, such as the penalty of a crash."""


class Units(NamedTuple):
    """An agent's reward is `offset + scale * ` its rescaled reward."""

    offset: Floats
    scale: Floats

    @classmethod
    def of(cls, rewards: Floats, outliers: bool = False, shift: bool = True) -> "Units":
        """The units in which `rewards` `(n, N)` have a range of 1, with or without their `outliers`."""
        if not shift:
            rewards = np.vstack([rewards, np.zeros(rewards.shape[1])])
        offset = nearest(rewards)
        columns = centred(rewards, offset).T
        scale = np.array([np.ptp(column if outliers else _ordinary(column)) for column in columns])
        return cls(offset, np.where(scale > 0, scale, scale.max() or 1.0))

    def rescaled(self, table: Floats, steps: float = 1.0) -> Floats:
        """Rewards `(..., N)`, or sums of rewards over so many `steps`."""
        table = centred(table, steps * self.offset)
        table /= self.scale
        return table


@dataclass(frozen=True)
class Model:
    """`rewards` are `(S, A, N)`, in `units`."""

    dynamics: Dynamics
    rewards: Floats
    deviations: Deviations
    units: Units

    @classmethod
    def from_tables(
        cls, dynamics: Dynamics, rewards: Floats, action_counts: tuple[int, ...], kind: Kind | None = None
    ) -> "Model":
        """A model in the game's own units."""
        same = Units(np.zeros(len(action_counts)), np.ones(len(action_counts)))
        return cls(dynamics, rewards, Deviations(kind or Correlated(), action_counts, dynamics.allowed), same)

    @classmethod
    def of(cls, game: MarkovGame, kind: Kind | None = None) -> "Model":
        """By default its equilibria are the correlated ones."""
        return cls.from_tables(Dynamics.of(game), game.rewards, game.action_counts, kind)

    @property
    def kind(self) -> Kind:
        return self.deviations.kind

    @cached_property
    def has_fixed_gains(self) -> bool:
        """Whether what a deviation gains is the same under every policy, since no action bears on the future."""
        onward = self.dynamics.ahead(np.random.default_rng(0).random(self.dynamics.n_states))
        return not np.ptp(onward, axis=1).any()

    @property
    def deciders(self) -> Ints:
        """The agents that can disobey somewhere. With no discount, one in a terminal state is none."""
        is_live = (self.dynamics.ending < 1) | (self.dynamics.discount < 1)
        return np.unique(self.deviations.seats[self.deviations.movers & is_live[:, None]])

    def rescaled(self, outliers: bool = False) -> "Model":
        """The same game with each agent's rewards in a range of 1, which is what the search's steps are sized for."""
        old = self.units
        new = Units.of(self.rewards[self.dynamics.allowed], outliers, shift=not self.dynamics.has_ends)
        units = Units(old.offset + old.scale * new.offset, old.scale * new.scale)
        deviations = self.deviations.of_kind(self.kind.rescaled(new.scale))
        return Model(self.dynamics, new.rescaled(self.rewards), deviations, units)

    def of_kind(self, kind: Kind) -> "Model":
        return replace(self, deviations=self.deviations.of_kind(kind))


def nearest(rewards: Floats, level: Floats | float = 0.0) -> Floats:
    """`(N,)`: each agent's reward nearest to a level, of `(n, N)`. Taking off that nearest 0 at most doubles any."""
    levels = np.broadcast_to(level, rewards.shape[1])
    return np.array([column[np.abs(column - own).argmin()] for column, own in zip(rewards.T, levels, strict=True)])


def centred(rewards: Floats, centre: Floats) -> Floats:
    """`rewards - centre`, and 0 where they differ by rounding alone, which must not be stretched into an incentive."""
    differences = rewards - centre
    differences[np.abs(differences) <= 4 * np.spacing(np.abs(centre))] = 0.0
    return differences


def _ordinary(rewards: Floats) -> Floats:
    """Centred rewards without their outliers. At least a tenth are kept."""
    sizes = np.sort(np.abs(rewards))[len(rewards) // 10 :]
    below, above = sizes[:-1], sizes[1:]
    gaps = np.flatnonzero((above / OUTLYING > below) & (below > 0))
    gaps = gaps[~_is_dust(below[gaps], above[gaps])]
    return rewards[np.abs(rewards) <= sizes[gaps[0]]] if len(gaps) else rewards


def _is_dust(small: Floats, large: Floats) -> Bools:
    """Whether a reward is what a sum of larger ones leaves of 0, as `0.3 - 0.1 - 0.2` does.

    The ratio alone cannot tell that from an ordinary reward beside a ruinous one. The ordinary one is nearer to 1.
    """
    return (small < ROUNDING * large) & (np.log(small) < -np.log(large))
