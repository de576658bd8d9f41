"""Testing a policy in an env that may be other than a table says.

The policy is fixed and played. Those steps, its *trial*, alone measure its error, so a lucky choice cannot flatter it.
"""

import math
from dataclasses import replace

import numpy as np

from dbce_envs.model.ending import endless_states
from dbce_solver.chains.dynamics import terminal_mask
from dbce_solver.chains.state_reduction import is_infinite
from dbce_solver.requirements.parts import counts_endless_play
from dbce_solver.runtime.clock import last_look
from dbce_solver.sampling import bounds
from dbce_solver.sampling.choice import Choice, Chooser
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.sampling.intervals import Interval, error_interval
from dbce_solver.sampling.quota import TRIAL_BY, TRIAL_STEPS, Quota
from dbce_solver.sampling.samplers import TO_END, Walks

SHORTEST_TRIAL = 100
"""Fewer steps give no interval."""


def tested(choice: Choice, chooser: Chooser, quota: Quota, rng: np.random.Generator) -> Choice:
    """The same policy, with what its trial and all other steps show. A table that they bear out needs no evidence."""
    sampler = quota.sampler
    if not (isinstance(sampler, Walks) and sampler.in_doubt):
        return choice
    with last_look():  # the trial's steps would be wasted if there were no time to weigh them
        return _tested(choice, chooser, sampler, quota, rng)


def _tested(choice: Choice, chooser: Chooser, sampler: Walks, quota: Quota, rng: np.random.Generator) -> Choice:
    after, interval = _trial(choice, chooser, sampler, quota, rng)
    if not after.seen.is_learned:
        return after
    if hidden := sampler.hidden():
        after = replace(chooser.kept(sampler.experience(as_played=True), choice), hidden=hidden)
    evidence = evidence_of(after, interval, rng)
    if evidence.doubt is None and choice.seen.is_learned and not after.is_equilibrium(after.seen.model):
        # The trial has moved a rare state's estimate. The bounds allow for that, and the figures keep the earlier one.
        after = choice
    low, high = evidence.error_interval
    return replace(after, evidence=evidence._replace(error_interval=(min(low, after.error), max(high, after.error))))


def evidence_of(choice: Choice, interval: Interval | None, rng: np.random.Generator) -> Evidence:
    """`interval` is that of the policy's trial, if it had one."""
    if choice.seen.is_cut_off:  # the trial stopped there too
        interval = None
    if interval and counts_endless_play(choice.seen.game, choice.posed.requirement) and is_infinite(interval[1]):
        interval = None
    unbounded = Evidence(interval or (choice.posed.error.least, math.inf), tolerance=choice.tolerance)
    if obstacle := _why_no_bounds(choice):
        return unbounded._replace(doubt=obstacle)
    found = bounds.temptations(replace(choice, seen=replace(choice.seen, bonus=None)), rng)  # in the env's own rewards
    is_well_tried = choice.seen.fewest > 1 and not choice.seen.cut_off
    evidence = unbounded._replace(
        regret_bound=found.regret if is_well_tried else math.inf,
        gain_bound=found.gain,
        everywhere=found.is_shown_everywhere and is_well_tried,
    )
    if not found.is_shown_from_the_start:
        return evidence._replace(
            doubt=f"The steps do not show {choice.concept.with_article} at a tolerance of {choice.tolerance:g}: "
            f"the regret may be {found.regret:.2g}, and an agent may gain {found.gain:.2g} from the start."
        )
    highest_error = max(evidence.error_interval[1], choice.error)
    return evidence._replace(doubt=None, least=bool(highest_error <= choice.posed.floor + choice.posed.error.tie))


def _trial(
    choice: Choice, chooser: Chooser, sampler: Walks, quota: Quota, rng: np.random.Generator
) -> tuple[Choice, Interval | None]:
    """Play until the interval is half a tolerance wide, as a share of the error's whole range."""
    discount = choice.seen.game.discount if choice.posed.error.is_discounted else 1.0  # else late steps count too
    most, steps, interval = quota.trial_steps, TRIAL_STEPS, None
    sampler.begin_trial()
    while True:
        steps = min(steps, most - sampler.trial_steps)
        sampler.try_out(steps, choice.seen, choice.policy, discount, quota.until(TRIAL_BY))
        choice = chooser.kept(sampler.experience(), choice)
        if not choice.seen.is_learned or sampler.trial_steps < SHORTEST_TRIAL:
            return choice, interval
        played = replace(sampler.experience(as_played=True), least_novelty=choice.seen.novelty)
        interval = low, high = error_interval(choice, played, sampler.trial_steps, rng)
        excess = (high - low) / (choice.tolerance / 2 * choice.posed.error.unit)
        if excess <= 1 or sampler.trial_steps >= most or quota.until(TRIAL_BY) <= 0:
            return choice, interval
        steps = round(sampler.trial_steps * np.clip(1.2 * excess**2 - 1, 0.5, 8))


def _why_no_bounds(choice: Choice) -> str | None:
    seen, game = choice.seen, choice.seen.game
    if choice.hidden:
        return not_markov(choice.hidden)
    if seen.is_cut_off:
        return (
            f"Episodes reached the state {game.state_names[seen.cut_off[0]]} only as episode_steps cut them off, and "
            "the env would have gone on. What follows can matter, but the figures leave it out. Give the Simulator a "
            "higher episode_steps, and max_states to match. If the game never ends, leave any clock out of its state."
        )
    if not seen.is_sufficient:
        rare = np.flatnonzero(seen.thin.any(axis=1))
        where = f", as in the state {game.state_names[rare[0]]}" if len(rare) else ""
        return f"Some joint actions were tried too few times{where}. More steps may help."
    if seen.is_endless:
        state = game.state_names[endless_states(game.transitions, game.allowed, terminal_mask(game)).argmax()]
        if counts_endless_play(game, choice.posed.requirement):
            return (
                "A budget per episode needs a game that ends under every policy, but as far as the steps show, play "
                f"can go on for ever from the state {state}. {TO_END}"
            )
        return (
            "A discount of 1 needs a game that ends under every policy, but as far as the steps show, play can go on "
            f"for ever from the state {state}. So the figures have a discount of {game.discount}. Lower the discount, "
            "or give the env a horizon that is part of its state."
        )
    return None


def not_markov(clue: str) -> str:
    words = (
        f"The state is not Markov: what follows a state and joint action also depends on {clue}. So no equilibrium "
        "can be shown, and the error was measured by playing the policy."
    )
    if "episode" in clue:
        words += (
            " If time matters, as it does if the last step pays something special, put the step count in the "
            "Simulator's state. Only if the env's time limit is no part of the game, set episode_steps below it, "
            "which leaves out whatever the later steps pay."
        )
    return words
