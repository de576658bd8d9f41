"""What holds of a policy in the games that the steps leave possible. Those draws are the one measure of uncertainty."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import Clock, time_left
from dbce_solver.core.dynamics import Chain, Dynamics, distribution
from dbce_solver.core.lp import Solver
from dbce_solver.core.model import Model
from dbce_solver.core.stage import lower_bound
from dbce_solver.core.terms import Error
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
    policy, error, starts = choice.policy, choice.goal.error, played.starts
    assert starts is not None
    chain = Chain(played.model.dynamics, policy)
    density = error.densities(chain.dynamics, policy, chain).exact
    draws, extremes = played.draws(chain, rng), _extremes(error, chain, density)
    lows, highs = [], []
    for _ in range(2 * DRAWS + 1):
        time_left()
        moves = next(draws).dynamics.transitions if played.novelty else chain.dynamics.transitions
        initial = distribution(rng.gamma(starts))
        step_weight, start_weight = rng.exponential(size=2)
        stray_step = step_weight / (steps + step_weight) if choice.seen.tally.has_random_moves else 0.0
        stray_start = start_weight / (starts.sum() + start_weight) if np.count_nonzero(starts) > 1 else 0.0
        errors = [
            error.of_policy(_strayed(played, moves, initial, state, stray_step, stray_start), policy)
            for state in (extremes if stray_step or stray_start else extremes[:1])
        ]
        lows.append(min(errors))
        highs.append(max(errors))
    centre, rounding = error(density), error.near(density).precision
    low, high = min(sorted(lows)[2 * BEYOND - 1], centre), max(sorted(highs)[-2 * BEYOND], centre)
    return max(low - rounding, error.least), high + rounding


def is_least(choice: Choice, rng: np.random.Generator) -> bool:
    """Whether the policy meets the lower bound of the estimate, and those of 19 games that the steps leave."""
    seen, error = choice.seen, choice.goal.error
    if choice.error > choice.floor + error.tie:
        return False
    if not seen.tally.is_random and np.count_nonzero(seen.game.initial) == 1:
        return True
    for model in _draws(choice, 19, rng):
        density = error.densities(model.dynamics, choice.policy).exact
        if error(density) > lower_bound(model.dynamics, error, Solver(Clock())) + error.near(density).precision:
            return False
    return True


def _draws(choice: Choice, count: int, rng: np.random.Generator) -> Iterator[Model]:
    return islice(choice.seen.draws(Chain(choice.seen.model.dynamics, choice.policy), rng), count)


def _extremes(error: Error, chain: Chain, density: Floats) -> list[int]:
    """The states from which play adds most to a piece of the error, and those from which it adds least."""
    costs = np.stack([error.by_state(slope) for slope in error.pieces(density).slopes], axis=1)
    ahead, candidates = chain.solve(costs, False), np.flatnonzero(chain.dynamics.reachable)
    return sorted({int(candidates[k]) for k in (*ahead[candidates].argmax(axis=0), *ahead[candidates].argmin(axis=0))})


def _strayed(
    seen: Experience, moves: sp.csr_array, initial: Floats, state: int, step_chance: float, start_chance: float
) -> Dynamics:
    """The dynamics in which every step, and the start, leads to one `state` with these chances."""
    if step_chance:
        chances = step_chance * playable(seen.game).ravel()
        pairs = np.flatnonzero(chances)
        strays = sp.csr_array((chances[pairs], (pairs, np.full(len(pairs), state))), moves.shape)
        moves = sp.csr_array(sp.diags_array(1 - chances) @ moves + strays)
    initial = (1 - start_chance) * initial
    initial[state] += start_chance
    return Dynamics.like(seen.game, moves, initial)
