"""The settings of the networks, and how a run's steps are shared out."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import positive_number, whole_number
from dbce_solver.runtime.clock import time_left

ROUNDS, FEWEST_ROUNDS = 200, 20
"""Learning alternates so many times between playing and updating, unless that makes a round too short or too long."""

FEWEST_UPDATES_IN_A_ROUND, MOST_STEPS_IN_A_ROUND = 10, 4096

WARMING = 0.05
"""The share of learning in which only the critic learns. By its end, the env must have reported the costs asked for."""

EPISODES_IN_A_LANE = 20
"""Fewer envs are played side by side if each would else get through fewer episodes, and learning hear of them late."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How the networks are trained. The defaults need no tuning for an env's units.

    Attributes:
        strictness: how much `solve` minds a regret, beside the error. If `assess` finds a gain that is too large, try
            10. If the networks are not exact, the error then rises by more than it need.
        width: of each of a network's two hidden layers.
        updates: the steps of gradient descent for each network. By default 20 times the square root of the env steps
            that it learns from.
        batch_size: the env steps in each update.
        learning_rate: AdamW's, at first. It falls to 0.
        envs: the most copies of the env that are played side by side.
    """

    strictness: float = 1.0
    width: int = 128
    updates: int | None = None
    batch_size: int = 256
    learning_rate: float = 1e-3
    envs: int = 32

    def __post_init__(self) -> None:
        for name in ("width", "batch_size", "envs", *["updates"] * (self.updates is not None)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        for name in ("strictness", "learning_rate"):
            object.__setattr__(self, name, positive_number(name, getattr(self, name)))


class Round(NamedTuple):
    """So many `ticks`, which are steps in each lane, and then so many updates.

    Attributes:
        done: the share of learning that came before it.
        is_hurried: whether that is more than the share of the steps, for want of time.
    """

    ticks: int
    n_updates: int
    done: float
    learning_rate: float
    is_first: bool
    is_hurried: bool

    @property
    def is_warm(self) -> bool:
        return self.done >= WARMING

    def updates(self) -> Iterator[int]:
        for update in range(self.n_updates):
            time_left()
            yield update


@dataclass(frozen=True)
class Schedule:
    """That of one learner, which has so many `steps` in episodes of up to `horizon`, and so many `seconds`."""

    settings: Settings
    steps: int
    horizon: int
    most_lanes: int
    seconds: float

    @property
    def lanes(self) -> int:
        return int(np.clip(self.steps // (EPISODES_IN_A_LANE * self.horizon), 1, self.most_lanes))

    def rounds(self) -> Iterator[Round]:
        """Once a third of the time has gone, the clock may push learning on, so that it ends settled and in time."""
        ticks, began = self.steps // self.lanes, time.monotonic()
        updates = self.settings.updates or round(20 * math.sqrt(self.steps))
        count = max(min(ROUNDS, updates // FEWEST_UPDATES_IN_A_ROUND), math.ceil(self.steps / MOST_STEPS_IN_A_ROUND))
        count = min(max(count, FEWEST_ROUNDS), ticks)
        for k in range(count):
            done = max(k / count, 1.5 * (time.monotonic() - began) / self.seconds - 0.5)
            if done >= 1:
                return
            rate = self.settings.learning_rate * (1 - done)
            yield Round(_share(ticks, k, count), _share(updates, k, count), done, rate, k == 0, done > k / count)


def _share(whole: int, place: int, parts: int) -> int:
    """One of so many nearly equal parts, which add up to the whole."""
    return whole * (place + 1) // parts - whole * place // parts
