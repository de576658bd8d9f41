"""How many steps each round of learning takes, and for how long."""

import math
from dataclasses import dataclass

from dbce_solver.runtime.clock import Clock
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.samplers import Batches, Sampler

BATCHED_STEPS, SINGLE_STEPS = 10**14, 10**6
"""The default caps, for steps that come in batches and for those that are taken one by one."""

FIRST_STEPS, FEWEST_TRIES = 25_000, 3
"""The steps of the first round, and its fewest for each pair."""

AMPLE_TRIES, SURVEY_STEPS = 5000, 62_500
"""An env that no table vouches for has each pair tried so often, to bring out rare outcomes, within so many steps."""

LONG_WAIT = 250_000
"""The steps after which an agent whose rewards look alike is taken to be indifferent, and a rare state to be rare."""

SEARCH_AT = 25_000_000
"""Where steps come in batches, the full search waits for so many, since noise can hide the best equilibrium from it."""

FREE_GROWTH = 10
"""Each round multiplies the steps by this if they are free, and otherwise doubles them."""

LEAST_ROUND = 0.05
"""A round that adds a smaller share of the steps so far would tell nothing new."""

TRIAL_SHARE, TRIAL_STEPS = 0.2, 20_000
"""The largest share of the steps that a trial may take, and the steps that it starts with."""

# Shares of the time limit, by which each part must be over.
SURVEY_BY, STEPS_BY, SEARCH_BY, TRIAL_BY = 0.25, 0.5, 0.7, 0.85


@dataclass(frozen=True)
class Quota:
    """The steps and the time that a run may spend.

    Attributes:
        total: the most steps.
        is_given: whether that is the user's own cap.
    """

    sampler: Sampler
    total: int
    is_given: bool
    clock: Clock

    @classmethod
    def of(cls, sampler: Sampler, cap: int | None, clock: Clock, default: int = SINGLE_STEPS) -> "Quota":
        return cls(sampler, cap or max(default, 2 * FEWEST_TRIES * sampler.pairs), cap is not None, clock)

    @property
    def is_free(self) -> bool:
        """Whether steps are neither slow nor capped. Then more of them are better than any care in using them."""
        return isinstance(self.sampler, Batches) and not self.is_given

    @property
    def search_at(self) -> int:
        """The steps at which the full search is due. Batches take no time, so it waits for all that a cap allows."""
        return min(SEARCH_AT, self.total) if isinstance(self.sampler, Batches) else 0

    @property
    def has_waited(self) -> bool:
        """Whether rare states have had their chance to be tried often."""
        return self.sampler.steps >= max(LONG_WAIT, self.total // 4)

    @property
    def trial_steps(self) -> int:
        """The most that a trial may take now."""
        return min(self.total - self.sampler.steps, math.ceil(TRIAL_SHARE * self.total))

    def until(self, share: float) -> float:
        """The seconds until this share of the time limit has passed."""
        return share * self.clock.limit - self.clock.elapsed()

    def room(self, seen: Experience) -> int:
        """The steps that are left, less those that are kept for a trial."""
        kept = int(TRIAL_SHARE * self.total) if self.sampler.in_doubt else 0
        if not (seen.is_learned and seen.is_random):
            kept = min(kept, TRIAL_STEPS)
        return self.total - kept - self.sampler.steps

    def is_spent(self, seen: Experience) -> bool:
        """Whether too few steps are left for another round to tell anything new."""
        return self.room(seen) <= LEAST_ROUND * self.sampler.steps

    def next_round(self, seen: Experience) -> int:
        """The steps that a round adds."""
        steps, room = self.sampler.steps, self.room(seen)
        more = (FREE_GROWTH - 1) * steps if self.is_free else steps
        if steps < self.search_at:
            return min(more, self.search_at - steps)
        leaves_a_round = room - more > more / 3  # else this round takes the rest too
        return more if leaves_a_round else room

    def steps_to_survey(self, seen: Experience) -> int:
        """The steps that a search for rare outcomes still wants."""
        steps, pairs = self.sampler.steps, self.sampler.pairs
        survey = 0
        if self.sampler.in_doubt and seen.fewest < AMPLE_TRIES:
            most = self.sampler.shorter_steps + SURVEY_STEPS  # shorter episodes did not survey the late states
            survey = min(most, steps + max(pairs * (AMPLE_TRIES - seen.fewest), steps // 10))
        patience = LONG_WAIT if seen.indifferent.any() else 0
        more = max(FIRST_STEPS, FEWEST_TRIES * pairs, survey, self._share_of_the_cap(seen), patience) - steps
        if not isinstance(self.sampler, Batches):  # the next steps may show new pairs, or that rewards do differ
            more = min(more, max(steps, FIRST_STEPS))
        return min(more, self.room(seen))

    def steps_to_suffice(self, seen: Experience) -> int:
        """The steps to take, however slow they are, before it is worth solving."""
        return 0 if seen.is_sufficient else min(self.sampler.steps // 2 + 1, self.room(seen))

    def _share_of_the_cap(self, seen: Experience) -> int:
        """Whoever gives a cap may have a rare event in mind, or want a learned game to be solved with less noise."""
        if not self.is_given:
            return 0
        if seen.is_learned and seen.is_random:
            return max(LONG_WAIT, self.total // 10)
        is_vouched_for = not (self.sampler.in_doubt or isinstance(self.sampler, Batches))  # by harmless wrappers
        return 0 if is_vouched_for else self.total // 10
