"""Finishing a policy by first-order steps, in a game that is too large for Newton steps.

The penalty goes on rising, but no multiplier may pass a ceiling. A state whose multiplier stays there is *stubborn*:
its regret cannot be bought off at any fair price, so it jumps.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.stages.attempt import Attempt, Survey
from dbce_solver.search.stages.cleaning import cleaned
from dbce_solver.search.stages.jump import jumped
from dbce_solver.search.stages.stretches import stretch, stretch_work
from dbce_solver.tolerances import LP_TOLERANCE, TOLERANCE

if TYPE_CHECKING:
    from dbce_solver.search.numerics.lagrangian import Lagrangian

TYPICAL_STRETCHES = 60
"""It gives up after four times as many."""

PACE, RISE = 0.6, 1.6
"""Faster steps ring. Each stretch multiplies the penalty by the rise."""

CEILING, CEILING_RISE = 30.0, 1.1
"""Each jump raises the ceiling, so that the jumps come to an end."""

PATIENCE = 3
"""The stretches for which a multiplier must stay at the ceiling. It also gets there for a moment after a jump."""

RECOVERY = 3.0
"""The penalty after a jump of all of a state's probability, in ceilings. A low one wins back what the jump costs."""

SHORT_JUMP = 0.05
"""A state that moves less probability is not pinned."""


def forecast(survey: Survey) -> float:
    return TYPICAL_STRETCHES * stretch_work(survey, 1)


def finished(attempt: Attempt, lane: "Lagrangian") -> Iterator[Candidate]:
    """Yield the policy after each stretch, until it is an equilibrium or falls behind the leader."""
    lane.pace[:], lane.adjoint_rate[:], lane.ceiling[:] = PACE, 1.0, CEILING
    waited = np.zeros(len(attempt.leader.policy))
    for _ in range(4 * TYPICAL_STRETCHES):
        stretch(attempt, lane, RISE if lane.penalty[0] < 1 / TOLERANCE else 1.0)
        if not lane.is_finite().all():
            return
        here = attempt.smoothly_scored(lane.policy(0))
        yield (found := attempt.truly_scored(here))
        if here.is_equilibrium or not found.is_ahead_of(attempt.leader):
            break
        waited = (waited + 1) * lane.is_at_the_ceiling(0)
        if len(stubborn := np.flatnonzero(waited >= PATIENCE)):
            policy = jumped(here, stubborn, attempt.solver, dearest=4.0)
            moved = max(np.abs(policy - here.policy).max(), LP_TOLERANCE)
            lane.relax(RECOVERY * lane.ceiling[0] / moved)
            lane.pin(stubborn, (policy[stubborn] > 0) | (moved < SHORT_JUMP))
            lane.ceiling *= CEILING_RISE
            here, waited = attempt.smoothly_scored(policy), 0 * waited
        lane.place(0, here)
    yield cleaned(attempt, here.policy)
