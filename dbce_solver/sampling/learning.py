"""Learning from steps: step, estimate, solve and test, until the steps show an equilibrium or the quota is spent.

Replaying all the steps through the TD update gives the Q of the game that they estimate, so each round solves that.
"""

from collections.abc import Iterator

import numpy as np

from dbce_solver.runtime.clock import Outcome, OutOfTime, last_of
from dbce_solver.sampling.bounds import seems_to_hold
from dbce_solver.sampling.choice import Choice, Chooser
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.quota import STEPS_BY, SURVEY_BY, Quota
from dbce_solver.sampling.trial import tested


def learn(chooser: Chooser, quota: Quota, rng: np.random.Generator) -> Outcome[Choice]:
    """A policy, with the estimate that it is for and the evidence about it."""
    with quota.clock.deadline():
        choice, stopped = last_of(_rounds(chooser, quota, rng))
    # A search may have run out of its share of the time, although the run as a whole has not.
    return Outcome(choice, choice.trace.stopped if choice is not None and stopped == "finished" else stopped)


def _rounds(chooser: Chooser, quota: Quota, rng: np.random.Generator) -> Iterator[Choice]:
    """Yields each policy as it comes, so that a run which is cut short still has one."""
    choice, steps = None, 0
    while True:
        quota.clock.remaining()
        seen = _estimate_after(steps, quota)
        is_last = quota.is_spent(seen) or quota.until(STEPS_BY) <= 0
        choice = chooser.chosen(chooser.kept(seen, choice), is_last)
        yield choice
        if choice.trace.stopped == "interrupted":
            return

        is_settled = choice.is_thorough and _is_settled(choice, quota, rng)
        if is_settled or is_last:
            untested = choice
            choice = tested(untested, chooser, quota, rng)
            yield choice
            if (is_settled and _stands(untested, choice)) or choice.hidden or quota.is_spent(choice.seen):
                return
            if quota.until(STEPS_BY) <= 0:
                raise OutOfTime
        steps = quota.next_round(choice.seen)


def _estimate_after(steps: int, quota: Quota) -> Experience:
    """Take so many steps, and then any more that it takes to try each pair often enough, however late it comes."""
    sampler, share = quota.sampler, STEPS_BY
    while True:
        if steps > 0:
            sampler.take(steps, quota.until(share))
        seen = sampler.experience()
        sampler.lengthen_episodes(seen)
        if seen.is_cut_off and not sampler.may_play_longer and quota.has_waited:
            return seen
        if (steps := quota.steps_to_survey(seen)) > 0 and quota.until(SURVEY_BY) > 0:
            share = SURVEY_BY
        elif (steps := quota.steps_to_suffice(seen)) > 0 and quota.until(STEPS_BY) > 0:
            share = STEPS_BY
        else:
            return seen


def _is_settled(choice: Choice, quota: Quota, rng: np.random.Generator) -> bool:
    """Whether the steps seem to show an equilibrium, or more of them cannot help."""
    seen = choice.seen
    if seen.is_cut_off or not seen.is_random or not choice.is_equilibrium(seen.pooled):
        return True
    if seems_to_hold(choice, rng):
        return True
    return seen.is_learned and quota.has_waited and seems_to_hold(choice, rng, from_the_start=True)


def _stands(untested: Choice, choice: Choice) -> bool:
    """Whether a policy that seemed settled has come through its test, or failed it in a way that no steps can mend."""
    if untested.seen.is_learned != choice.seen.is_learned:  # the trial showed that the env does not play its table
        return False
    if choice.overshoot > 0 and untested.could_give_way:  # a lower error may keep the whole interval under the cap
        return False
    if choice.evidence is None:  # the table holds, unless the trial was the first to show any chance
        return untested.seen.is_random == choice.seen.is_random
    if choice.evidence.doubt is None:
        return True
    if untested.seen.is_sufficient and not choice.seen.is_sufficient:  # the trial found states that need their tries
        return False
    return not _more_steps_could_help(untested, choice)


def _more_steps_could_help(untested: Choice, choice: Choice) -> bool:
    """To show that the policy is an equilibrium, now that its test has left that in doubt."""
    if choice.seen.bonus is not None:  # it was chosen for other rewards than those it is judged by
        return False
    if choice.seen.indifferent.any() or choice.seen.is_endless or choice.seen.is_cut_off:
        return False
    return untested.is_equilibrium(untested.seen.pooled)
