"""The method `"sampled"`: take steps, solve the game that they show, and go on until they show an equilibrium.

Each round aims its steps at the regrets that the last policy leaves in doubt. An env that may be other than a table
says ends with a *trial*: the policy is fixed and played, and those steps alone measure its error.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.certificate.evidence import Evidence, error_interval, holds, is_least, regret_bound
from dbce_solver.core.clock import OutOfTime, within
from dbce_solver.core.dynamics import Chain, distribution
from dbce_solver.core.goal import Goal
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import SolverError
from dbce_solver.core.search import Run
from dbce_solver.refining.optimise import optimise
from dbce_solver.sampling.doubt import Doubt
from dbce_solver.sampling.margin import Margin, fits
from dbce_solver.sampling.player import playable
from dbce_solver.sampling.samplers import Batches, Walks
from dbce_solver.solving.problem import Problem

FIRST_STEPS, FEWEST_TRIES, AMPLE_TRIES = 25_000, 3, 200
"""The first round's steps; its fewest for each pair; and its most, if they are taken one by one and none is random."""

FEWEST_REPEATS = 300
"""An env is plainly not random if it did the same again so many times, and in every pair."""

PATIENCE = 250_000
"""The steps after which an agent whose rewards still look alike is taken to be indifferent."""

TRIAL, FIRST_TRIAL = 0.2, 2000
"""The share of the steps that is kept for the trial, and the steps that it starts with."""

GLANCE = 0.1
"""The effort of a search before the full one."""

# Shares of the time limit, by which each part must be over.
FIRST_BY, STEPS_BY, SEARCH_BY, TRIAL_BY = 0.25, 0.5, 0.7, 0.85


