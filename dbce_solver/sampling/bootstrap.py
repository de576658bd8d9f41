"""A Bayesian bootstrap of a tally, which stays true where a rare outcome carries much of a mean.

The plain bootstrap weighs an outcome that came `k` times by a Gamma(k) variable. But Clopper and Pearson's upper limit
for its chance needs Gamma(k + 1). And the lower limit needs Gamma(k - 1), since the outcome is only known of because it
came once. So a pair's best outcome, and its worst, each get one step more or one less, at the toss of a coin. Either
tail is then at least half of what it should be, and a bound that is taken at 97.5% holds at 95%.
"""

from typing import NamedTuple

import numpy as np

from dbce_envs.importers.tally import Tally
from dbce_envs.model.checks import Bools, Floats, Ints


class Bootstrap(NamedTuple):
    """Draws for each kind of step in a `tally`.

    Attributes:
        is_best, is_worst: `(kinds, N)`: whether the kind holds the extreme step of its pair, for each agent.
        is_commonest: `(kinds,)`: one kind of each pair. It never loses a step, so that the pair leads somewhere.
    """

    tally: Tally
    is_best: Bools
    is_worst: Bools
    is_commonest: Bools

    @classmethod
    def plain(cls, tally: Tally) -> "Bootstrap":
        """With no step more or less, for whoever needs a standard error and no tail."""
        nowhere = np.zeros(tally.mean.shape, bool)
        return cls(tally, nowhere, nowhere, nowhere[:, 0])

    @classmethod
    def of(cls, tally: Tally, ahead: Floats) -> "Bootstrap":
        """`ahead` `(S, N)` is what it is worth to arrive in each state."""
        worth = tally.mean + ahead[tally.after]
        is_best = _is_highest(tally.pair, worth + tally.above)
        is_worst = _is_highest(tally.pair, tally.below - worth)
        return cls(tally, is_best, is_worst, _is_highest(tally.pair, tally.times[:, None])[:, 0])

    def times(self, rng: np.random.Generator) -> Ints:
        """`(kinds,)`: how often each kind counts in one draw."""
        is_extreme = (self.is_best | self.is_worst).any(axis=1)
        return self.tally.times + _tosses(is_extreme & ~self.is_commonest, rng)

    def means(self, rng: np.random.Generator) -> Floats:
        """`(kinds, N)`: a draw of each kind's mean rewards.

        A tally does not keep each reward. They are taken to lie at the highest, the lowest and the mean, in the numbers
        that give their scatter. That is exact for a prize that comes or does not, and keeps the skew of a long tail.
        """
        tally = self.tally
        varies = (tally.scatter > 0) & (tally.above > 0) & (tally.below > 0)
        times = np.broadcast_to(tally.times[:, None], varies.shape)[varies]
        scatter, above, below = tally.scatter[varies], tally.above[varies], tally.below[varies]
        at_highest = scatter / above / (above + below)
        at_lowest = scatter / below / (above + below)
        at_mean = np.maximum(times - at_highest - at_lowest, 0)

        highest, upwards = _tail(at_highest, self.is_best[varies], rng)
        lowest, downwards = _tail(at_lowest, self.is_worst[varies], rng)
        means = tally.mean.copy()
        means[varies] += (upwards * above - downwards * below) / (highest + lowest + rng.gamma(at_mean))
        return means

    def extremes(self, kinds: Ints, rng: np.random.Generator) -> Floats:
        """`(len(kinds), N)`: the highest or the lowest rewards of these kinds, at the toss of a coin."""
        tally = self.tally
        is_high = rng.random((len(kinds), tally.mean.shape[1])) < 0.5
        return np.asarray(tally.mean[kinds] + np.where(is_high, tally.above[kinds], -tally.below[kinds]))


def _tail(steps: Floats, is_extreme: Bools, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The weight of so many steps at one reward, and their pull: the same, times their distances in units of its own.

    A step that is lost moves to the mean. One that is added lies further out, by Pareto's law. So it may far exceed a
    reward that stands alone, as the next one of a heavy tail does, and hardly exceeds one that has come often.
    """
    tosses = _tosses(is_extreme, rng)
    kept = rng.gamma(np.maximum(steps - (tosses < 0), 0))
    tossed = rng.exponential(size=len(steps)) * is_extreme
    distance = (tosses > 0) * (1 + rng.pareto(np.sqrt(steps)))
    return kept + tossed, kept + tossed * distance


def _tosses(where: Bools, rng: np.random.Generator) -> Ints:
    """1 or -1 in these places, and 0 in all others."""
    tosses = np.zeros(where.shape, np.intp)
    tosses[where] = rng.choice([-1, 1], np.count_nonzero(where))
    return tosses


def _is_highest(pairs: Ints, table: Floats | Ints) -> Bools:
    """For each column of the `table`, one of each pair's rows. The `pairs` are sorted."""
    is_highest = np.zeros(table.shape, bool)
    is_last_of_its_pair = np.diff(pairs, append=-1) != 0
    for column, values in enumerate(table.T):
        is_highest[np.lexsort((values, pairs))[is_last_of_its_pair], column] = True
    return is_highest
