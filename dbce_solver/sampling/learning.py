"""Learning from steps: step, estimate, solve and test, until the steps show an equilibrium or the budget is spent.

Replaying all the steps through the TD update gives the Q of the game that they estimate, so each round solves that.
"""

from collections.abc import Iterator

import numpy as np

from dbce_solver.runtime.clock import Outcome, OutOfTime, last_of
from dbce_solver.sampling.bounds import seems_to_hold
from dbce_solver.sampling.budget import STEPS_BY, SURVEY_BY, Budget
from dbce_solver.sampling.choice import Choice, Chooser
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.trial import tested


def learn(chooser: Chooser, budget: Budget, rng: np.random.Generator) -> Outcome[Choice]:
    """A policy, with the estimate that it is for and the evidence about it."""
    with budget.clock.deadline():
        choice, stopped = last_of(_rounds(chooser, budget, rng))
    # A search may have run out of its share of the time, although the run as a whole has not.
    return Outcome(choice, choice.trace.stopped if choice is not None and stopped == "finished" else stopped)


def _rounds(chooser: Chooser, budget: Budget, rng: np.random.Generator) -> Iterator[Choice]:
    """Yields each policy as it comes, so that a run which is cut short still has one."""
    choice, steps = None, 0
    while True:
        budget.clock.remaining()
        seen = _estimate_after(steps, budget)
        is_last = budget.is_spent(seen) or budget.until(STEPS_BY) <= 0
        choice = chooser.chosen(chooser.kept(seen, choice), is_last)
        yield choice
        if choice.trace.stopped == "interrupted":
            return

        is_settled = choice.is_thorough and _is_settled(choice, budget, rng)
        if is_settled or is_last:
            untested = choice
            choice = tested(untested, chooser, budget, rng)
            yield choice
            if (is_settled and _stands(untested, choice)) or choice.hidden or budget.is_spent(choice.seen):
                return
            if budget.until(STEPS_BY) <= 0:
                raise OutOfTime
        steps = budget.next_round(choice.seen)


def _estimate_after(steps: int, budget: Budget) -> Experience:
    """Take so many steps, and then any more that it takes to try each pair often enough, however late it comes."""
    sampler, share = budget.sampler, STEPS_BY
    while True:
        if steps > 0:
            sampler.take(steps, budget.until(share))
        seen = sampler.experience()
        sampler.lengthen_episodes(seen)
        if seen.is_cut_off and not sampler.may_play_longer and budget.has_waited:
            return seen
        if (steps := budget.steps_to_survey(seen)) > 0 and budget.until(SURVEY_BY) > 0:
            share = SURVEY_BY
        elif (steps := budget.steps_to_suffice(seen)) > 0 and budget.until(STEPS_BY) > 0:
            share = STEPS_BY
        else:
            return seen


def _is_settled(choice: Choice, budget: Budget, rng: np.random.Generator) -> bool:
    """Whether the steps seem to show an equilibrium, or more of them cannot help."""
    seen = choice.seen
    if seen.is_cut_off or not seen.is_random or not choice.is_equilibrium(seen.pooled):
        return True
    if seems_to_hold(choice, rng):
        return True
    return seen.is_learned and budget.has_waited and seems_to_hold(choice, rng, from_the_start=True)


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
