"""How many steps each round of sampling takes, and for how long."""

import math

import numpy as np

from dbce_solver.core.clock import Clock
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.samplers import Batches, Walks

FIRST_STEPS, FEWEST_TRIES, AMPLE_TRIES = 25_000, 3, 200
"""The first round's steps; its fewest for each pair; and its most, if they are taken one by one and none is random."""

PATIENCE = 250_000
"""The steps after which an agent whose rewards still look alike is taken to be indifferent."""

SEARCH_AT = 25_000_000
"""Where steps are free, the full search waits for so many: noise can hide the best equilibrium from it."""

TRIAL, FIRST_TRIAL = 0.2, 2000
"""The largest share of the steps that is kept for the trial, and the steps that it starts with."""

CERTAIN_TRIAL = 20_000
"""The trial of an env that has shown nothing random. It all but surely finds an outcome of 1 in 2,000 steps of play."""

# Shares of the time limit, by which each part must be over.
FIRST_BY, STEPS_BY, SEARCH_BY, TRIAL_BY = 0.25, 0.5, 0.7, 0.85


def default_steps(sampler: Batches | Walks) -> int:
    return max(sampler.budget, 2 * FEWEST_TRIES * sampler.pairs)


class Budget:
    """The steps and the time that a run may spend. `cap` is the user's own limit on the steps.

    Attributes:
        total: the most steps.
        dear: whether steps are capped or slow. If not, more of them are better than any margin.
        search_at: the steps by which the full search is due.
        trial: the steps that a trial is expected to need.
        hurried: whether the time limit has cut something short.
    """

    def __init__(self, sampler: Batches | Walks, cap: int | None, clock: Clock) -> None:
        self._sampler, self._cap, self._clock = sampler, cap, clock
        self.total = cap or default_steps(sampler)
        self.dear = cap is not None or isinstance(sampler, Walks)
        self.search_at = self.total // 4 if self.dear else SEARCH_AT
        self.trial, self.hurried = math.inf, False
        # Whoever raises the cap may have a rare event in mind. Batches cost nothing, and other steps may reveal one.
        self._least = cap // 10 if cap and (isinstance(sampler, Batches) or sampler.in_doubt) else 0
        self._patience = max(PATIENCE, self._least)

    def until(self, share: float) -> float:
        """The seconds until this share of the time limit has passed."""
        return share * self._clock.limit - self._clock.elapsed()

    def is_past(self, share: float) -> bool:
        self.hurried |= (past := self.until(share) <= 0)
        return past

    def room(self, seen: Experience) -> int:
        """The steps that are left, less those that are kept for the trial."""
        kept = min(TRIAL * self.total, self.trial if seen.is_learned and seen.tally.is_random else FIRST_TRIAL)
        return self.total - int(kept) * self._sampler.in_doubt - self._sampler.steps

    def first_trial(self, seen: Experience) -> int:
        """The steps that a trial starts with. With no noise to measure, they are a search for a rare outcome."""
        return FIRST_TRIAL if seen.tally.is_random else max(CERTAIN_TRIAL, self._least)

    def is_spent(self, seen: Experience) -> bool:
        """Whether too little is left for another round and its trial."""
        return self.room(seen) <= self._sampler.steps / 20 or self.is_past(STEPS_BY)

    def has_waited(self, seen: Experience) -> bool:
        """Whether an agent whose rewards look alike has had its chance to show a difference."""
        return self._sampler.steps >= self._patience or self.room(seen) <= 0

    def lacking(self, seen: Experience) -> int:
        """The steps to take before it is worth solving."""
        steps, pairs, one_by_one = self._sampler.steps, self._sampler.pairs, isinstance(self._sampler, Walks)
        first = min(FIRST_STEPS, AMPLE_TRIES * pairs) if one_by_one and not seen.tally.is_random else FIRST_STEPS
        first = max(first, FEWEST_TRIES * pairs, self._least, self._patience * bool(steps and seen.indifferent.any()))
        short = 0 if steps >= first or (steps and self.is_past(FIRST_BY)) else first - steps
        if one_by_one:  # the next steps may show a difference, or that there is nothing to see
            short = min(short, max(steps, FIRST_STEPS))
        return short if seen.is_sufficient else max(short, steps // 2, 1)

    def before_search(self) -> int:
        """The free steps of the next round, if the full search is still to come."""
        steps = self._sampler.steps
        return (self._patience if steps < self._patience else self.search_at) - steps

    def more(self, seen: Experience, shortfall: float) -> int:
        """The steps of the next round. Dear ones come in small rounds, each of which aims them anew."""
        steps, room = self._sampler.steps, self.room(seen)
        more = math.ceil(steps * np.clip(1.3 * shortfall - 1, *((0.4, 0.8) if self.dear else (1, 19))))
        if self.dear:
            return more if room - more > more / 3 else room
        return min(more, self._patience - steps) if steps < self._patience else more

    def is_hopeless(self, shortfall: float) -> bool:
        """Whether a quarter of a default budget of dear steps shows that ten times all of it would not do."""
        steps = self._sampler.steps
        return self.dear and self._cap is None and steps >= self.total / 4 and steps * shortfall > 10 * self.total
