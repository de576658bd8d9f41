"""How `solve` chooses a policy for the steps so far.

Until the full search is due, plain DBCPI only looks for a policy that meets the lower bound. After the full search,
the policy is only adjusted as more steps move the estimate.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.goal import Goal
from dbce_solver.problem.incentives import Incentives
from dbce_solver.runtime.clock import OutOfTime, Progress, last_look, stop_of, within
from dbce_solver.runtime.lp import Solver, SolverError
from dbce_solver.sampling.bounds import seems_to_hold
from dbce_solver.sampling.budget import SEARCH_BY, Budget
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.margin import PRICE, Margin, is_worth_trying
from dbce_solver.search.driver import optimise
from dbce_solver.search.rounds import Plan
from dbce_solver.solving.problem import Problem

FOLLOWING_EFFORT, NOISY_EFFORT = 0.1, 0.6
"""The efforts of a search after the full one, and of a full one whose last digits would be lost in noise."""

EARLY_ITERATIONS = 12
"""Of DBCPI, before the full search is due. A bound that is easy to meet is met in fewer."""

SWAMPED = 1.0
"""Noise swamps an equilibrium whose merit is worse than that of a safe one with the highest possible error."""

LOOSER = 10
"""The margin's steps leave a trace of regret, so its answer is held to so many times the search's tolerance."""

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
        if choice.is_thorough:
            return self._followed(choice)
        is_final_estimate = is_last or not choice.seen.tally.is_random
        if is_final_estimate or self.budget.sampler.steps >= self.budget.search_at:
            return self._searched_in_full(choice, is_final_estimate)
        return self._searched_early(choice)

    def _searched_early(self, choice: Choice) -> Choice:
        """Plain DBCPI, in case the bound is so easy to meet that no full search is needed."""
        plan = self.problem.plan
        plan = plan._replace(refine=False, max_iterations=min(plan.max_iterations, EARLY_ITERATIONS))
        choice = self._searched(choice, plan, self._least_seconds)
        return replace(choice, is_thorough=self._cannot_be_bettered(choice))

    def _searched_in_full(self, choice: Choice, is_final_estimate: bool) -> Choice:
        plan = self.problem.plan
        if choice.seen.tally.is_random:
            plan = plan._replace(effort=plan.effort * NOISY_EFFORT)
        needs_time_after = self.budget.sampler.in_doubt or not is_final_estimate or self._can_have_a_margin(choice)
        choice = self._searched(choice, plan, self._seconds_until(SEARCH_BY if needs_time_after else 1.0))
        choice = replace(choice, is_thorough=True)
        return self._steadier(choice, self._made_safe(choice), plan)

    def _steadier(self, found: Choice, safe: Choice, plan: Plan) -> Choice:
        """`safe` is the equilibrium `found` with its margin. If noise swamps `found`, another start may do better.

        The least error is often bought by leaving agents indifferent in state after state, and the margin's small steps
        cannot undo all of that. Agents who are paid well for obeying have more to lose by disobeying. So this searches
        again, for the highest welfare at nearly the same error, and keeps whichever ends with the better merit.
        """
        if safe.stopped != "finished" or safe.goal.prefer is not None or not self._can_have_a_margin(safe):
            return safe
        try:
            with within(self.budget.until(SEARCH_BY)), suppress(SolverError):
                if found.is_equilibrium(found.seen.pooled) and self._merit(found) >= SWAMPED:
                    return self._better(safe, self._richer(found, plan))
        except (OutOfTime, KeyboardInterrupt) as error:
            return replace(safe, stopped=stop_of(error))
        return safe

    def _richer(self, choice: Choice, plan: Plan) -> Choice:
        """The equilibrium of highest welfare under a cap a little above the error of `choice`, with its margin."""
        cap = choice.error + PRICE * choice.goal.error.unit  # 1% of the error's whole range
        goal = replace(choice.goal, prefer="welfare", enough=cap)
        richer = self._searched(replace(choice, goal=goal), plan, math.inf)
        return replace(self._made_safe(richer), goal=choice.goal)

    def _better(self, first: Choice, second: Choice) -> Choice:
        """The second, if it is an equilibrium of better merit. Either way, it says whether the run was stopped."""
        if second.stopped != "interrupted":
            with last_look():
                if second.is_equilibrium(second.seen.pooled) and self._merit(second) < self._merit(first):
                    return second
        return replace(first, stopped=second.stopped)

    def _merit(self, choice: Choice) -> float:
        """What the margin makes least. Every policy is judged on the same draws, so that luck cannot favour one."""
        rng = np.random.default_rng(self.problem.settings.seed)
        margin = Margin(choice.seen, choice.policy, self._goal(choice), choice.tolerance, keeps_error=False, rng=rng)
        return margin.merit(choice.policy)

    def _followed(self, choice: Choice) -> Choice:
        """The margin's small steps follow the estimate best. Where they cannot, a short search does."""
        if followed := self._with_margin(choice):
            return followed
        plan = self.problem.plan
        plan = plan._replace(effort=plan.effort * FOLLOWING_EFFORT)
        return self._made_safe(self._searched(choice, plan, self._seconds_until(SEARCH_BY)))

    def _made_safe(self, choice: Choice) -> Choice:
        """With a margin, if it needs one and can have one."""
        return self._with_margin(choice, only_if_needed=True) or choice

    def _goal(self, choice: Choice) -> Goal:
        goal = replace(choice.goal, enough=max(choice.goal.enough - choice.leeway, choice.floor))
        return replace(goal, dynamics=choice.seen.pooled.dynamics) if choice.seen.is_learned else goal

    @property
    def _least_seconds(self) -> float:
        """Any search may take a tenth of the time limit."""
        return self.budget.clock.limit / 10

    def _seconds_until(self, share: float) -> float:
        """For a search that should be over when this share of the time limit has passed."""
        return max(self.budget.until(share), self._least_seconds)

    def _searched(self, choice: Choice, plan: Plan, seconds: float) -> Choice:
        seen = choice.seen
        start = self._start(choice) if plan.refine else None
        plan = plan._replace(knows_game=seen.is_learned)
        with within(seconds):
            found = optimise(seen.pooled, self._goal(choice), plan, self.budget.clock, self.progress, start)
        history = [entry._replace(env_steps=self.budget.sampler.steps) for entry in found.history]
        choice = replace(choice, history=(*choice.history, *history))
        if found.stopped != "finished":
            choice = replace(choice, stopped=found.stopped)
        return choice if found.policy is None else replace(choice, policy=found.policy, stage=found.stage)

    def _start(self, choice: Choice) -> Floats | None:
        """The last policy that was found; or before there is one, the caller's, if it is of this game."""
        if choice.stage != "start":
            return choice.policy
        given = self.problem.algorithm.start
        return given if given is not None and len(given) == choice.seen.game.n_states else None

    def _cannot_be_bettered(self, choice: Choice) -> bool:
        if choice.stopped != "finished" or choice.goal.prefer is not None:
            return False
        meets_bound = choice.error <= choice.goal.enough + choice.goal.error.precision
        return meets_bound and choice.is_equilibrium(choice.seen.pooled)

    def _can_have_a_margin(self, choice: Choice) -> bool:
        """Where steps are free, more of them remove the noise at no cost in error."""
        if self.budget.is_free or not self.problem.plan.refine or choice.stopped == "interrupted":
            return False
        return choice.seen.tally.is_random and is_worth_trying(choice.seen.pooled)

    def _with_margin(self, choice: Choice, only_if_needed: bool = False) -> Choice | None:
        """A nearby equilibrium of the estimate that noise is less likely to upset; None if there is none to be had."""
        if not self._can_have_a_margin(choice):
            return None
        seen, goal = choice.seen, self._goal(choice)
        try:
            with within(self._seconds_until(SEARCH_BY)), suppress(SolverError):
                if only_if_needed and seems_to_hold(choice, self.rng):
                    return None
                keeps_error = choice.error <= goal.enough + goal.error.tie or choice.cap is not None
                margin = Margin(seen, choice.policy, goal, choice.tolerance, keeps_error, self.rng)
                policy = margin.improved(choice.policy, Solver(self.budget.clock))
                if Incentives(seen.pooled, policy).breach(LOOSER * goal.tolerance) is None:
                    return replace(choice, policy=policy)
        except (OutOfTime, KeyboardInterrupt) as error:
            return replace(choice, stopped=stop_of(error))
        return None
