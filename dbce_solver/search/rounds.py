"""Running the stages in turn, for as long as they gain.

In each *round*, every stage that applies makes one attempt, if its forecast fits in the allowance. The search ends
when the best policy meets its bound. Otherwise, once the first round is over, it ends when the allowance is spent, or
when it has an equilibrium and the last rounds have gained nothing.

The allowance is for closing the present gap to the bound, so it begins anew whenever an attempt halves that gap.
Otherwise one attempt that got close to the bound could use it all, and its answer would never be challenged.
"""

import math
import warnings
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count

from dbce_envs.model.checks import Floats
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.objective import Aim
from dbce_solver.problem.problem import Problem
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.runtime.clock import last_look, pass_on
from dbce_solver.search.bounds import least_loss
from dbce_solver.search.stages.allowance import MOST_WORK, allowance
from dbce_solver.search.stages.attempt import Survey
from dbce_solver.search.stages.table import NASH_STAGES, POLISHES, STAGES, Situation
from dbce_solver.search.standing import Context, Searching, Standing, in_order
from dbce_solver.search.workers import WORK_DONE, Finding, Order, Workers
from dbce_solver.tolerances import RELATIVE

IDLE_ROUNDS = 4
"""The search ends after so many rounds without gain."""

IDLE_WORK, IDLE_SHARE = 0.5, 0.07
"""It ends after fewer, but at least one, if they took this much work and this share of the allowance."""

GAIN = 3e-3
"""The share of the cost that counts as a gain. See `Candidate.is_ahead_of`."""

ORDINARY = 0.1
"""The size, in its unit, of the errors that the stages' steps suit."""


def refine(standing: Standing, context: Context, start: Floats | None) -> Searching:
    """Find an equilibrium if there is none, and then serve each aim of the objective in turn."""
    problem = _magnified(standing.best)
    standing = standing.judged_by(problem)
    with Workers(context.plan.jobs, context.solver.clock) as workers:
        if start is not None and not standing.best.is_enough:
            standing = yield from _Rounds(standing, workers, context).polish(start)
        return (yield from in_order(standing, problem.aim_by_aim, lambda each: _Rounds(each, workers, context).run()))


def _magnified(leader: Candidate) -> Problem:
    """The stages weigh the error against regret, in its unit. A chance that is always small would be lost."""
    problem, dynamics, error = leader.problem, leader.problem.dynamics, leader.problem.error
    if dynamics.is_large or leader.error.precision >= leader.error.coarse_precision:
        return problem
    at_random = error.near(error.quantities.smooth(Occupancies(dynamics, dynamics.uniform_policy())))
    if at_random.precision >= at_random.coarse_precision:
        return problem
    size = max(at_random.precision, leader.error.precision) / RELATIVE
    return replace(problem, error=replace(error, magnification=max(ORDINARY * error.unit / size, 1.0)))


