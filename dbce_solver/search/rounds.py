"""Running the stages in turn, for as long as they gain.

In each *round*, every stage that applies makes one attempt, if its forecast fits in the allowance. The search ends
when the best policy meets its bound. Otherwise, once the first round is over, it ends when the allowance is spent, or
when it has an equilibrium and the last rounds have gained nothing.

The allowance is for closing the present gap to the bound, so it begins anew whenever an attempt halves that gap.
Otherwise one attempt that got close to the bound could use it all, and its answer would never be challenged.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from dbce_envs.model.checks import Floats
from dbce_solver.problem.goal import Candidate, Goal
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock, Progress, last_look
from dbce_solver.runtime.lp import Solver, SolverError
from dbce_solver.search.bounds import least_loss
from dbce_solver.search.history import Record
from dbce_solver.search.stages.allowance import MOST_WORK, allowance
from dbce_solver.search.stages.attempt import Search
from dbce_solver.search.stages.table import POLISHES, STAGES, Situation
from dbce_solver.search.workers import WORK_DONE, Finding, Order, Workers
from dbce_solver.tolerances import RELATIVE

IDLE_ROUNDS = 4
"""The search ends after so many rounds without gain."""

IDLE_WORK, IDLE_SHARE = 0.5, 0.07
"""It ends after fewer, but at least one, if they took this much work and this share of the allowance."""

GAIN = 3e-3
"""The share of the error that counts as a gain. See `Candidate.is_ahead_of`."""

ORDINARY = 0.1
"""The size, in its unit, of the errors that the stages' steps suit."""


class Plan(NamedTuple):
    """How hard to search. The first fields are those of `solve`.

    Attributes:
        knows_game: whether the model is the game that the answer will be judged in, so that its regrets are true.
    """

    max_iterations: int = 40
    refine: bool = True
    effort: float = 1.0
    seed: int = 0
    jobs: int = 1
    knows_game: bool = True


def refine(model: Model, plan: Plan, start: Floats | None, solver: Solver, progress: Progress, record: Record) -> None:
    """Find an equilibrium if the `record` has none, lower its error, and then serve the preference."""
    if record.leader.is_equilibrium and model.has_fixed_gains:
        return  # the fixed-Q problem was the whole problem
    goal = _magnified(record.leader)
    record.best = Candidate(goal, record.leader.estimate)
    with Workers(plan.jobs, solver.clock) as workers:
        rounds = _Rounds(plan, workers, solver.clock, progress, record)
        if start is not None and (goal.prefer is not None or not record.leader.is_enough):
            rounds.polish(Search(model, replace(goal, serves_preference=goal.prefer is not None)), start)
        rounds.run(Search(model, goal), goal.enough)
        best = record.leader
        if goal.prefer is None or not best.is_equilibrium:
            return
        cap = goal.enough if best.is_enough else best.error
        goal = replace(goal, enough=cap, serves_preference=True)
        record.best = Candidate(goal, best.estimate)
        rounds.run(Search(model, goal), least_loss(record.best, model, solver))


def _magnified(leader: Candidate) -> Goal:
    """The stages weigh the error against regret, in its unit. A chance that is always small would be lost."""
    goal, dynamics = leader.goal, leader.goal.dynamics
    if dynamics.is_large or leader.scale.zoom == 1:
        return goal
    at_random = goal.error.near(goal.error.densities(dynamics, dynamics.uniform_policy()).smooth)
    if at_random.zoom == 1:
        return goal
    size = max(at_random.precision, leader.scale.precision) / RELATIVE
    return replace(goal, error=replace(goal.error, magnification=max(ORDINARY * goal.error.unit / size, 1.0)))


