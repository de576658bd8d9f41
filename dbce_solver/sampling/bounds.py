"""What holds of a policy in the games that the steps leave possible. Those draws are the one measure of uncertainty."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.dynamics import Chain, Dynamics, distribution
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.model import Model
from dbce_solver.problem.objective import Objective
from dbce_solver.problem.sums import Sum
from dbce_solver.runtime.clock import time_left
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.player import playable

DRAWS, BEYOND = 119, 3
"""The truth is as likely as any draw to be the largest, so it passes the third largest of 119 with odds of 2.5%."""

FEW_DRAWS = 12
"""Sampling may stop once so many draws are all within half the tolerance. Then nearly all are within the whole."""


class Temptations(NamedTuple):
    """Bounds on `max_regret` and on any agent's gain from the start, and whether each is within the tolerance."""

    regret: float
    gain: float
    is_shown_everywhere: bool
    is_shown_from_the_start: bool


def seems_to_hold(choice: Choice, rng: np.random.Generator, from_the_start: bool = False) -> bool:
    """A quick test of whether the steps show an equilibrium. An agent whose rewards all look alike is left out."""
    for model in _draws(choice, FEW_DRAWS, rng):
        incentives = choice.incentives(replace(model, rewards=model.rewards * ~choice.seen.indifferent))
        if from_the_start:
            holds = incentives.is_content_from_the_start(choice.tolerance / 2)
        else:
            holds = incentives.breach(choice.tolerance / 2) is None
        if not holds:
            return False
    return True


def steps_needed(choice: Choice, rng: np.random.Generator) -> float:
    """About how many steps would show an equilibrium. Four times the steps halve the noise, and so the tolerance.

    It is infinite if the noise is as large as all that is at stake.
    """
    factor = 2
    while factor * choice.tolerance <= 2:
        if seems_to_hold(replace(choice, tolerance=factor * choice.tolerance), rng, choice.seen.is_learned):
            return factor**2 * float(choice.seen.tries.sum())
        factor *= 2
    return math.inf


def temptations(choice: Choice, rng: np.random.Generator) -> Temptations:
    """Each bound holds for all agents, states and swaps at once.

    A policy that was chosen on these steps plays the lucky pairs, so the bounds are taken at 97.5% to hold at 95%.
    """
    is_random = choice.seen.tally.is_random
    models, beyond = (_draws(choice, DRAWS, rng), BEYOND) if is_random else (iter([choice.seen.model]), 1)
    regrets, gains, breaches, defections = [], [], 0, 0
    for model in models:
        incentives = choice.incentives(model)
        regrets.append(incentives.regrets.max())
        gains.append((model.dynamics.initial @ incentives.gains).max())
        if breaches < beyond and incentives.breach(choice.tolerance) is None:
            continue
        breaches += 1
        if defections < beyond and not incentives.is_content_from_the_start(choice.tolerance):
            defections += 1
    regret, gain = (float(sorted(figures)[-beyond]) for figures in (regrets, gains))
    return Temptations(regret, gain, breaches < beyond, defections < beyond)


def error_interval(choice: Choice, played: Experience, steps: int, rng: np.random.Generator) -> tuple[float, float]:
    """The middle 95% of the error over the games that a trial of so many steps leaves possible.

    No resampling can bring out an outcome that the trial never met. So each draw has one more, imaginary step. It leads
    to the worst state that any step has reached for the upper end, and to the best for the lower end. For a single
    chance, that gives Clopper and Pearson's interval.
    """
    policy, error, starts = choice.policy, choice.posed.error, played.starts
    assert starts is not None
    if error.is_constant:  # nothing is asked of any state
        return choice.error, choice.error
    chain = Chain(played.model.dynamics, policy)
    centre = error.of_policy(chain.dynamics, policy, chain)
    draws = played.draws(chain, rng, is_plain=True)
    extremes = _extremes(centre, chain, choice.seen.model.dynamics.reachable)
    has_random_moves = choice.seen.tally.has_random_moves
    is_playable = playable(played.game)
    lows, highs = [], []
    for _ in range(2 * DRAWS + 1):
        time_left()
        step_weight, start_weight = rng.exponential(size=2)
        step_chance = step_weight / (steps + step_weight)
        start_chance = start_weight / (starts.sum() + start_weight) if np.count_nonzero(starts) > 1 else 0.0
        initial = (1 - start_chance) * distribution(rng.gamma(starts))
        moves = next(draws).dynamics.transitions if has_random_moves else chain.dynamics.transitions
        errors = []
        for state in extremes:
            first = initial + start_chance * (np.arange(len(initial)) == state)
            if has_random_moves:
                dynamics = Dynamics.like(played.game, _strayed(moves, is_playable, state, step_chance), first)
                errors.append(error.of_policy(dynamics, policy).value)
            else:
                errors.append(_error_from(first, chain, error))
        lows.append(min(errors))
        highs.append(max(errors))
    low, high = min(sorted(lows)[2 * BEYOND - 1], centre.value), max(sorted(highs)[-2 * BEYOND], centre.value)
    return max(low - centre.precision, error.least), high + centre.precision


def _draws(choice: Choice, count: int, rng: np.random.Generator) -> Iterator[Model]:
    return islice(choice.seen.draws(Chain(choice.seen.model.dynamics, choice.policy), rng), count)


def _extremes(error: Sum, chain: Chain, reached: Bools) -> list[int]:
    """Of the states `reached`, those from which play adds most or least to a piece of the error."""
    costs = error.quantities.rough_costs(Objective.of(error).epigraph(error.x).slopes, error.mass)
    ahead, candidates = (
        chain.values(np.broadcast_to(costs, (*chain.policy.shape, costs.shape[2]))),
        np.flatnonzero(reached),
    )
    return sorted({int(candidates[k]) for k in (*ahead[candidates].argmax(axis=0), *ahead[candidates].argmin(axis=0))})


def _strayed(moves: sp.csr_array, is_playable: Bools, state: int, chance: float) -> sp.csr_array:
    """The transitions in which every step has this chance of leading to one `state`."""
    pairs = np.flatnonzero(is_playable)
    strays = sp.csr_array((np.full(len(pairs), chance), (pairs, np.full(len(pairs), state))), moves.shape)
    return sp.csr_array(sp.diags_array(1 - chance * is_playable.ravel()) @ moves + strays)


def _error_from(initial: Floats, chain: Chain, error: Sum) -> float:
    """With another start. Discounted visits need no new chain for that."""
    if error.is_discounted:
        return error.near(
            error.quantities.totals({DISCOUNTED: np.maximum(chain.solve(initial, True), 0)}, chain.policy)
        ).value
    dynamics = chain.dynamics
    return error.of_policy(
        Dynamics(dynamics.transitions, dynamics.discount, initial, dynamics.allowed), chain.policy
    ).value
