"""How `solve` chooses a policy for the steps so far.

Until the full search is due, plain DBCPI only looks for a policy that meets the lower bound. After the full search,
the policy is only adjusted as more steps move the estimate.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.posing.request import Request
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.problem import Problem
from dbce_solver.requirements.parts import reads_steps
from dbce_solver.runtime.clock import Progress, last_look, last_of, pass_on, within
from dbce_solver.runtime.lp import Solver, SolverError
from dbce_solver.sampling.bounds import seems_to_hold
from dbce_solver.sampling.choice import Cap, Choice
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.margin import PRICE, Margin, is_worth_trying
from dbce_solver.sampling.quota import SEARCH_BY, Quota
from dbce_solver.search.driver import optimise
from dbce_solver.search.standing import Context, Plan

FOLLOWING_EFFORT = 0.1
"""Of a search after the full one."""

SWAMPED = 1.0
"""Noise swamps an equilibrium whose merit is worse than that of a safe one with the highest possible error."""

LOOSER = 10
"""The margin's steps leave a trace of regret, so its answer is held to so many times the search's tolerance."""

GIVING_WAY = 1.5
"""If a trial's interval passes a baseline's cap, the next policy aims lower by so many times the excess."""


@dataclass(frozen=True)
class Searcher:
    """A `Chooser` that searches the estimate for the best equilibrium."""

    request: Request
    quota: Quota
    progress: Progress
    rng: np.random.Generator

    def kept(self, seen: Experience, last: Choice | None) -> Choice:
        request, cap = self.request, self.request.algorithm.cap
        seen = replace(seen, bonus=request.bonus(seen.game)) if request.algorithm.bonus else seen
        seen = replace(seen, pools_actions=True) if reads_steps(seen.game, request.requirement) else seen
        posed = last.posed if last and last.seen.game is seen.game else request.pose(seen.game, self.quota.total)
        tolerance = request.learned_tolerance if seen.is_learned else request.tolerance
        if last is None:
            return Choice(seen, posed, posed.dynamics.uniform_policy(), tolerance, None if cap is None else Cap(cap))
        return replace(
            last,
            seen=seen,
            posed=posed,
            policy=seen.carried(last.policy, last.seen),
            tolerance=tolerance,
            cap=last.cap and last.cap._replace(leeway=last.cap.leeway + GIVING_WAY * last.overshoot),
            is_thorough=last.is_thorough and last.seen.is_learned == seen.is_learned,  # else it was of the wrong game
            evidence=None,
        )

    def chosen(self, choice: Choice, is_last: bool) -> Choice:
        problem = self._problem(choice)
        if choice.is_thorough:
            return self._followed(choice, problem)
        is_final_estimate = is_last or not choice.seen.is_random
        if is_final_estimate or self.quota.sampler.steps >= self.quota.search_at:
            return self._searched_in_full(choice, problem, is_final_estimate)
        return self._searched_early(choice, problem)

    def _problem(self, choice: Choice) -> Problem:
        """A learned game has no other transitions than those of the estimate."""
        model, posed = choice.seen.pooled, choice.posed
        if choice.seen.is_learned and model.dynamics is choice.seen.model.dynamics:
            posed = posed._replace(dynamics=model.dynamics)
        return self.request.problem(posed, model, choice.cap.leeway if choice.cap else 0.0)

    def _searched_early(self, choice: Choice, problem: Problem) -> Choice:
        """Plain DBCPI, in case the bound is so easy to meet that no full search is needed."""
        choice = self._searched(choice, problem, self.request.plan._replace(refine=False), self._least_seconds)
        is_least = problem.prefer is None and choice.error <= problem.enough + problem.error.precision
        is_over = choice.trace.stopped == "finished" and is_least and choice.is_equilibrium(problem.model)
        return replace(choice, is_thorough=is_over)

    def _searched_in_full(self, choice: Choice, problem: Problem, is_final_estimate: bool) -> Choice:
        plan = self.request.plan
        needs_time_after = self.quota.sampler.in_doubt or not is_final_estimate or self._can_have_a_margin(choice)
        found = self._searched(choice, problem, plan, self._seconds_until(SEARCH_BY if needs_time_after else 1.0))
        found = replace(found, is_thorough=True)
        safe = self._made_safe(found, problem)
        if safe.trace.stopped != "finished" or problem.prefer is not None or not self._can_have_a_margin(safe):
            return safe
        with within(self.quota.until(SEARCH_BY)):
            steadier, stopped = last_of(self._steadier(found, safe, problem, plan))
        return (steadier or safe).after_a_stop(stopped)

    def _steadier(self, found: Choice, safe: Choice, problem: Problem, plan: Plan) -> Iterator[Choice]:
        """`safe` is the equilibrium `found` with its margin. If noise swamps `found`, yields a better one, if any.

        The least error is often bought by leaving agents indifferent in state after state, and the margin's small steps
        cannot undo all of that. Agents who are paid well for obeying have more to lose by disobeying. So this solves
        the constrained baseline's problem, with a cap just above the error.
        """
        if not found.is_equilibrium(problem.model) or self._merit(found, problem) < SWAMPED:
            return
        capped = replace(problem, enough=found.error + PRICE * problem.error.unit, prefer="welfare", is_capped=True)
        richer = self._made_safe(self._searched(found, capped, plan, math.inf), capped)
        if richer.trace.stopped != "interrupted":
            with last_look():
                is_better = self._merit(richer, problem) < self._merit(safe, problem)
                is_better = is_better and richer.is_equilibrium(problem.model)
            if is_better:
                yield richer
        pass_on(richer.trace.stopped)

    def _merit(self, choice: Choice, problem: Problem) -> float:
        """What the margin makes least. Every policy is judged on the same draws, so that luck cannot favour one."""
        rng = np.random.default_rng(self.request.plan.seed)
        return Margin(problem, choice.seen, choice.policy, choice.tolerance, keeps_error=False, rng=rng).merit

    def _followed(self, choice: Choice, problem: Problem) -> Choice:
        """The margin's small steps follow the estimate best. Where they cannot, a short search does."""
        if followed := self._with_margin(choice, problem, only_if_needed=False):
            return followed
        plan = self.request.plan
        plan = plan._replace(effort=plan.effort * FOLLOWING_EFFORT)
        return self._made_safe(self._searched(choice, problem, plan, self._seconds_until(SEARCH_BY)), problem)

    @property
    def _least_seconds(self) -> float:
        """Any search may take a tenth of the time limit."""
        return self.quota.clock.limit / 10

    def _seconds_until(self, share: float) -> float:
        """For a search that should be over when this share of the time limit has passed."""
        return max(self.quota.until(share), self._least_seconds)

    def _searched(self, choice: Choice, problem: Problem, plan: Plan, seconds: float) -> Choice:
        context = Context(plan._replace(knows_game=choice.seen.is_learned), Solver(self.quota.clock), self.progress)
        with within(seconds):
            found, stopped = optimise(problem, context, self._start(choice) if plan.refine else None)
        if found is not None:
            history = [entry._replace(env_steps=self.quota.sampler.steps) for entry in found.history]
            trace = choice.trace._replace(stage=found.stage, history=(*choice.trace.history, *history))
            choice = replace(choice, policy=found.policy, trace=trace)
        return choice.after_a_stop(stopped)

    def _start(self, choice: Choice) -> Floats | None:
        """The last policy that was found; or before there is one, the caller's, if it is of this game."""
        if choice.trace.has_policy:
            return choice.policy
        given = self.request.algorithm.start
        return given if given is not None and len(given) == choice.seen.game.n_states else None

    def _can_have_a_margin(self, choice: Choice) -> bool:
        """Where steps are free, more of them remove the noise at no cost in error."""
        if self.quota.is_free or not self.request.plan.refine or choice.trace.stopped == "interrupted":
            return False
        return choice.seen.tally.is_random and is_worth_trying(choice.seen.pooled)

    def _made_safe(self, choice: Choice, problem: Problem) -> Choice:
        """With a margin, if it needs one and can have one."""
        return self._with_margin(choice, problem, only_if_needed=True) or choice

    def _with_margin(self, choice: Choice, problem: Problem, only_if_needed: bool) -> Choice | None:
        """A nearby equilibrium of the estimate that noise is less likely to upset; None if there is none to be had."""
        if not self._can_have_a_margin(choice):
            return None
        with within(self._seconds_until(SEARCH_BY)):
            policy, stopped = last_of(self._safer_policies(choice, problem, only_if_needed))
        if policy is not None:
            return replace(choice, policy=policy).after_a_stop(stopped)
        return None if stopped == "finished" else choice.after_a_stop(stopped)

    def _safer_policies(self, choice: Choice, problem: Problem, only_if_needed: bool) -> Iterator[Floats]:
        """The equilibria among the margin's steps."""
        if only_if_needed and seems_to_hold(choice, self.rng):
            return
        keeps_error = choice.error <= problem.enough + problem.error.tie or choice.cap is not None
        with suppress(SolverError):  # the policy in hand is an answer too
            margin = Margin(problem, choice.seen, choice.policy, choice.tolerance, keeps_error, self.rng)
            for policy in margin.steps(Solver(self.quota.clock)):
                if Incentives(problem.model, policy).breach(LOOSER * problem.tolerance) is None:
                    yield policy
