"""First-order steps, taken a *stretch* at a time."""

import math
from typing import TYPE_CHECKING

from dbce_envs.model.checks import Floats
from dbce_solver.runtime.native import BRIEF, ctrl_c_held
from dbce_solver.search.stages.attempt import Attempt, Survey

if TYPE_CHECKING:
    from dbce_solver.search.numerics.lagrangian import Lagrangian

STRETCH = 250
"""The steps between two looks at the policy, and between two sets of tangents to a curve."""

LANES_WORK = 1.5
"""A step of all the lanes takes so many times the work of one policy's."""


def stretch_work(survey: Survey, lanes: int) -> float:
    return STRETCH * survey.step_work * (1.0 if lanes == 1 else LANES_WORK)


def started(attempt: Attempt, policies: list[Floats]) -> "Lagrangian":
    with ctrl_c_held():  # Numba cannot be imported again if its import is broken off
        from dbce_solver.search.numerics.lagrangian import Lagrangian

    return Lagrangian([attempt.smoothly_scored(each) for each in policies], attempt.progress)


def stretch(attempt: Attempt, lanes: "Lagrangian", rise: float) -> None:
    """The penalty grows by the factor `rise`. Ctrl-C and the deadline are heard between brief calls."""
    work = stretch_work(attempt.survey, len(lanes.pace))
    calls = min(math.ceil(work / BRIEF), STRETCH)
    for _ in range(calls):
        attempt.solver.clock.charge(work / calls)
        lanes.advance(STRETCH // calls, rise ** (1 / calls))
    lanes.refresh()
