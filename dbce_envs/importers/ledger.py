"""The counts of an env's steps, without two things that are no part of its game: its time limit and its rounding."""

from typing import NamedTuple

import numpy as np

from dbce_envs.importers.tally import Steps, Tally
from dbce_envs.model.checks import Floats

ROUNDING = 1e-11
"""How far rounding can move a reward that is the change in a long running score, as a share of that reward."""


class Ledger(NamedTuple):
    """Many envs treat the step that their time limit cuts as special, and pay nothing for it, say.

    So the steps of the greatest age are kept apart. If any was cut, that age is the limit, and these steps count only
    for a pair that has no others. Leaving out just those that were cut would favour the outcomes that end the game.

    Attributes:
        earlier, last: the counts of the younger steps, and of those that have the greatest `age`.
        is_cut: whether the env cut any of the last.
    """

    earlier: Tally
    last: Tally
    age: int = 0
    is_cut: bool = False

    @classmethod
    def empty(cls, agents: int) -> "Ledger":
        return cls(Tally.empty(agents), Tally.empty(agents))

    @property
    def steps(self) -> int:
        """All of them, whether they count or not."""
        return int(self.earlier.times.sum() + self.last.times.sum())

    @property
    def limit(self) -> int | None:
        """The age of a step that the env's time limit cuts, if one has been seen."""
        return self.age if self.is_cut else None

    def plus(self, steps: Steps) -> "Ledger":
        earlier, last, age, is_cut = self
        if steps.age.max() > age:
            earlier, last = earlier.merged(last), Tally.empty(steps.rewards.shape[1])
            age, is_cut = int(steps.age.max()), False
        newest = steps.where(steps.age == age)
        earlier, last = earlier.merged(Tally.of(steps.where(steps.age < age))), last.merged(Tally.of(newest))
        return Ledger(earlier, last, age, is_cut or bool(newest.is_cut.any()))

    def tally(self, part: "Ledger | None" = None) -> Tally:
        """The steps that count: all of them, or those in the ledger of a `part` of these steps."""
        earlier, last, age, _ = part or self
        if age == self.limit:
            last = last.where(~np.isin(last.pair, self.earlier.pair))
        return earlier.merged(last) if len(last.pair) else earlier


def without_rounding(tally: Tally) -> Tally:
    """Rewards that vary by rounding alone are made certain, and those that it cannot tell apart are made equal.

    That is for double precision. Rounding to single precision is as large as real chance can be, so it stays as noise.
    """
    most = ROUNDING * np.abs(tally.mean)
    is_rounded = (tally.scatter > 0) & (np.sqrt(tally.scatter / tally.times[:, None]) <= most)
    if not is_rounded.any():
        return tally
    reach = most * is_rounded.any(axis=0)
    mean = np.stack(list(map(_evened, tally.mean.T, reach.T)), axis=1)
    scatter, above, below = (np.where(is_rounded, 0.0, each) for each in (tally.scatter, tally.above, tally.below))
    return tally._replace(mean=mean, scatter=scatter, above=above, below=below)


def _evened(means: Floats, reach: Floats) -> Floats:
    """Each mean takes the value of the least one in its run, if that is within its `reach`."""
    order = np.argsort(means)
    ranked, reach = means[order], reach[order]
    begins_run = np.append(True, np.diff(ranked) > reach[1:])
    least = ranked[begins_run][np.cumsum(begins_run) - 1]
    evened = np.empty(len(means))
    evened[order] = np.where(ranked - least <= reach, least, ranked)
    return evened