class Learner:
    """Keeps `run.policy` a policy of `problem.game`, so that the run can be cut short at any time."""

    def __init__(self, run: Run, problem: Problem, sampler: Batches | Walks) -> None:
        self._run, self._problem, self._sampler = run, problem, sampler
        self._rng, cap = np.random.default_rng(problem.settings.seed).spawn(1)[0], problem.settings.max_steps
        self.budget = cap or max(sampler.budget, 2 * FEWEST_TRIES * sampler.pairs)
        # Where steps cost nothing and have no cap, more of them are better than any margin.
        self._dear = cap is not None or isinstance(sampler, Walks)
        self._scale = cap // 10 if cap and isinstance(sampler, Batches) else 0
        self._order, self._seen = sampler.order, sampler.experience()
        self._goal = None if problem.game is None else problem.pose(problem.game)
        self._doubt: Doubt | None = None
        self._searched, self._leeway, self._trial_steps = False, 0.0, math.inf if problem.requirement else FIRST_TRIAL
        self._interval: tuple[float, float] | None = None
        self._hidden: str | None = None

    def learn(self) -> None:
        steps, aim, by = self._first_steps(), None, FIRST_BY
        while True:
            self._sampler.take(min(steps, self._room()), aim, self._until(by))
            self._look()
            last, by = self._room() <= 0 or self._is_past(STEPS_BY), STEPS_BY
            if not last and (steps := self._lacking()):
                aim = None
                continue
            random = self._seen.tally.is_random
            self._choose(last or not random or self._sampler.steps >= self.budget / 4, last or not random)
            if (done := self._is_settled()) and not self._searched:
                self._choose(True, False)
                done = self._is_settled()
            if (hopeless := not done and self._is_hopeless()) or done or last:
                if self.test() or hopeless or self._room() <= self._sampler.steps / 20 or self._is_past(STEPS_BY):
                    return
                self._choose(not self._searched, False)
            steps, aim = self._more_steps(), self._doubts().aim

    def test(self) -> bool:
        """Try the policy out, if the env needs that. Returns whether more steps would be of no use."""
        sampler, problem, seen = self._sampler, self._problem, self._seen
        if not isinstance(sampler, Walks) or not sampler.in_doubt:
            return True
        sampler.begin_trial()
        steps, left = FIRST_TRIAL, min(self.budget - sampler.steps, max(round(TRIAL * self.budget), 1))
        while left > 0:
            sampler.try_out(steps := min(steps, left), self._policy, seen.game.discount, self._until(TRIAL_BY))
            self._look()
            if not self._is_learned:
                return seen.tally.is_random or not self._seen.tally.is_random
            error, left = self._posed().error, left - steps
            self._interval = low, high = error_interval(sampler.experience(True), self._policy, error, self._rng)
            wanted = problem.settings.tolerance / 2 * error.unit
            if high - low <= wanted or self._is_past(TRIAL_BY):
                break
            steps = round(sampler.trial_steps * np.clip(1.2 * ((high - low) / wanted) ** 2 - 1, 0.5, 8))
        if not self._is_learned:
            return True
        self._hidden, self._trial_steps = sampler.hidden(), 1.2 * sampler.trial_steps
        if self._hidden:
            self._look()
        problem.evidence = evidence = self._evidence()
        if (cap := problem.algorithm.cap) is not None and problem.floor < cap < evidence.error_interval[1]:
            self._leeway = min(self._leeway + 1.5 * (evidence.error_interval[1] - cap), cap - problem.floor)
            return bool(self._hidden) or self._posed().error(self._density()) > cap + self._posed().error.tie
        if seen.starts is None:  # only the trial showed that the table is wrong
            self._searched = False
        return bool(self._hidden) or evidence.doubt is None or (self._searched and self._is_futile())

    def conclude(self) -> None:
        """Count every step, whatever ended the run, and say what is left to say."""
        problem, sampler = self._problem, self._sampler
        if problem.game is None or self._seen.tally.times.sum() != sampler.steps:
            self._look()
        if self._is_learned:
            self._posed()
            if problem.evidence == Evidence() and self._run.policy is not None and sampler.steps:
                problem.evidence = self._evidence()
        differs, fewest = isinstance(sampler, Walks) and sampler.differs, self._fewest()
        remarks = {
            f"The env's {differs} are not those of its table, so the figures are learned from its steps.": differs,
            f"{sampler.steps:,} steps through the env's wrappers agree with its table.": (
                sampler.in_doubt and not self._is_learned
            ),
            f"No step was random, in {fewest:,} or more tries of each state and joint action.": (
                self._is_learned and self._is_certain()
            ),
        }
        problem.remarks = tuple(remark for remark, applies in remarks.items() if applies)
        if self._hidden:
            warnings.warn(_hiding(self._hidden), RuntimeWarning, stacklevel=8)
        elif (
            self._run.policy is not None
            and not self._is_learned
            and (untried := np.count_nonzero(playable(self._seen.game) & (self._seen.tries == 0)))
        ):
            message = f"The steps never reached {untried:,} state-action pairs, so their Q is a guess."
            warnings.warn(message, RuntimeWarning, stacklevel=8)
        if self._run.policy is not None and fewest > 1 and not self._hidden:
            problem.advice = self._advice()

    @property
    def _is_learned(self) -> bool:
        return self._seen.starts is not None

    @property
    def _policy(self) -> Floats:
        return self._seen.model.dynamics.uniform_policy() if self._run.policy is None else self._run.policy

    def _density(self) -> Floats:
        return Chain(self._posed().dynamics, self._policy).density

    def _until(self, share: float) -> float:
        """The seconds until this share of the time limit has passed."""
        return share * self._run.clock.limit - self._run.clock.elapsed()

    def _is_past(self, share: float) -> bool:
        self._problem.hurried |= (past := self._until(share) <= 0)
        return past

    def _first_steps(self) -> int:
        pairs = self._sampler.pairs
        brief = isinstance(self._sampler, Walks) and not self._seen.tally.is_random
        steps = min(FIRST_STEPS, AMPLE_TRIES * pairs) if brief else FIRST_STEPS
        return max(steps, FEWEST_TRIES * pairs, self._scale)

    def _room(self) -> int:
        """The steps that are left, less those that are kept for the trial."""
        kept = int(min(TRIAL * self.budget, self._trial_steps)) * self._sampler.in_doubt
        if not (self._is_learned and self._seen.tally.is_random):
            kept = min(kept, FIRST_TRIAL)
        return self.budget - kept - self._sampler.steps

    def _fewest(self) -> int:
        return int(self._seen.tries[self._seen.known].min()) if self._seen.known.any() else 0

    def _is_certain(self) -> bool:
        repeats = self._seen.tries.sum() - np.count_nonzero(self._seen.tries)
        return not self._seen.tally.is_random and self._fewest() > 1 and repeats >= FEWEST_REPEATS

    def _lacking(self) -> int:
        """The steps to take before it is worth solving."""
        steps = self._sampler.steps
        short = 0 if steps >= self._first_steps() or self._is_past(FIRST_BY) else self._first_steps() - steps
        if self._fewest() < 2 or not (self._seen.tally.is_random or self._is_certain()):
            return max(short, steps // 2, 1)
        return short

    def _more_steps(self) -> int:
        steps, patience = self._sampler.steps, max(PATIENCE, self._scale)
        growth = np.clip(1.3 * self._doubts().shortfall, *((1.4, 1.8) if self._dear else (2, 20)))
        more = math.ceil((growth - 1) * steps)
        if steps < patience and (self._seen.indifferent.any() or not self._dear):
            more = min(more, patience - steps)
        return more if self._room() - more > more / 3 or not self._dear else self._room()

    def _look(self) -> None:
        """Take in the new steps. A learned game may have new states, in which the policy is uniform."""
        run, problem, sampler = self._run, self._problem, self._sampler
        seen = sampler.experience(True) if isinstance(sampler, Walks) and self._hidden else sampler.experience()
        run.env_steps, self._doubt = sampler.steps, None
        if seen.starts is not None:
            policy = np.zeros(seen.game.allowed.shape)
            if run.policy is not None:
                policy[np.argsort(sampler.order)[self._order]] = run.policy
                run.policy = distribution(np.where(policy.any(axis=1, keepdims=True), policy, seen.game.allowed))
            problem.game, problem.floor, problem.evidence = seen.game, -math.inf, Evidence()
            problem.settings = replace(problem.settings, tolerance=problem.learned_tolerance)
            self._order, self._goal, run.q_is_true = sampler.order, None, True
        self._seen = seen

    def _posed(self) -> Goal:
        if self._goal is None:
            self._goal = self._problem.pose(self._seen.game)
        if self._seen.bonus is None and (bonus := self._problem.bonus(self._seen.game)) is not None:
            self._seen = replace(self._seen, bonus=bonus)
        return replace(self._goal, enough=max(self._goal.enough - self._leeway, self._problem.floor))

    def _choose(self, fully: bool, last: bool) -> None:
        """Search if the full search is still to come. After it, follow its equilibrium as the estimate moves."""
        run, goal, plan = self._run, self._posed(), self._problem.plan
        model, self._interval = self._seen.pooled, None
        if self._is_learned:
            goal, self._problem.evidence = replace(goal, dynamics=model.dynamics), Evidence()
        tunes = plan.refine and self._seen.tally.is_random and fits(model)
        to_the_end = (last or not self._dear) and fully and not self._sampler.in_doubt
        seconds = max(self._until(1.0 if to_the_end else SEARCH_BY if fully else 0.0), run.clock.limit / 10)
        try:
            with within(seconds):
                followed = self._searched and tunes and self._tune(goal, 1.0 * self._dear)
                if not followed:
                    share = GLANCE if self._searched or not fully else 1.0
                    start = self._problem.algorithm.start if run.policy is None else run.policy
                    start = start if plan.refine and start is not None and len(start) == len(model.rewards) else None
                    self._searched, self._doubt = self._searched or fully, None
                    optimise(run, model, goal, plan._replace(effort=share * plan.effort), start)
                    if tunes and self._dear and not self._is_settled():
                        self._tune(goal, 1.0)
        except OutOfTime:
            self._problem.hurried = True
            run.clock.remaining()
        self._doubt = None

    def _tune(self, goal: Goal, price: float) -> bool:
        """Returns whether the policy is now an equilibrium of the estimate. If not, it stays as it was."""
        model, before = self._seen.pooled, goal.error(self._density())
        keep = before <= goal.enough + goal.error.tie or self._problem.algorithm.cap is not None
        with suppress(SolverError):
            policy = Margin(model, goal, self._doubts(), price, keep).improved(self._policy, self._run.solver)
            if Incentives(model, policy).breach(10 * goal.tolerance) is None:
                self._run.policy, self._doubt = policy, None
                return True
        return False

    def _doubts(self) -> Doubt:
        if self._doubt is None:
            waited = self._sampler.steps >= min(max(PATIENCE, self._scale), self._sampler.steps + self._room())
            ignored, settings = self._seen.indifferent & waited, self._problem.settings
            self._posed()
            self._doubt = Doubt(self._seen, self._policy, settings.tolerance, ignored, settings.seed)
        return self._doubt

    def _is_settled(self) -> bool:
        """Whether the steps show an equilibrium, or more of them cannot help."""
        seen, tolerance = self._seen, self._problem.settings.tolerance
        if not seen.tally.is_random or (self._searched and self._is_futile()):
            return True
        return self._doubts().shortfall <= 1 and bool(
            seen.indifferent.any() or holds(seen, self._policy, tolerance, self._rng)
        )

    def _is_hopeless(self) -> bool:
        """Whether a quarter of the default budget of dear steps shows that even ten times all of it would not do."""
        steps, unasked = self._sampler.steps, self._dear and self._problem.settings.max_steps is None
        return (
            unasked
            and self._searched
            and steps >= self.budget / 4
            and steps * self._doubts().shortfall > 10 * self.budget
        )

    def _is_futile(self) -> bool:
        """Whether all that is in doubt is an agent's indifference, or the search has failed on the estimate itself."""
        if self._seen.indifferent.any():
            return self._doubts().shortfall <= 1
        fresh = self._interval is None or not self._seen.tally.is_random
        breach = Incentives(self._seen.pooled, self._policy).breach(self._problem.settings.tolerance)
        return fresh and breach is not None and self._fewest() > 1

    def _evidence(self) -> Evidence:
        seen, policy, error, tolerance = self._seen, self._policy, self._posed().error, self._problem.settings.tolerance
        estimate, (low, high) = error(self._density()), self._interval or (error.least, math.inf)
        interval = min(low, estimate), max(high, estimate)
        if self._hidden:
            return Evidence(interval, math.inf, _hiding(self._hidden))
        if not (self._is_certain() or (seen.tally.is_random and self._fewest() > 1)):
            rare = np.flatnonzero((seen.known & (seen.tries < 2)).any(axis=1))
            where = f", as in {seen.game.state_names[rare[0]]}" if len(rare) else ""
            return Evidence(interval, math.inf, f"Too few steps tried some joint actions{where}. Raise max_steps.")
        bound, shown = regret_bound(seen, policy, tolerance, self._rng)
        doubt = f"The steps do not show an equilibrium at a tolerance of {tolerance:g}: the regret may be {bound:.2g}."
        if shown and self._interval is None:
            return Evidence(interval, bound)
        meets = estimate <= self._problem.floor + error.tie
        least = meets and is_least(seen, policy, error, self._rng)
        return Evidence(interval, bound, None if shown else doubt, tolerance, least)

    def _advice(self) -> tuple[str, ...]:
        seen, steps = self._seen, self._sampler.steps
        if seen.indifferent.any():
            agent = seen.game.agent_names[seen.indifferent.argmax()]
            return (f"The steps cannot tell the rewards of {agent} apart, so it may have nothing at stake.",)
        if not seen.tally.is_random or self._is_futile():
            return ()
        if (needed := steps * max(2.0, self._doubts().shortfall)) > 1e14:
            return ("An agent may be tied between actions with nothing at stake, which no number of steps can show.",)
        return (f"About {float(f'{needed:.1g}'):,.0f} steps would be enough: raise max_steps, or the tolerance.",)


def _hiding(clue: str) -> str:
    timed = " If a time limit terminates the episodes, set episode_steps below it." * ("episode" in clue)
    return (
        f"The state is not Markov: what follows a state and joint action also depends on {clue}. So no equilibrium "
        f"can be shown, and the error is that measured in play.{timed}"
    )
