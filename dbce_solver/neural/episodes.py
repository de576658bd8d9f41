"""What whole episodes show of the quantities, and 95% intervals for those.

An interval is Gaffke's: the Bayesian bootstrap of the episodes, with one more, imaginary episode, a *stray*. For the
upper end the stray is as high as an episode can be, and for the lower end as low. For a chance, that is the interval of
Clopper and Pearson. What an episode can be is judged from all the steps of the run, the exploring ones too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.neural.moments import Moments
from dbce_solver.neural.question import Question
from dbce_solver.neural.rows import by_agent
from dbce_solver.neural.steps import Steps
from dbce_solver.runtime.chunks import chunks

DRAWS = 4000


class Episodes(NamedTuple):
    """`E` whole episodes.

    Attributes:
        totals: `(E, K)`, of the steps that were played.
        lengths: `(E, K)`: the number of those steps, with each quantity's discount.
        unplayed: `(E, K)`: the discount of what would have followed a cut. It is 0 if the game ended.
        late: `(E, K)`: the mean signal in the later half.
        moves: `(1, flags)`: how often each action of each agent was taken, in them all. Joined ones have more rows.
    """

    totals: Floats
    lengths: Floats
    unplayed: Floats
    late: Floats
    is_cut: Bools
    moves: Ints

    @classmethod
    def of(cls, steps: Steps, counts: Sequence[int]) -> "Episodes":
        lasts = np.flatnonzero(steps.is_last)
        firsts = np.append(0, lasts[:-1] + 1)
        sizes = np.add.reduceat(1 * steps.is_counted, firsts)
        is_late = steps.is_counted & (np.arange(steps.size) >= np.repeat(firsts + sizes // 2, lasts + 1 - firsts))
        seats = zip(steps.actions.T, by_agent(steps.flags, counts), counts, strict=True)
        moves = [np.bincount(actions[flags.any(axis=1)], minlength=count) for actions, flags, count in seats]
        return cls(
            totals=np.add.reduceat(steps.weights * steps.signals, firsts),
            lengths=np.add.reduceat(steps.weights, firsts),
            unplayed=steps.next_weights[lasts],
            late=np.add.reduceat(steps.signals * is_late[:, None], firsts) / (sizes - sizes // 2)[:, None],
            is_cut=steps.is_cut[lasts],
            moves=np.concatenate(moves)[None],
        )

    @classmethod
    def joined(cls, parts: Sequence["Episodes"]) -> "Episodes":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def steps_unplayed(self, question: Question) -> Floats:
        """`(E, K)`: the discounted steps after a cut, if play never ends. Those with no discount cannot be guessed."""
        is_discounted = question.discounts < 1
        return np.asarray(self.unplayed * is_discounted / np.where(is_discounted, 1 - question.discounts, 1))

    def completed(self, question: Question) -> Floats:
        """`(E, K)`: the totals, if play after a cut is like that in the later halves of the episodes that were cut."""
        if not self.is_cut.any():
            return self.totals
        return np.asarray(self.totals + self.steps_unplayed(question) * self.late[self.is_cut].mean(axis=0))

    def divisors(self, question: Question) -> Floats:
        """`(E, K)`: a quantity is the sum of its totals over the sum of these."""
        return np.where(question.is_per_step, self.lengths, 1.0)

    def estimate(self, question: Question) -> Floats:
        """`(K,)`."""
        return np.asarray(self.completed(question).sum(axis=0) / self.divisors(question).sum(axis=0))


class Extremes:
    """How low and how high the quantities can be, as far as any step of a run shows."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._steps, self._last_steps, self._counted, self._ended = (
            Moments(len(question.quantities)) for _ in range(4)
        )
        self._log_sizes = [Moments(1) for _ in question.agents]

    def add(self, steps: Steps) -> None:
        ends = steps.is_last & ~steps.is_cut
        self._steps.add(steps.signals[~ends])
        self._counted.add(steps.signals[steps.is_counted])
        self._last_steps.add(steps.signals[ends])
        self._ended.add(steps.totals[ends])
        for sizes, rewards in zip(self._log_sizes, steps.signals[steps.is_counted].T, strict=False):
            sizes.add(np.log(np.abs(rewards[rewards != 0]))[:, None])

    @property
    def lopsidedness(self) -> Floats:
        """`(N,)`: the range of each agent's rewards, over the geometric mean of those that are not 0."""
        usual = np.exp([sizes.mean[0] for sizes in self._log_sizes])
        return np.asarray(np.ptp(self._of_any_step, axis=0)[: len(usual)] / usual)

    @property
    def has_prizes_at_cuts(self) -> bool:
        """Whether a step that was left out paid something far beyond what those that count have paid."""
        counted, agents = self._counted, len(self._question.agents)
        least, most = np.minimum(counted.least, 0), np.maximum(counted.most, 0)
        beyond = np.maximum(least - self._of_any_step[0], self._of_any_step[1] - most)
        return bool((beyond > most - least)[:agents].any())

    @property
    def is_unseen(self) -> Bools:
        """`(K,)`: whether a quantity has been 0 on every step."""
        return np.asarray(~self._of_any_step.any(axis=0))

    def of_play(self, goes_on: bool) -> Floats:
        """`(2, K)`: of the total from some state on; for a quantity per step, of one step.

        If play always ends, those are the episodes' own. If it `goes_on`, any step may be repeated for ever.
        A label or a cost that never turned up is given room for a weight of 1.
        """
        question, any_step = self._question, self._of_any_step
        any_step[1, len(question.agents) :] += self.is_unseen[len(question.agents) :]
        low, high = np.minimum(self._ended.least, any_step[0]), np.maximum(self._ended.most, any_step[1])
        if goes_on:
            for_ever = np.array([self._steps.least, np.where(self.is_unseen, any_step[1], self._steps.most)])
            with np.errstate(divide="ignore", invalid="ignore"):
                for_ever = np.where(for_ever == 0, 0.0, for_ever / (1 - question.discounts))
            if self._ended.count:
                low, high = np.minimum(low, for_ever[0]), np.maximum(high, for_ever[1])
            else:  # with no discount, a total that every step raises is at least 0, and the other way round
                low, high = np.where(for_ever == [[math.inf], [-math.inf]], 0.0, for_ever)
        bounds = np.where(question.is_per_step, any_step, [low, high])
        return np.where(question.is_first, [[0.0], [1.0]], bounds)

    def clipped(self, x: Floats) -> Floats:
        """Estimates of the quantities, of which none is negative if no step has been."""
        return np.where(self._of_any_step[0] >= 0, np.maximum(x, 0), x)

    @property
    def _of_any_step(self) -> Floats:
        least = np.minimum(self._steps.least, self._last_steps.least)
        return np.array([least, np.maximum(self._steps.most, self._last_steps.most)])


