"""First-order steps from several random policies side by side, under a rising penalty on regret.

A low penalty lets each policy find where the error is low, and a high one squeezes out the regret. The most promising
policy is then finished by the interior-point method, or in a large game by `tightening`. For a Nash equilibrium,
`newton` first goes on from all of them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.stages import interior_point, newton, tightening
from dbce_solver.search.stages.attempt import Attempt, Survey
from dbce_solver.search.stages.stretches import started, stretch, stretch_work

if TYPE_CHECKING:
    from dbce_solver.search.numerics.lagrangian import Lagrangian

STRETCHES = 20
"""Of the whole rise of the penalty."""

PACES = (1.3, 1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4)
ADJOINT_RATES = (0.25, 0.25, 0.3, 0.25, 0.6, 0.3, 0.25, 0.6)
FIRST_PENALTIES = (3.0, 3.0, 1.5, 10.0, 3.0, 30.0, 1.0, 10.0)
"""One for each lane, since no one setting suits every game."""

RISE = 1400.0
"""What the penalty is multiplied by, over all the stretches."""

HALFWAY = 0.55
"""The share of that rise after which the lanes have found their places."""

REGRET_PRICE, LIMIT_PRICE = 3.0, 10.0
"""What it is taken to cost to shed a mean regret, and to get back within a limit, each in its own unit."""

NEAR = 0.01
"""A policy is worth finishing if it is behind the leader by less than this share of its cost."""


def forecast(survey: Survey) -> float:
    exploring = STRETCHES * stretch_work(survey, len(PACES))
    if survey.is_large:
        return HALFWAY * exploring + tightening.forecast(survey)
    return exploring + interior_point.forecast(survey)


def run(attempt: Attempt) -> Iterator[Candidate]:
    """A low penalty often leads every start to the same place. So every other round begins halfway up."""
    starts, is_large = [attempt.random_policy() for _ in PACES], attempt.survey.is_large
    first, last = (0.0, HALFWAY) if is_large else (HALFWAY * (attempt.round % 2), 1.0)
    if (explored := _explored(attempt, starts, first, last)) is None:
        return
    lanes, lane, best = explored
    yield best
    if attempt.survey.seeks_nash and newton.forecast(attempt.survey, len(PACES)) <= attempt.worth_of(best):
        ends = [lanes.policy(each) for each in np.flatnonzero(lanes.is_finite()).tolist()]
        yield from newton.finished(attempt, ends)
    if not best.is_ahead_of(attempt.leader, -NEAR):
        return
    if is_large:
        alone = lanes.alone(lane, attempt.smoothly_scored(best.policy), attempt.progress)
        yield from tightening.finished(attempt, alone)
    elif interior_point.forecast(attempt.survey) <= attempt.worth_of(best):
        yield from interior_point.finished(attempt, best.policy)


def polish(attempt: Attempt) -> Iterator[Candidate]:
    """Stay close to the leader, by starting from it halfway up the rise of the penalty."""
    explored = _explored(attempt, [attempt.leader.policy] * len(PACES), HALFWAY, 1.0)
    yield (best := attempt.leader if explored is None else explored.best)
    yield from interior_point.finished(attempt, best.policy)


class Explored(NamedTuple):
    lanes: "Lagrangian"
    lane: int  # the most promising
    best: Candidate  # its policy


def _explored(attempt: Attempt, policies: list[Floats], first: float, last: float) -> Explored | None:
    """From the `first` share of the penalty's rise to the `last`. None if all lanes diverge."""
    lanes = started(attempt, policies)
    lanes.pace[:] = PACES
    lanes.adjoint_rate[:] = ADJOINT_RATES
    lanes.penalty[:] = np.multiply(FIRST_PENALTIES, RISE**first)
    for _ in range(round((last - first) * STRETCHES)):
        stretch(attempt, lanes, RISE ** (1 / STRETCHES))

    attempt.solver.clock.charge(6 * len(PACES) * attempt.survey.model.dynamics.work)
    ends = {lane: attempt.smoothly_scored(lanes.policy(lane)) for lane in np.flatnonzero(lanes.is_finite()).tolist()}
    if not ends:
        return None
    lane = min(ends, key=lambda lane: _merit(ends[lane]))
    return Explored(lanes, lane, attempt.truly_scored(ends[lane]))


def _merit(end: Candidate) -> float:
    objective = end.problem.objective
    weights = np.append(np.full(len(objective.limits), LIMIT_PRICE), 1.0)
    return objective.penalised(end.objective.x, weights) + REGRET_PRICE * float(end.estimate.regrets.max(axis=1).mean())
