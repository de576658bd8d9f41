"""How `solve` chooses a policy for the steps so far.

Until the full search is due, plain DBCPI only looks for a policy that meets the lower bound. The full search runs once.
After it, the policy just follows the estimate as more steps move it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dbce_solver.core.clock import OutOfTime, Progress, stop_of, within
from dbce_solver.core.goal import Goal
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import Solver, SolverError
from dbce_solver.sampling.bounds import seems_to_hold
from dbce_solver.sampling.budget import SEARCH_BY, Budget
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.margin import Margin, fits
from dbce_solver.search.driver import optimise
from dbce_solver.search.rounds import Plan
from dbce_solver.solving.problem import Problem

FOLLOWING_EFFORT, NOISY_EFFORT = 0.1, 0.6
"""The efforts of a search after the full one, and of a full one whose last digits would be lost in noise."""

EARLY_ITERATIONS = 12
"""Of DBCPI, before the full search is due. A bound that is easy to meet is met in fewer."""

GIVING_WAY = 1.5
"""If a trial's interval passes a baseline's cap, the next policy aims lower by so many times the excess."""


@dataclass(frozen=True)
class Searcher:
    """A `Chooser` that searches the estimate for the best equilibrium."""

    problem: Problem
    budget: Budget
    progress: Progress
    rng: np.random.Generator

    def kept(self, seen: Experience, last: Choice | None) -> Choice:
        problem = self.problem
        seen = replace(seen, bonus=problem.bonus(seen.game)) if problem.algorithm.bonus else seen
        goal, floor = (last.goal, last.floor) if last and last.seen.game is seen.game else problem.pose(seen.game)
        tolerance = problem.learned_tolerance if seen.is_learned else problem.settings.tolerance
        if last is None:
            return Choice(seen, goal.dynamics.uniform_policy(), goal, floor, tolerance, problem.algorithm.cap)
        return replace(
            last,
            seen=seen,
            policy=seen.carried(last.policy, last.seen),
            goal=goal,
            floor=floor,
            tolerance=tolerance,
            leeway=last.leeway + GIVING_WAY * last.overshoot,
            is_thorough=last.is_thorough and last.seen.is_learned == seen.is_learned,  # else it was of the wrong game
            evidence=None,
        )

    def chosen(self, choice: Choice, is_last: bool) -> Choice:
        plan, is_random = self.problem.plan, choice.seen.tally.is_random
        is_due = is_last or not is_random or self.budget.sampler.steps >= self.budget.search_at
        if not (choice.is_thorough or is_due):
            early = plan._replace(refine=False, max_iterations=min(plan.max_iterations, EARLY_ITERATIONS))
            choice = self._searched(choice, early, 0.0)
            return replace(choice, is_thorough=self._cannot_be_bettered(choice))
        if not choice.is_thorough:
            share = 1.0 if (is_last or not is_random) and not self.budget.sampler.in_doubt else SEARCH_BY
            full = plan._replace(effort=plan.effort * (NOISY_EFFORT if is_random else 1.0))
            choice = replace(self._searched(choice, full, share), is_thorough=True)
        elif followed := self._with_margin(choice):
            return followed
        else:
            choice = self._searched(choice, plan._replace(effort=plan.effort * FOLLOWING_EFFORT), SEARCH_BY)
        return self._with_margin(choice, only_if_needed=True) or choice

    def _goal(self, choice: Choice) -> Goal:
        goal = replace(choice.goal, enough=max(choice.goal.enough - choice.leeway, choice.floor))
        return replace(goal, dynamics=choice.seen.pooled.dynamics) if choice.seen.is_learned else goal

    def _seconds(self, share: float) -> float:
        """Until this share of the time limit has passed, but a tenth of it at least."""
        seconds = self.budget.clock.limit / 10
        return max(self.budget.until(share), seconds) if share else seconds

    def _searched(self, choice: Choice, plan: Plan, share: float) -> Choice:
        seen = choice.seen
        start = self.problem.algorithm.start if choice.stage == "start" else choice.policy
        if not plan.refine or (start is not None and len(start) != seen.game.n_states):
            start = None
        plan = plan._replace(knows_game=seen.is_learned)
        with within(self._seconds(share)):
            found = optimise(seen.pooled, self._goal(choice), plan, self.budget.clock, self.progress, start)
        history = [entry._replace(env_steps=self.budget.sampler.steps) for entry in found.history]
        choice = replace(choice, history=(*choice.history, *history))
        if found.stopped != "finished":
            choice = replace(choice, stopped=found.stopped)
        return choice if found.policy is None else replace(choice, policy=found.policy, stage=found.stage)

    def _cannot_be_bettered(self, choice: Choice) -> bool:
        if choice.stopped != "finished" or choice.goal.prefer is not None:
            return False
        meets_bound = choice.error <= choice.goal.enough + choice.goal.error.precision
        return meets_bound and choice.is_equilibrium(choice.seen.pooled)

    def _with_margin(self, choice: Choice, only_if_needed: bool = False) -> Choice | None:
        """A nearby equilibrium of the estimate that noise is less likely to upset; None if there is none to be had."""
        seen, goal = choice.seen, self._goal(choice)
        if self.budget.is_free or not (self.problem.plan.refine and seen.tally.is_random and fits(seen.pooled)):
            return None
        if choice.stopped == "interrupted":
            return None
        try:
            with within(self._seconds(SEARCH_BY)), suppress(SolverError):
                if only_if_needed and seems_to_hold(choice, self.rng):
                    return None
                keeps_error = choice.error <= goal.enough + goal.error.tie or choice.cap is not None
                margin = Margin(seen, choice.policy, goal, choice.tolerance, keeps_error, self.rng)
                policy = margin.improved(choice.policy, Solver(self.budget.clock))
                if Incentives(seen.pooled, policy).breach(10 * goal.tolerance) is None:
                    return replace(choice, policy=policy)
        except (OutOfTime, KeyboardInterrupt) as error:
            return replace(choice, stopped=stop_of(error))
        return None