class _Rounds:
    """The attempts on one problem. Their *places* count along the table of stages, round after round."""

    def __init__(self, standing: Standing, workers: Workers, context: Context) -> None:
        self._standing, self._workers, self._context = standing, workers, context
        self._plan, self._clock = context.plan, context.solver.clock
        self._survey = Survey(standing.best.problem)
        self._began = self._allowance_began = self._clock.work

    def polish(self, start: Floats) -> Searching:
        """One attempt near a policy that the caller thinks is close to the answer."""
        now = Situation.of(self._survey, self._standing.best)
        stage = next(stage for stage in POLISHES if stage.applies(now))
        if stage.forecast(self._survey) <= MOST_WORK / 3:
            order = Order(stage, start, self._plan.seed, self._plan.effort, place=0, round=0)
            for _, finding in self._workers.findings(self._survey, iter([order]), self._report):
                yield from self._take(order, finding)
        return self._standing

    def run(self) -> Searching:
        """Make attempts until the rule says to stop."""
        place: int | None = 0
        last_gap = math.inf
        while place is not None and (gap := self._gap()) > 0:
            if gap < last_gap / 2:
                self._allowance_began = self._clock.work
            last_gap = gap
            place = yield from self._until_a_gain(place)
        return self._standing

    def _until_a_gain(self, first: int) -> Generator[Standing, None, int | None]:
        """Returns the place after the attempt that gained, or None if the search is over."""
        leader, effort, last_gain = self._standing.best, self._plan.effort, self._clock.work
        is_in_doubt = leader.seems_an_equilibrium and not leader.is_equilibrium  # as any other may well be
        allowed = effort * allowance(0.0 if is_in_doubt else self._gap())
        now = Situation.of(self._survey, leader)
        stages = NASH_STAGES if now.seeks_nash else STAGES
        takes_part = [stage.applies(now) and stage.forecast(self._survey) <= allowed for stage in stages]
        if not any(takes_part):
            return None

        idle_work = max(effort * IDLE_WORK, IDLE_SHARE * allowed)

        def places_from(place: int) -> Iterator[int]:
            return (each for each in count(place) if takes_part[each % len(stages)])

        def is_over(place: int) -> bool:
            if place >= len(stages) and self._clock.work - self._allowance_began >= allowed:
                return True
            idle_rounds = (place - first) // len(stages)
            if not leader.seems_an_equilibrium or idle_rounds == 0:
                return False
            return idle_rounds >= effort * IDLE_ROUNDS or self._clock.work - last_gain >= idle_work

        if is_over(next(places_from(first))):
            return None
        orders = (
            Order(stages[place % len(stages)], leader.policy, self._plan.seed, effort, place, place // len(stages))
            for place in places_from(first)
        )
        for order, finding in self._workers.findings(self._survey, orders, self._report):
            yield from self._take(order, finding)
            if _has_gained(self._standing.best, leader) or self._gap() <= 0:
                return order.place + 1
            if is_over(next(places_from(order.place + 1))):
                break
        return None

    def _take(self, order: Order, finding: Finding) -> Iterator[Standing]:
        """Weigh what an attempt found, and pass on whatever cut it short."""
        if finding.policy is not None:
            with last_look():
                found = self._survey.scored(finding.policy)
                self._standing = self._standing.after(found, order.stage.name, self._context)
            yield self._standing
        if finding.failure is not None:
            message = f"An attempt was cut short, and the run went on. {finding.failure}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        pass_on(finding.stopped)
        self._clock.charge(finding.work)

    def _gap(self) -> float:
        """How far the best policy's cost is above what is good enough, as a share of the steps or of a range."""
        best = self._standing.best
        if not best.is_equilibrium:
            return math.inf
        if Aim(best.cost, self._good_enough).is_met:
            return 0.0
        return min((best.cost.value - self._good_enough) / best.cost.unit, 1.0)

    @cached_property
    def _good_enough(self) -> float:
        """The cost at which the search may stop. It is first needed once there is an equilibrium."""
        best = self._standing.best
        if best.problem.prefer is None:
            return best.problem.enough
        return least_loss(best, self._context.solver) + best.cost.tie

    def _report(self, activity: str, amount: float) -> None:
        """Pass on a stage's own activity. With `WORK_DONE`, `amount` is the work of the attempt in hand.

        Nobody knows when the gains will end, so the bar only ever closes in on its end.
        """
        if activity != WORK_DONE:
            self._context.progress(activity, amount)
            return
        leader, work = self._standing.best, self._clock.work - self._began + amount
        if not leader.is_equilibrium:
            activity = "Finding an equilibrium"
        elif leader.problem.prefer is None:
            activity = "Lowering the error"
        else:
            activity = "Serving the preference"
        self._context.progress(activity, work / (work + self._plan.effort))


def _has_gained(new: Candidate, old: Candidate) -> bool:
    if not old.is_equilibrium:
        return new.is_equilibrium or new.estimate.regret < old.estimate.regret / 2
    return new.is_ahead_of(old, GAIN)
