"""The ways to look for a better policy than the best so far.

An attempt depends on its arguments alone, so any process can make it. The ranges of the random parameters were chosen
on random and structured games. Variety matters more than their exact values.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.core.clock import Clock, last_look
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.dynamics import distribution, pure_policy
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.model import Model
from dbce_solver.core.polytopes import Equilibria
from dbce_solver.core.search import Run, Search
from dbce_solver.core.terms import Error
from dbce_solver.search import lagrangian, pure, tightening
from dbce_solver.search.assembly import TooLarge
from dbce_solver.search.descent import Descent
from dbce_solver.search.homotopy import Homotopy
from dbce_solver.search.newton import Neighbourhoods

RESTART_ITERATIONS, TYPICAL_DESCENT, RELAXING_ROUNDS, JUMPS = 10, 80, 8, 4
TAME = 30.0
"""The smooth methods see outliers cut to this size, or every other time in units that span them."""


@dataclass(frozen=True)
class Problem:
    """With a `cap`, attempts serve the preference among the policies whose error is within it."""

    model: Model
    goal: Goal
    cap: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "goal": self.goal, "cap": self.cap}

    @cached_property
    def views(self) -> list[Model]:
        if np.abs(self.model.rewards).max() <= TAME:
            return [self.model]
        return [replace(self.model, rewards=np.clip(self.model.rewards, -TAME, TAME)), self.model.rescaled(True)]

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.model)

    @cached_property
    def descent_work(self) -> float:
        """A forecast for one descent; infinite if the game is beyond its reach."""
        try:
            return float(TYPICAL_DESCENT * self.neighbourhoods.work)
        except TooLarge:
            return math.inf

    @cached_property
    def homotopy_work(self) -> float:
        """Its path grows longer with the number of states."""
        try:
            return float((100 + 20 * self.model.dynamics.n_states) * Homotopy(self.model, Clock()).work)
        except TooLarge:
            return math.inf

    @property
    def round_work(self) -> float:
        return tightening.ROUND * lagrangian.step_work(self.model)


class Attempt:
    """`number` counts the earlier attempts of its kind. It gives up once its run has done `allowance` work.

    Attributes:
        search: holds the best policy that it found.
    """

    def __init__(
        self, problem: Problem, run: Run, leader: Floats, number: int, seed: list[int], allowance: float
    ) -> None:
        self._problem, self._model, self._dynamics = problem, problem.model, problem.goal.dynamics
        self._policy, self._number, self._allowance = leader, number, allowance
        self._view, self._rng = problem.views[number % len(problem.views)], np.random.default_rng(seed)
        self.search = Search(run, problem.goal)

    def repair(self) -> None:
        """Shed the regret of the best policy, or every other time that of a random one."""
        self._repaired(self._scored(self._random_policy()) if self._number % 2 else self._leader)

    def restart(self) -> None:
        """DBCPI from a random policy."""
        start, evaluate = self._scored(self._random_policy()).estimate, partial(Estimate.of, self._model)
        self._repaired(dbcpi(self.search, start, evaluate, RESTART_ITERATIONS, patience=3, stage="restart"))

    def walk(self) -> None:
        """Walks among pure policies. If none ends in an equilibrium, the one that is nearest is repaired."""
        costs = pure.walk_costs(self._model, self._leader, self._problem.cap, self._rng)
        ends, regrets, totals = pure.walks(self._model, costs, self._rng, self.search.clock)
        _, different = np.unique(np.round([regrets, totals], 9), axis=1, return_index=True)
        for k in different[: max(1, min(np.count_nonzero(regrets[different] < 1e-9), 12))]:
            self.search.offer(self._scored(pure_policy(ends[k], self._dynamics.n_actions)), "pure")
        self._repaired(self.search.leader, 10)

    def mix(self) -> None:
        """A descent from a cheap pure policy that is nearly an equilibrium: a little mixing may make it one."""
        costs = pure.walk_costs(self._model, self._leader, self._problem.cap, self._rng)
        ends, regrets, totals = pure.walks(self._model, costs, self._rng, self.search.clock, self._power(-2, -0.7))
        policy = pure_policy(ends[np.argmin(totals + self._power(-0.5, 1) * regrets)], self._dynamics.n_actions)
        self._descend_or_jump(policy, self._power(-0.3, 1.2), self._power(-4.5, -3.5))

    def follow(self) -> None:
        """The homotopy, from a random prior. Some paths are very long, so it gives up, each time later."""
        steps = (400 + 20 * self._dynamics.n_states) << min(self._number, 20)
        path = Homotopy(self._model, self.search.clock).follow(self._rng)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for policy in islice(path, steps):
                if self.search.offer(self._scored(policy), "homotopy").is_equilibrium or not self._go_on():
                    break

    def centre(self) -> None:
        """A descent on regret alone, under a barrier wide enough to keep it clear of most dead ends."""
        anything = Error.of([], self._dynamics.n_states, self._dynamics.mass)
        goal = replace(self.search.goal, error=anything, enough=0.0, prefer=None)
        policy = (self._random_policy() + self._dynamics.uniform_policy()) / 2
        self._descend(policy, self._power(1.2, 1.6), self._power(-2.3, -1.3), goal)

    def explore(self) -> None:
        """A descent from a random policy, at first with little regard for regret."""
        self._descend_or_jump(self._random_policy(), self._power(-0.3, 1), self._power(-3.2, -2.3))

    def hop(self) -> None:
        """A descent from the best policy, with the play of a few states drawn afresh."""
        shaken = self._rng.random((self._dynamics.n_states, 1)) < self._rng.uniform(0, 0.4)
        policy = np.where(shaken, self._random_policy(), self._policy)
        self._descend_or_jump(policy, self._power(0, 1.3), self._power(-4.5, -2.7))

    def polish(self) -> None:
        """A descent that stays close to the best policy."""
        self._descend(self._policy, 20, 2e-4)

    def relax(self) -> None:
        """A few rounds of first-order steps find where the error is low, and a descent finishes."""
        policy = self._tightened(RELAXING_ROUNDS)
        if self._go_on():
            self._descend_or_jump(policy, self._power(0.5, 1.5), self._power(-5, -4))

    def tighten(self) -> None:
        """First-order steps all the way."""
        self._finished(self._cleaned(self._tightened(tightening.MOST_ROUNDS), "gradient"))

    @cached_property
    def _leader(self) -> Candidate:
        return self._scored(self._policy)

    @property
    def _local_goal(self) -> Goal:
        return replace(self.search.goal, error=self._leader.scale)

    def _go_on(self) -> bool:
        self.search.run.tell("", self.search.clock.work)
        return self.search.clock.work < self._allowance

    def _power(self, low: float, high: float) -> float:
        return float(10 ** self._rng.uniform(low, high))

    def _random_policy(self) -> Floats:
        return distribution(self._rng.exponential(size=self._dynamics.allowed.shape) ** 2 * self._dynamics.allowed)

    def _scored(self, policy: Floats) -> Candidate:
        return Candidate(self.search.goal, Estimate.of(self._model, policy))

    def _repaired(self, start: Candidate, patience: int = 15) -> Candidate:
        """DBCPI without an objective and with Q averaged over iterations: states move only to shed their regret."""
        here, q, rate = self.search.offer(start, "repair"), start.estimate.q, self._rng.uniform(0.4, 1.0)
        mark, waited = math.inf, 0
        while not here.is_equilibrium and waited < patience and self._go_on():
            self.search.clock.charge(3 * self._dynamics.work)
            polytopes = Equilibria(replace(here.estimate, q=q), self.search.solver)
            here = self.search.offer(self._scored(polytopes.nearest()), "repair")
            q = q + rate * (here.estimate.q - q)
            left = float(here.estimate.regrets.sum())
            mark, waited = (left, 0) if left < 0.7 * mark else (mark, waited + 1)
        return here

    def _tightened(self, rounds: int) -> Floats:
        policy = self._dynamics.uniform_policy() if self._number == 0 else self._random_policy()
        here, rival = Candidate(self._local_goal, Estimate.of(self._view, policy)), self._leader
        tie = rival.scale.tie if self._problem.cap is None else 1e-5
        path = tightening.tighten(self._view, here, self._problem.cap, self.search.solver)
        try:
            with np.errstate(all="ignore"):
                for here in islice(path, rounds):
                    lead = rival.error - here.error if self._problem.cap is None else rival.loss - here.loss
                    if (rival.is_equilibrium and lead < tie and here.estimate.regret < 1e-3) or not self._go_on():
                        break
        finally:  # also when the run is cut short
            with last_look():
                self.search.offer(self._scored(here.policy), "gradient")
        return here.policy

    def _descend_or_jump(self, policy: Floats, penalty: float, width: float) -> None:
        """If the descent gets stuck at a promising error, its stubborn states jump, and it goes on with them pinned."""
        end, free = self._descend(policy, penalty, penalty * width), self._dynamics.allowed.copy()
        for _ in range(JUMPS):
            promising = end.error < self._leader.error if self._problem.cap is None else end.loss < self._leader.loss
            if end.is_equilibrium or not (promising or not self._leader.is_equilibrium) or not self._go_on():
                return
            regrets = end.estimate.regrets.max(axis=1)
            states = np.flatnonzero(regrets > regrets.max() / 3)
            policy = tightening.jumped(end, states, self._problem.cap, self.search.solver)
            free[states] = policy[states] > 0
            end = self._descend(policy, penalty := self._power(1, 1.7), penalty * self._power(-4.5, -3.5), free=free)

    def _descend(
        self, policy: Floats, penalty: float, barrier: float, goal: Goal | None = None, free: Bools | None = None
    ) -> Candidate:
        inside = 0.999 * policy + 0.001 * (
            self._dynamics.uniform_policy() if free is None else distribution(free.astype(float))
        )
        here, cap = Candidate(goal or self._local_goal, Estimate.of(self._view, inside)), self._problem.cap
        descent = Descent(here, self._view, self._problem.neighbourhoods, self.search.clock, penalty, barrier, cap)
        try:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                for here in descent.run(rival=self._leader):  # noqa: B007
                    if not self._go_on():
                        break
        finally:  # also when the run is cut short
            with last_look():
                here = self._cleaned(here.policy, "descent")
        return self._finished(here)

    def _cleaned(self, policy: Floats, stage: str) -> Candidate:
        """Drop the traces of probability that smoothing leaves, as far as the policy stays as good, and offer it."""
        here = self._scored(policy)
        for trace in (1e-4, 1e-6, 1e-8):
            clean = self._scored(distribution(policy * (policy >= trace * policy.max(axis=1, keepdims=True))))
            if not here.beats(clean):
                here = clean
                break
        return self.search.offer(here, stage)

    def _finished(self, here: Candidate) -> Candidate:
        """A policy that is all but an equilibrium may need only a few exact steps."""
        if not here.is_equilibrium and here.estimate.regret < 1e-4 and self._go_on():
            self._repaired(here, 3)
        return here


Action = Callable[[Attempt], None]