class Sample(NamedTuple):
    """Independent draws of some figures, each of which is a sum of totals over a sum of `divisors` `(E, K)`.

    Attributes:
        totals: `(2, E, K)`: the least and the most that each can be, since an episode may have been cut.
        strays: `(2, K)`: the least and the most that any episode can have, for each unit of its divisor.
    """

    totals: Floats
    divisors: Floats
    strays: Floats

    @classmethod
    def of(cls, episodes: Episodes, question: Question, strays: Floats) -> "Sample":
        """After a cut, play may be at either extreme, or the game may end, though no episode was long enough to.

        For a mean over the steps, an episode that was cut counts either as it was played, or by its later half.
        """
        unplayed = episodes.unplayed * ~question.is_per_step
        ahead = np.array([np.minimum(strays[0], 0), np.maximum(strays[1], 0)])
        rest = np.where(unplayed > 0, ahead[:, None], 0.0) * unplayed
        settled = np.where(
            episodes.is_cut[:, None] & question.is_per_step, episodes.late * episodes.lengths, episodes.totals
        )
        return cls(np.sort([episodes.totals, settled], axis=0) + rest, episodes.divisors(question), strays)

    def less(self, other: "Sample") -> "Sample":
        """The difference, episode by episode, for figures that are not per step."""
        return Sample(self.totals - other.totals[::-1], self.divisors, self.strays - other.strays[::-1])

    def draws(self, rng: np.random.Generator) -> Floats:
        """`(2, DRAWS, K)`: the bootstrap's figures for the lower end, and for the upper."""
        is_bounded = np.isfinite(self.strays) & np.isfinite(self.totals).all(axis=1)
        totals, longest = np.where(is_bounded[:, None], self.totals, 0.0), self.divisors.max(axis=0)
        totals = np.concatenate([totals, (np.where(is_bounded, self.strays, 0.0) * longest)[:, None]], axis=1)
        divisors, found = np.vstack([self.divisors, longest]), []
        for part in chunks(np.arange(DRAWS), len(divisors)):
            weights = rng.exponential(size=(len(part), len(divisors)))
            found.append(weights @ totals / (weights @ divisors))
        return np.where(is_bounded[:, None], np.concatenate(found, axis=1), [[[-math.inf]], [[math.inf]]])


def intervals(draws: Floats, together: int = 1) -> Floats:
    """`(2, K)`: 95% intervals, of which any so many hold `together` with that chance."""
    place = int(DRAWS * 0.025 / max(together, 1))
    ordered = np.sort(draws, axis=1)
    return np.array([ordered[0, max(place - 1, 0)], ordered[1, -max(place, 1)]])
