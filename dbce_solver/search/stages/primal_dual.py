"""First-order steps from several random policies side by side, under a rising penalty on regret.

A low penalty lets each policy find where the error is low, and a high one squeezes out the regret. The most promising
policy is then finished by the interior-point method.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.candidate import Candidate
from dbce_solver.runtime.native import ctrl_c_held
from dbce_solver.search.stages import interior_point
from dbce_solver.search.stages.attempt import Attempt, Search

if TYPE_CHECKING:
    from dbce_solver.search.numerics.lagrangian import Lagrangian

STRETCH = 250
"""The steps between two sets of tangents to a curved error."""

LEAST_STRETCHES, MOST_STRETCHES = 8, 20

PACES = (1.3, 1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4)
ADJOINT_RATES = (0.25, 0.25, 0.3, 0.25, 0.6, 0.3, 0.25, 0.6)
FIRST_PENALTIES = (3.0, 3.0, 1.5, 10.0, 3.0, 30.0, 1.0, 10.0)
"""One for each lane, since no one setting suits every game."""

RISE = 1400.0
"""What the penalty is multiplied by, over all the stretches."""

LANES_WORK, MOST_STEP_WORK = 1.5, 0.02
"""A step of all the lanes takes so many times the work of one policy's. With more work, they outgrow the memory."""

REGRET_PRICE, LIMIT_PRICE = 3.0, 10.0
"""What it is taken to cost to shed a mean regret, and to get back within a limit, each in its own unit."""

NEAR = 0.01
"""A policy is worth finishing if it is behind the leader by less than this share of the error."""


def forecast(search: Search) -> float:
    if search.step_work > MOST_STEP_WORK:
        return math.inf
    return _stretches(search) * STRETCH * LANES_WORK * search.step_work + interior_point.forecast(search)


def run(attempt: Attempt) -> Iterator[Candidate]:
    best = _explored(attempt, [attempt.random_policy() for _ in PACES], 1.0)
    yield best
    if best.is_ahead_of(attempt.leader, -NEAR) and interior_point.forecast(attempt.search) <= attempt.worth_of(best):
        yield from interior_point.finished(attempt, best.policy)


def polish(attempt: Attempt) -> Iterator[Candidate]:
    """Stay close to the leader, by starting from it halfway up the rise of the penalty."""
    best = _explored(attempt, [attempt.leader.policy] * len(PACES), 0.5)
    yield best
    yield from interior_point.finished(attempt, best.policy)


def started(attempt: Attempt, policies: list[Floats]) -> "Lagrangian":
    with ctrl_c_held():  # Numba cannot be imported again if its import is broken off
        from dbce_solver.search.numerics.lagrangian import Lagrangian

    return Lagrangian([attempt.smoothly_scored(each) for each in policies], attempt.progress)


def stretch(attempt: Attempt, lanes: "Lagrangian", rise: float) -> None:
    """In calls of at most about a tenth of a second, between which Ctrl-C and the deadline are heard."""
    work = STRETCH * attempt.search.step_work * (1.0 if len(lanes.pace) == 1 else LANES_WORK)
    calls = min(math.ceil(work / 0.1), STRETCH)
    for _ in range(calls):
        attempt.solver.clock.charge(work / calls)
        lanes.advance(STRETCH // calls, rise ** (1 / calls))
    lanes.refresh()


def _explored(attempt: Attempt, policies: list[Floats], share: float) -> Candidate:
    """The most promising policy after this last `share` of the stretches; the leader if all lanes diverge."""
    lanes = started(attempt, policies)
    lanes.pace[:] = PACES
    lanes.adjoint_rate[:] = ADJOINT_RATES
    lanes.penalty[:] = np.multiply(FIRST_PENALTIES, RISE ** (1 - share))
    stretches = _stretches(attempt.search)
    for _ in range(round(share * stretches)):
        stretch(attempt, lanes, RISE ** (1 / stretches))

    attempt.solver.clock.charge(6 * len(PACES) * attempt.search.model.dynamics.work)
    ends = [attempt.smoothly_scored(lanes.policy(lane)) for lane in np.flatnonzero(lanes.is_finite()).tolist()]
    return attempt.search.scored(min(ends, key=_merit).policy) if ends else attempt.leader


def _merit(end: Candidate) -> float:
    objective = end.problem.objective
    weights = np.append(np.full(len(objective.limits), LIMIT_PRICE), 1.0)
    return objective.penalised(end.objective.x, weights) + REGRET_PRICE * float(end.estimate.regrets.max(axis=1).mean())


def _stretches(search: Search) -> int:
    """A larger game gains more from a slow rise of the penalty."""
    return int(np.clip(search.model.dynamics.n_states, LEAST_STRETCHES, MOST_STRETCHES))
