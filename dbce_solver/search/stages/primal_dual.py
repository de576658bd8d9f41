"""First-order steps from several random policies side by side, under a rising penalty on regret.

A low penalty lets each policy find where the error is low, and a high one squeezes out the regret. The most promising
policy is then finished by the interior-point method.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.goal import Candidate
from dbce_solver.search.numerics.assembly import MOST_ENTRIES
from dbce_solver.search.stages import interior_point
from dbce_solver.search.stages.attempt import Attempt, Search

if TYPE_CHECKING:
    from dbce_solver.search.numerics.lagrangian import Lagrangian

STRETCH = 250
"""The steps between two sets of tangents to a curved error."""

LEAST_STRETCHES, MOST_STRETCHES = 24, 32

PACES = (1.2, 1.0, 1.0, 1.0, 0.8, 0.7, 0.5, 0.3)
FIRST_PENALTIES = (3.0, 3.0, 1.5, 10.0, 3.0, 30.0, 3.0, 3.0)
"""One for each lane, since no pace or penalty suits every game."""

RISE = 1400.0
"""What the penalty is multiplied by, over all the stretches."""

REGRET_PRICE = 10.0
"""What shedding a mean regret is taken to cost, in the objective's unit."""

NEAR = 0.1
"""A policy is worth finishing if it is behind the leader by less than this share of the error."""


def forecast(search: Search) -> float:
    stepping = _stretches(search) * _stretch_work(search)
    return stepping if stepping == math.inf else stepping + interior_point.forecast(search)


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


def _explored(attempt: Attempt, policies: list[Floats], share: float) -> Candidate:
    """The most promising policy after this last `share` of the stretches; the leader if all lanes diverge."""
    from dbce_solver.search.numerics.lagrangian import Lagrangian  # imports Numba

    lanes = Lagrangian(attempt.smooth_model, [attempt.smoothly_scored(each) for each in policies], attempt.progress)
    lanes.pace[:] = PACES
    lanes.penalty[:] = np.multiply(FIRST_PENALTIES, RISE ** (1 - share))
    stretches = _stretches(attempt.search)
    for _ in range(round(share * stretches)):
        _stretch(attempt, lanes, RISE ** (1 / stretches))

    attempt.solver.clock.charge(3 * len(PACES) * attempt.search.model.dynamics.work)
    ends = [attempt.smoothly_scored(lanes.policy(lane)) for lane in np.flatnonzero(lanes.is_finite()).tolist()]
    return attempt.search.scored(min(ends, key=_merit).policy) if ends else attempt.leader


def _merit(end: Candidate) -> float:
    return end.objective + REGRET_PRICE * float(end.estimate.regrets.max(axis=1).mean())


def _stretch(attempt: Attempt, lanes: "Lagrangian", rise: float) -> None:
    """In calls of at most about a tenth of a second, between which Ctrl-C and the deadline are heard."""
    work = _stretch_work(attempt.search)
    calls = min(math.ceil(work / 0.1), STRETCH)
    for _ in range(calls):
        attempt.solver.clock.charge(work / calls)
        lanes.advance(STRETCH // calls, rise ** (1 / calls))
    lanes.refresh()


def _stretches(search: Search) -> int:
    """A larger game gains more from a slow rise of the penalty."""
    return int(np.clip(search.model.dynamics.n_states // 3, LEAST_STRETCHES, MOST_STRETCHES))


def _stretch_work(search: Search) -> float:
    """Infinite if the tables would not fit in memory."""
    model = search.model
    columns = model.rewards.shape[2] + 1
    pairs = columns * model.dynamics.allowed.size
    entries = model.dynamics.n_states * model.deviations.size
    if max(16 * pairs, 4 * entries, model.dynamics.transitions.nnz) > MOST_ENTRIES:
        return math.inf
    links = columns * search.distinct_links
    return float(2e-4 + STRETCH * (2e-9 * links + 8e-9 * pairs + 4.5e-9 * entries))
