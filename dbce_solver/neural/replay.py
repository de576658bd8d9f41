"""The steps that a learner trains on, and the scales of what they show."""

from typing import Any, NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.neural.moments import Moments
from dbce_solver.neural.rows import Inputs, Scaler
from dbce_solver.neural.steps import Steps

MOST_STEPS = 1_000_000
"""Beyond so many, the oldest steps give way."""

NEW_SURPRISE, LEAST_SURPRISE = 3.0, 0.5
"""As shares of the mean: the surprise of a step that was never drawn, and what is added to that of every step."""

WIDEST = 6
"""A number that is seldom far from its mean is scaled by its range, so that no input seen is larger than this."""


class Batch(NamedTuple):
    """Some steps, as a network takes them. See `Steps`.

    The `signals` are in units of their ranges, and are shifted so that every Q is less by one constant.

    Attributes:
        places: in the replay.
        weights: with which a mean over the batch is one over all steps, though some are drawn more often.
    """

    inputs: Inputs
    flags: Bools
    actions: Ints
    signals: Floats
    onward: Floats
    next_inputs: Inputs
    next_flags: Bools
    places: Ints
    weights: Floats


class Replay:
    """Room for so many steps, whose views have these `columns`.

    A step is drawn the more often, the more it surprised the critic last. So a rare crash is not lost among the rest.

    Attributes:
        scaler: for the views so far.
        ranges: `(K,)`: of each quantity's signal; 1 if it has always been 0.
    """

    def __init__(self, room: int, columns: Ints, quantities: int) -> None:
        self._room, self._columns = min(room, MOST_STEPS), columns
        self._views, self._signals = Moments(len(columns)), Moments(quantities)
        self._stored: dict[str, Any] = {}
        self._surprises = np.zeros(self._room)
        self.count = 0
        self.scaler = Scaler(columns, np.zeros(len(columns)), np.ones(len(columns)))
        self.ranges = np.ones(quantities)

    def add(self, steps: Steps) -> None:
        steps = steps.where(steps.is_counted)
        if not steps.size:
            return
        if not self.count:
            self._origin, self._flag_count = steps.views[0], steps.flags.shape[1]
            self._baseline = _baseline(steps)
        places = (self.count + np.arange(steps.size)) % self._room
        for name, column in self._packed(steps).items():
            if name not in self._stored:
                self._stored[name] = np.zeros((self._room, *column.shape[1:]), column.dtype)
            self._stored[name][places] = column
        self.count += steps.size
        self._surprises[places] = np.nan
        self._reweigh()
        self._rescale(steps)

    def sample(self, size: int, rng: np.random.Generator) -> Batch:
        places = self._cumulative.searchsorted(rng.random(size) * self._cumulative[-1])
        own = {name: column[places] for name, column in self._stored.items()}
        return Batch(
            inputs=self.scaler(own["views"] + self._origin),
            flags=np.unpackbits(own["flags"], axis=1, count=self._flag_count).view(bool),
            actions=own["actions"],
            signals=(own["signals"] - (1 - own["onward"]) * self._baseline) / self.ranges,
            onward=own["onward"],
            next_inputs=self.scaler(own["next_views"] + self._origin),
            next_flags=np.unpackbits(own["next_flags"], axis=1, count=self._flag_count).view(bool),
            places=places,
            weights=1 / (len(self._odds) * self._odds[places]),
        )

    def note(self, batch: Batch, surprises: Floats) -> None:
        """The sizes of the critic's errors on a batch. They count from the next `add`."""
        self._surprises[batch.places] = surprises

    def _reweigh(self) -> None:
        surprises = self._surprises[: self.count]
        known = surprises[~np.isnan(surprises)]
        mean = known.mean() if known.any() else 1.0
        odds = np.where(np.isnan(surprises), NEW_SURPRISE, surprises / mean) + LEAST_SURPRISE
        self._odds = odds / odds.sum()
        self._cumulative = self._odds.cumsum()

    def _packed(self, steps: Steps) -> dict[str, Any]:
        """Views take half the room as float32, and keep their digits if they are measured from one of them."""
        packed = {name: getattr(steps, name) for name in ("actions", "signals", "onward")}
        packed |= {name: (getattr(steps, name) - self._origin).astype(np.float32) for name in ("views", "next_views")}
        return packed | {name: np.packbits(getattr(steps, name), axis=1) for name in ("flags", "next_flags")}

    def _rescale(self, steps: Steps) -> None:
        views, signals = self._views, self._signals
        views.add(np.vstack([steps.views, steps.next_views]))
        spread = np.where(views.range > 0, np.maximum(views.deviation, views.range / WIDEST), np.inf)
        self.scaler = Scaler(self._columns, views.mean, spread)

        signals.add(steps.signals)
        if (steps.onward == 0).any():  # after the end, every step has a signal of 0
            signals.add(np.zeros((1, len(self.ranges))))
        self.ranges = np.where(signals.range > 0, signals.range, np.where(signals.most != 0, np.abs(signals.most), 1))


def _baseline(steps: Steps) -> Floats:
    """`(K,)`: the constant Q that fits these steps. Measured from it, rewards that are all large keep their digits."""
    is_discounted = (steps.onward < 1).all(axis=0)
    return np.asarray(
        steps.signals.mean(axis=0) * is_discounted / np.where(is_discounted, 1 - steps.onward.mean(axis=0), 1)
    )
