"""What takes over when DBCPI does not settle, or ends above the lower bound.

There are three phases, each with a budget of work: secure any equilibrium, lower the error, and serve the
preference. In each, several kinds of attempt take turns.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate
from dbce_solver.core.lp import SolverError
from dbce_solver.core.model import Model
from dbce_solver.core.search import Search
from dbce_solver.core.stage import least_loss
from dbce_solver.refining.assembly import TooLarge
from dbce_solver.refining.attempts import Attempts

# Work is in the clock's units, which are roughly seconds.
WORK_TO_SECURE = 120.0
WORK_BY_ROOT_OF_PAIRS, MOST_WORK = 0.4, 40.0


class Kind(NamedTuple):
    """A kind of attempt, its share of the work, and a forecast of one attempt's work if that may be large."""

    attempt: Callable[[], None]
    share: float
    forecast: Callable[[], float] = float


def refine(search: Search, model: Model, effort: float, rng: np.random.Generator, warm: bool) -> None:
    goal, schedule = search.goal, Schedule(search)
    if warm:
        dbcpi(search, search.leader.estimate, partial(Estimate.of, model), 5)
    if search.leader.is_equilibrium and (goal.dynamics.discount == 0 or goal.dynamics.n_states == 1):
        return  # the gains do not depend on the policy, so the stage problem was the whole problem
    tries = Attempts(search, model, rng, schedule.go_on)
    securing = [
        Kind(tries.repair, 1),
        Kind(tries.centre, 2, tries.centre_work),
        Kind(tries.follow, 1, tries.homotopy_work),
    ]
    improving = [Kind(tries.restart, 0.25), *(Kind(go, 1, tries.descent_work) for go in (tries.explore, tries.hop))]
    budget = effort * min(MOST_WORK, WORK_BY_ROOT_OF_PAIRS * math.sqrt(goal.dynamics.allowed.sum()))

    if warm and not search.leader.is_enough and _forecast(Kind(tries.polish, 1, tries.descent_work)) < 10:
        tries.polish()
    schedule.run("Finding an equilibrium", securing, effort * WORK_TO_SECURE, lambda best: best.is_equilibrium)
    if not search.leader.is_equilibrium:
        return
    schedule.run("Lowering the error", improving, budget, lambda best: best.is_enough)
    if goal.prefer is not None:
        best = search.leader
        tries.cap = goal.enough if best.is_enough else best.error + best.scale.tie
        search.goal = replace(goal, enough=tries.cap)
        search.best = Candidate(search.goal, best.estimate)
        ideal = least_loss(search.goal, best.estimate, max(tries.cap, best.error), search.solver)
        schedule.run("Serving the preference", improving, budget / 2, lambda best: best.loss <= ideal + goal.loss_tie)


class Schedule:
    def __init__(self, search: Search) -> None:
        self._search, self._clock = search, search.clock
        self._activity, self._began, self._budget = "", 0.0, 1.0

    def go_on(self) -> bool:
        used = (self._clock.work - self._began) / self._budget
        self._search.run.tell(self._activity, used)
        return used < 1

    def run(self, activity: str, kinds: list[Kind], budget: float, done: Callable[[Candidate], bool]) -> None:
        """Always run the kind that is furthest behind its share. One that is slow starts behind the quick ones."""
        if done(self._search.leader):
            return
        self._activity, self._began, self._budget = activity, self._clock.work, budget
        spent = {kind: work for kind in kinds if (work := _forecast(kind)) <= budget}
        while not done(self._search.leader) and self.go_on():
            kind, before = min(spent, key=lambda kind: spent[kind] / kind.share), self._clock.work
            self._clock.charge(1e-3)
            try:
                kind.attempt()
            except SolverError as error:
                warnings.warn(f"One attempt to improve the policy was given up. {error}", RuntimeWarning, stacklevel=1)
            spent[kind] += self._clock.work - before


def _forecast(kind: Kind) -> float:
    try:
        return kind.forecast()
    except TooLarge:
        return math.inf
