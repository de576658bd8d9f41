"""The method `"sampled"`: take steps, solve the game that they show, and go on until they show an equilibrium.

Each round aims its steps at the regrets that the last policy leaves in doubt. Early rounds only glance at their game.
One gets the full search, and later ones follow its equilibrium as the estimate moves. An env that may be other than a
table says ends with a *trial*: the policy is fixed and played, and those steps alone measure its error.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.certificate.evidence import Evidence, error_interval, holds
from dbce_solver.core.clock import Clock, OutOfTime, Progress, within
from dbce_solver.core.dynamics import distribution
from dbce_solver.core.goal import Goal
from dbce_solver.core.history import Entry
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import Solver, SolverError
from dbce_solver.sampling.budget import FIRST_BY, FIRST_TRIAL, SEARCH_BY, STEPS_BY, TRIAL, TRIAL_BY, Budget
from dbce_solver.sampling.doubt import Doubt
from dbce_solver.sampling.margin import Margin, fits
from dbce_solver.sampling.samplers import Batches, Walks
from dbce_solver.search.driver import Result, optimise
from dbce_solver.solving import findings
from dbce_solver.solving.problem import Problem

GLANCE, NOISY = 0.1, 0.6
"""The efforts of a search other than the full one, and of a full one whose last digits would be lost in noise."""

SHORTEST_TRIAL = 100
"""Fewer steps give no interval."""


@dataclass
class Run:
    """What a run that samples has so far. It searches many times, on ever better tables, and may be cut short."""

    clock: Clock
    progress: Progress
    policy: Floats | None = None
    stage: str = "start"
    history: list[Entry] = field(default_factory=list)
    env_steps: int = 0

    def tell(self, activity: str, done: float) -> None:
        """Report progress, and stop the run here if its time is up."""
        self.progress(activity, min(done, 1.0))
        self.clock.remaining()

    def take(self, result: Result) -> None:
        """Make a search's policy the run's, and pass on whatever cut the search short."""
        if result.policy is not None:
            self.policy, self.stage = result.policy, result.stage
        self.history += [entry._replace(env_steps=self.env_steps) for entry in result.history]
        if result.stopped != "finished":
            raise OutOfTime if result.stopped == "time_limit" else KeyboardInterrupt


class Learner:
    """Keeps `run.policy` a policy of `problem.game`, so that the run can be cut short at any time."""

    def __init__(self, run: Run, problem: Problem, sampler: Batches | Walks, cap: int | None) -> None:
        self._run, self._problem, self._sampler = run, problem, sampler
        self._rng, self._budget = (
            np.random.default_rng(problem.settings.seed).spawn(1)[0],
            Budget(sampler, cap, run.clock),
        )
        self._budget.trial = math.inf if problem.requirement else FIRST_TRIAL
        self._order, self._seen = sampler.order, sampler.experience()
        self._posed = None if problem.game is None else problem.pose(problem.game)
        self._doubted: Doubt | None = None
        self._searched = False  # whether the full search is over
        self._fresh = False  # whether the policy was chosen on all the steps
        self._leeway = 0.0  # by which to stay below a baseline's cap on the error, for the interval to be below it too
        self._interval: tuple[float, float] | None = None  # from the trial of the present policy
        self._hidden: str | None = None

    def learn(self) -> None:
        budget, sampler = self._budget, self._sampler
        steps, aim, by = budget.lacking(self._seen), None, FIRST_BY
        while True:
            sampler.take(min(steps, budget.room(self._seen)), aim, budget.until(by))
            self._look()
            last, aim, by = budget.room(self._seen) <= 0 or budget.is_past(STEPS_BY), None, STEPS_BY
            if not last and (steps := budget.lacking(self._seen)):
                continue
            final = last or not self._seen.tally.is_random
            self._choose(final or sampler.steps >= budget.search_at, final)
            if not (self._searched or budget.dear):
                steps = budget.before_search()
                continue
            if (done := self._is_settled()) and not self._searched:
                self._choose(True, False)
                done = self._is_settled()
            if not done and self._seen.is_learned and budget.is_hopeless(self._doubt.shortfall):
                self.test()
                return
            if (done or last) and (self.test() or budget.is_spent(self._seen)):
                return
            steps, aim = budget.more(self._seen, self._doubt.shortfall), self._doubt.aim

    def test(self) -> bool:
        """Try the policy out, if the env needs that. Returns whether more steps would be of no use."""
        sampler, problem, before = self._sampler, self._problem, self._seen
        if not isinstance(sampler, Walks) or not sampler.in_doubt:
            return True
        self._try_out(sampler)
        if not self._seen.is_learned:
            return before.tally.is_random or not self._seen.tally.is_random
        self._hidden, self._budget.trial = sampler.hidden(), 1.2 * sampler.trial_steps
        if self._hidden:
            self._look()
        problem.evidence = evidence = self._evidence()
        self._searched &= before.is_learned  # else it was a search of the table, which the trial has shown to be wrong
        if self._hidden or not self._searched:
            return bool(self._hidden)
        if (cap := problem.algorithm.cap) is not None and problem.floor < cap < evidence.error_interval[1]:
            self._leeway = min(self._leeway + 1.5 * (evidence.error_interval[1] - cap), cap - problem.floor)
            return self._error() > cap + self._goal.error.tie
        return evidence.doubt is None or self._is_futile()

    def conclude(self) -> None:
        """Count every step, whatever ended the run, and say what is left to say."""
        problem, solved = self._problem, self._run.policy is not None
        problem.hurried = self._budget.hurried
        if problem.game is None or not self._run.env_steps == self._seen.tries.sum() == self._sampler.steps:
            self._look()
        problem.remarks = findings.remarks(seen := self._seen, self._sampler)
        if solved and (message := findings.warning(seen, self._hidden)):
            warnings.warn(message, RuntimeWarning, stacklevel=8)
        if not seen.is_learned and seen.is_ample:
            problem.evidence = None
        if seen.is_learned and problem.evidence == Evidence():
            problem.evidence = self._evidence() if solved else Evidence((self._goal.error.least, math.inf))
        noisy = solved and seen.fewest > 1 and seen.tally.is_random and not self._hidden
        if noisy and not (self._fresh and self._has_failed()):
            problem.advice = (findings.advice(seen, self._doubt.shortfall),)

    @property
    def _policy(self) -> Floats:
        return self._seen.model.dynamics.uniform_policy() if self._run.policy is None else self._run.policy

    @property
    def _goal(self) -> Goal:
        """A learned game is posed only when it is needed, since the requirement may name states yet to be seen."""
        if self._posed is None:
            self._posed = self._problem.pose(self._seen.game)
        if self._seen.bonus is None and (bonus := self._problem.bonus(self._seen.game)) is not None:
            self._seen = replace(self._seen, bonus=bonus)
        return replace(self._posed, enough=max(self._posed.enough - self._leeway, self._problem.floor))

    @property
    def _doubt(self) -> Doubt:
        if self._doubted is None:
            ignored, settings = self._seen.indifferent & self._budget.has_waited(self._seen), self._problem.settings
            self._doubted = Doubt(self._seen, self._policy, settings.tolerance, ignored, settings.seed)
        return self._doubted

    def _error(self) -> float:
        return self._goal.error.of_policy(self._goal.dynamics, self._policy)

    def _evidence(self) -> Evidence:
        error = self._goal.error
        return findings.evidence_of(self._seen, self._policy, error, self._problem, self._interval, self._hidden)

    def _look(self) -> None:
        """Take in the new steps. A learned game may have new states, in which the policy is uniform."""
        run, problem, sampler = self._run, self._problem, self._sampler
        seen = sampler.experience(True) if isinstance(sampler, Walks) and self._hidden else sampler.experience()
        if seen.is_learned:
            policy = np.zeros(seen.game.allowed.shape)
            if run.policy is not None:
                policy[np.argsort(sampler.order)[self._order]] = run.policy
                run.policy = distribution(np.where(policy.any(axis=1, keepdims=True), policy, seen.game.allowed))
            problem.game, problem.floor, problem.evidence = seen.game, -math.inf, Evidence()
            problem.settings = replace(problem.settings, tolerance=problem.learned_tolerance)
            self._order, self._posed = sampler.order, None
        self._seen, self._doubted, self._fresh, run.env_steps = seen, None, False, sampler.steps

    def _choose(self, fully: bool, final: bool) -> None:
        """Make the run's policy one for the present estimate. A `final` search may use up the time."""
        run, goal, plan, budget = self._run, self._goal, self._problem.plan, self._budget
        model, self._interval, self._fresh = self._seen.pooled, None, True
        if self._seen.is_learned:
            goal, self._problem.evidence = replace(goal, dynamics=model.dynamics), Evidence()
        tunes = plan.refine and budget.dear and self._seen.tally.is_random and fits(model)
        if not (fully or budget.dear or self._searched):  # it only asks whether the bound is easy to meet
            plan = plan._replace(refine=False, max_iterations=min(plan.max_iterations, 12))
        full = NOISY if self._seen.tally.is_random else 1.0
        share = 0.0 if not fully else 1.0 if final and not self._sampler.in_doubt else SEARCH_BY
        try:
            with within(max(budget.until(share) if share else 0, run.clock.limit / 10)):
                if self._searched and tunes and self._tune(goal, 1.0 * budget.dear):
                    return
                start = self._problem.algorithm.start if run.policy is None else run.policy
                start = start if plan.refine and start is not None and len(start) == len(model.rewards) else None
                effort = plan.effort * (full if fully and not self._searched else GLANCE)
                self._searched, self._doubted = self._searched or fully, None
                plan = plan._replace(effort=effort, knows_game=self._seen.is_learned)
                run.take(optimise(model, goal, plan, run.clock, run.progress, start))
                if goal.prefer is None and self._error() <= goal.enough + goal.error.precision:
                    self._searched = self._searched or not self._has_failed()  # there is nothing better to find
                if tunes and budget.dear and not self._is_settled():
                    self._tune(goal, 1.0)
        except OutOfTime:
            budget.hurried, self._doubted = True, None
            run.clock.remaining()

    def _tune(self, goal: Goal, price: float) -> bool:
        """Returns whether the policy is now an equilibrium of the estimate. If not, it stays as it was."""
        model = self._seen.pooled
        keep = self._error() <= goal.enough + goal.error.tie or self._problem.algorithm.cap is not None
        with suppress(SolverError):
            policy = Margin(model, goal, self._doubt, price, keep).improved(self._policy, Solver(self._run.clock))
            if Incentives(model, policy).breach(10 * goal.tolerance) is None:
                self._run.policy, self._doubted = policy, None
                return True
        return False

    def _try_out(self, sampler: Walks) -> None:
        """Play the policy until the interval is half a tolerance wide, as a share of the error's whole range."""
        budget, steps = self._budget, self._budget.first_trial(self._seen)
        discount = self._seen.game.discount if self._goal.error.is_discounted else 1.0  # else late steps count too
        sampler.begin_trial()
        most = min(budget.total - sampler.steps, math.ceil(TRIAL * budget.total))
        while (left := most - sampler.trial_steps) > 0 and not budget.is_past(TRIAL_BY):
            sampler.try_out(min(steps, left), self._policy, discount, budget.until(TRIAL_BY))
            self._look()
            if not self._seen.is_learned or sampler.trial_steps < SHORTEST_TRIAL:
                return
            if self._problem.requirement is None:
                self._interval = 0.0, 0.0
                return
            played, error = replace(sampler.experience(True), least_novelty=self._seen.novelty), self._goal.error
            self._interval = low, high = error_interval(played, self._policy, error, self._rng)
            if (excess := (high - low) / (self._problem.settings.tolerance / 2 * error.unit)) <= 1:
                return
            steps = round(sampler.trial_steps * np.clip(1.2 * excess**2 - 1, 0.5, 8))

    def _is_settled(self) -> bool:
        """Whether the steps show an equilibrium, or more of them cannot help."""
        seen, tolerance = self._seen, self._problem.settings.tolerance
        if not seen.tally.is_random or (self._searched and self._is_futile()):
            return True
        if self._doubt.shortfall > 1:
            return False
        # The standard errors say nothing of disobeying throughout. A table needs few draws, since it has the last word.
        tolerance, games = (tolerance, 12) if seen.is_learned else (0.7 * tolerance, 2)
        return bool(seen.indifferent.any()) or holds(seen, self._policy, tolerance, games, self._rng)

    def _is_futile(self) -> bool:
        """Whether all that is in doubt is an agent's indifference, or the search itself has failed."""
        if self._seen.indifferent.any():
            return self._doubt.shortfall <= 1
        fresh = self._fresh or not self._seen.tally.is_random
        return fresh and self._seen.fewest > 1 and self._has_failed()

    def _has_failed(self) -> bool:
        """Whether the policy is no equilibrium even of the estimate."""
        return Incentives(self._seen.pooled, self._policy).breach(self._problem.settings.tolerance) is not None