class _Rounds:
    """A *turn* counts the places in the table of stages, round after round."""

    def __init__(self, plan: Plan, workers: Workers, clock: Clock, progress: Progress, record: Record) -> None:
        self._plan = plan
        self._workers = workers
        self._clock = clock
        self._progress = progress
        self._record = record
        self._bar_began = clock.work
        self._allowance_began = clock.work

    def polish(self, search: Search, start: Floats) -> None:
        """One attempt near a policy that the caller thinks is close to the answer."""
        now = Situation.of(search, self._record.leader)
        stage = next(stage for stage in POLISHES if stage.applies(now))
        if stage.forecast(search) <= MOST_WORK / 3:
            order = Order(stage, start, self._plan.seed, self._plan.effort, turn=0, round=0)
            for _, finding in self._workers.findings(search, iter([order]), self._report):
                self._take(search, order, finding)

    def run(self, search: Search, bound: float) -> None:
        """Make attempts until the rule says to stop. `bound` is on the error, or on the loss of a preference."""
        self._bar_began = self._clock.work
        self._allowance_began = self._clock.work
        turn: int | None = 0
        last_gap = math.inf
        while turn is not None and (gap := _gap(self._record.leader, bound)) > 0:
            if gap < last_gap / 2:
                self._allowance_began = self._clock.work
            last_gap = gap
            turn = self._until_a_gain(search, bound, turn)

    def _until_a_gain(self, search: Search, bound: float, first_turn: int) -> int | None:
        """Returns the turn after the attempt that gained, or None if the search is over."""
        leader, effort, last_gain = self._record.leader, self._plan.effort, self._clock.work
        is_in_doubt = leader.seems_an_equilibrium and not leader.is_equilibrium  # as any other may well be
        allowed = effort * allowance(0.0 if is_in_doubt else _gap(leader, bound))
        now = Situation.of(search, leader)
        places = [k for k, stage in enumerate(STAGES) if stage.applies(now) and stage.forecast(search) <= allowed]
        if not places:
            return None

        idle_work = max(effort * IDLE_WORK, IDLE_SHARE * allowed)

        def turns_from(first: int) -> Iterator[int]:
            return (turn for turn in count(first) if turn % len(STAGES) in places)

        def is_over(turn: int) -> bool:
            if turn >= len(STAGES) and self._clock.work - self._allowance_began >= allowed:
                return True
            idle_rounds = (turn - first_turn) // len(STAGES)
            if not leader.seems_an_equilibrium or idle_rounds == 0:
                return False
            return idle_rounds >= effort * IDLE_ROUNDS or self._clock.work - last_gain >= idle_work

        if is_over(next(turns_from(first_turn))):
            return None
        orders = (
            Order(STAGES[turn % len(STAGES)], leader.policy, self._plan.seed, effort, turn, turn // len(STAGES))
            for turn in turns_from(first_turn)
        )
        for order, finding in self._workers.findings(search, orders, self._report):
            self._take(search, order, finding)
            if _has_gained(self._record.leader, leader) or _gap(self._record.leader, bound) <= 0:
                return order.turn + 1
            if is_over(next(turns_from(order.turn + 1))):
                break
        return None

    def _take(self, search: Search, order: Order, finding: Finding) -> None:
        """Offer what an attempt found, and pass on whatever cut it short."""
        if finding.policy is not None:
            with last_look():
                found = Candidate(self._record.leader.goal, search.scored(finding.policy).estimate)
                self._record.add(found, order.stage.name)
        if isinstance(finding.trouble, SolverError):
            message = f"An attempt was cut short, and the run went on. {finding.trouble}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        elif finding.trouble is not None:
            raise finding.trouble
        self._clock.charge(finding.work)

    def _report(self, activity: str, amount: float) -> None:
        """Pass on a stage's own activity. With `WORK_DONE`, `amount` is the work of the attempt in hand.

        Nobody knows when the gains will end, so the bar only ever closes in on its end.
        """
        if activity != WORK_DONE:
            self._progress(activity, amount)
            return
        leader, work = self._record.leader, self._clock.work - self._bar_began + amount
        if not leader.is_equilibrium:
            activity = "Finding an equilibrium"
        elif leader.goal.serves_preference:
            activity = "Serving the preference"
        else:
            activity = "Lowering the error"
        self._progress(activity, work / (work + self._plan.effort))


def _gap(best: Candidate, bound: float) -> float:
    """How far the error is above its bound, as a share of the steps; or the loss, as a share of a range of rewards."""
    if not best.is_equilibrium:
        return math.inf
    if best.goal.serves_preference:
        return min(best.loss - bound - best.goal.loss_tie, 1.0)
    if best.is_enough:
        return 0.0
    return min((best.error - bound) / best.scale.unit, 1.0)


def _has_gained(new: Candidate, old: Candidate) -> bool:
    if not old.is_equilibrium:
        return new.is_equilibrium or new.estimate.regret < old.estimate.regret / 2
    return new.is_ahead_of(old, GAIN)
