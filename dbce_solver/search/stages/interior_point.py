"""An interior-point method on the true problem, which sees that play in one state changes the incentives in others.

Its steps are exact but cost a factorisation each, so it suits small games and the last digits of other stages' work.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.dynamics import distribution
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.numerics.barrier import Descent
from dbce_solver.search.stages.attempt import Attempt, Survey
from dbce_solver.search.stages.cleaning import cleaned
from dbce_solver.search.stages.jump import jumped

TYPICAL_STEPS = 60

MOST_JUMPS = 4

STUBBORN = 1 / 3
"""A state jumps if it has this share of the largest regret."""

INSIDE = 1e-4
"""The share of uniform play that is mixed into a start, to take it off the boundary."""


def forecast(survey: Survey) -> float:
    return TYPICAL_STEPS * survey.newton_work


def run(attempt: Attempt) -> Iterator[Candidate]:
    """From the leader, with the play of a random share of its states drawn afresh."""
    is_redrawn = attempt.rng.random((len(attempt.leader.policy), 1)) < attempt.rng.random() ** 2
    policy = np.where(is_redrawn, attempt.random_policy(), attempt.leader.policy)
    return descents(attempt, policy, attempt.log_uniform(0.5, 20), attempt.log_uniform(3e-5, 3e-3))


def polish(attempt: Attempt) -> Iterator[Candidate]:
    """Stay close to the leader."""
    return finished(attempt, attempt.leader.policy)


def finished(attempt: Attempt, policy: Floats) -> Iterator[Candidate]:
    """From a policy that is near a good equilibrium."""
    return descents(attempt, policy, penalty=100.0, width=2e-7)


def descents(attempt: Attempt, policy: Floats, penalty: float, width: float) -> Iterator[Candidate]:
    """One descent, and then more for as long as they get stuck ahead of the leader and their stubborn states can jump.

    A low first `penalty` lets it cross policies that are no equilibria, and a large `width` smooths more.
    """
    free = attempt.survey.model.dynamics.allowed.copy()
    for _ in range(1 + MOST_JUMPS):
        yield (end := _descent(attempt, policy, free, penalty, width))
        if end.is_equilibrium or not end.is_ahead_of(attempt.leader):
            return
        if attempt.solver.clock.work > attempt.worth_of(end):
            return
        regrets = end.estimate.regrets.max(axis=1)
        stubborn = np.flatnonzero(regrets > regrets.max() * STUBBORN)
        policy = jumped(end, stubborn, attempt.solver, attempt.log_uniform(1, 16))
        free[stubborn] = policy[stubborn] > 0
        penalty, width = attempt.log_uniform(10, 50), attempt.log_uniform(3e-5, 3e-4)


def _descent(attempt: Attempt, policy: Floats, free: Bools, penalty: float, width: float) -> Candidate:
    inside = (1 - INSIDE) * policy + INSIDE * distribution(free)
    start = attempt.smoothly_scored(attempt.survey.model.deviations.product.like(inside))
    around, clock = attempt.survey.neighbourhoods, attempt.solver.clock
    descent = Descent(start, around, clock, penalty, penalty * width)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        descent.run(rival=attempt.leader)
    return cleaned(attempt, descent.policy)
