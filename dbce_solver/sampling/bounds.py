"""What holds of a policy in the games that the steps leave possible. Those draws are the one measure of uncertainty."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from dbce_solver.chains.dynamics import Chain
from dbce_solver.problem.model import Model
from dbce_solver.sampling.choice import Choice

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


def _draws(choice: Choice, count: int, rng: np.random.Generator) -> Iterator[Model]:
    return islice(choice.seen.draws(Chain(choice.seen.model.dynamics, choice.policy), rng), count)
