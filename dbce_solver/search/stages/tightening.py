"""For games too large for Newton steps: first-order steps from one policy, all the way to an equilibrium.

A low penalty lets the policy find where the error is low, and a high one squeezes out the regret. The few states that
then stay stubborn `jump`.
"""

from collections.abc import Iterator

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.stages.attempt import Attempt, Search
from dbce_solver.search.stages.jump import jumped
from dbce_solver.search.stages.primal_dual import STRETCH, started, stretch
from dbce_solver.search.stages.repair import cleaned

TYPICAL_STRETCHES, MOST_STRETCHES = 60, 160

FIRST_PENALTY, HIGH_PENALTY = 10.0, 3e4

RISE, LATE_RISE = 1.5, 1.3
"""What a stretch multiplies the penalty by, below and above a third of the high one. Its rise damps the multipliers."""

RECOVERY, RECOVERY_RISE = 1e3, 3.0
"""The penalty after a jump of all of a state's probability. A low one wins back what the jump costs, but makes more
states stubborn, so it rises with each jump."""

SHORT_JUMP = 0.02
"""A jump of less probability leaves the penalty as it is."""

FIRST_PACE, ADJOINT_RATE = 0.75, 1.0

SLOWER, SLOWEST = 0.7, 0.03
"""What a pace that overshoots is multiplied by, and the pace at which the steps have failed."""

STUBBORN_STRETCHES = 4
"""The stretches over which a regret must stay to count as stubborn."""

NEARLY, NEARLY_STRETCHES = 10.0, 16
"""Within so many tolerances of an equilibrium, a jump may undo more than it mends. So for up to so many stretches
after each jump, no state jumps and the penalty rests. That lets the multipliers settle the last digit."""

SMALL_REGRET = 1e-3
"""With less, the error will not fall much further."""


def forecast(search: Search) -> float:
    return TYPICAL_STRETCHES * STRETCH * search.step_work


def run(attempt: Attempt) -> Iterator[Candidate]:
    """From uniform play in the first round, and then from a random policy."""
    dynamics = attempt.search.model.dynamics
    lane = started(attempt, [attempt.random_policy() if attempt.round else dynamics.uniform_policy()])
    lane.pace[:] = FIRST_PACE
    lane.adjoint_rate[:] = ADJOINT_RATE
    lane.penalty[:] = FIRST_PENALTY
    recovery = RECOVERY
    past: list[Floats] = []  # each state's regret, since the last jump or change of pace
    rise, rests_left = RISE, NEARLY_STRETCHES
    for _ in range(MOST_STRETCHES):
        stretch(attempt, lane, rise)
        if not lane.is_finite().all():
            return
        here, penalty = attempt.smoothly_scored(lane.policy(0)), lane.penalty[0]
        yield attempt.search.scored(here.policy)
        if here.is_equilibrium and penalty > HIGH_PENALTY / 30:
            break
        if here.estimate.regret < SMALL_REGRET and not here.is_ahead_of(attempt.leader):
            return

        if here.estimate.regret < NEARLY * here.problem.tolerance and penalty > HIGH_PENALTY and rests_left:
            rise, rests_left = 1.0, rests_left - 1
            lane.place(0, here)
            continue

        past.append(here.estimate.regrets.max(axis=1))
        recent = past[-1 - STUBBORN_STRETCHES :]
        can_tell = len(past) > STUBBORN_STRETCHES
        if can_tell and _overshoots(recent):
            lane.pace *= SLOWER
            past = []
            if lane.pace[0] < SLOWEST:
                break
        elif can_tell and penalty > HIGH_PENALTY and len(states := _stubborn(recent, here.problem.tolerance)):
            policy = jumped(here, states, attempt.solver, dearest=4.0)
            if (moved := np.abs(policy - here.policy).max()) > SHORT_JUMP:
                lane.relax(recovery / moved)
                recovery *= RECOVERY_RISE
            lane.pin(states, policy[states] > 0)
            rests_left = NEARLY_STRETCHES
            here = attempt.smoothly_scored(policy)
            past = []
        rise = RISE if lane.penalty[0] < HIGH_PENALTY / 3 else LATE_RISE
        lane.place(0, here)
    yield cleaned(attempt, here.policy)


def _overshoots(recent: list[Floats]) -> bool:
    """Whether the regret is spread wide and not falling."""
    regrets = recent[-1]
    return bool(regrets.mean() > 0.8 * recent[0].mean() and np.median(regrets) > regrets.max() / 100)


def _stubborn(recent: list[Floats], tolerance: float) -> Ints:
    """The states whose regret stands out and stays."""
    regrets, least = recent[-1], np.min(recent, axis=0)
    high = max(regrets.max() / 5, 5 * float(np.quantile(regrets, 0.9, method="lower")), tolerance)
    return np.flatnonzero((least > high) & (regrets > 0.6 * recent[0]))
