"""The ways to look for a better policy than the best so far. Each offers what it finds to the search."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.dynamics import distribution
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.model import Model
from dbce_solver.core.polytopes import Equilibria
from dbce_solver.core.search import Search
from dbce_solver.core.terms import Error
from dbce_solver.refining.descent import Descent
from dbce_solver.refining.homotopy import Homotopy
from dbce_solver.refining.newton import Neighbourhoods

RESTART_ITERATIONS = 10
TYPICAL_DESCENT = 120
"""Newton steps."""


class Attempts:
    """`go_on` says whether any of the budget is left. With a `cap`, descents serve the preference, not the error.

    The ranges of the random parameters were chosen on random games of 8 to 25 states. Variety matters more than
    their exact values.
    """

    def __init__(self, search: Search, model: Model, rng: np.random.Generator, go_on: Callable[[], bool]) -> None:
        self._search, self._model, self._rng, self._go_on = search, model, rng, go_on
        self._dynamics = search.goal.dynamics
        self._path_steps = 200 + 10 * self._dynamics.n_states
        self.cap: float | None = None

    def repair(self) -> None:
        """Shed the regret of the best policy, or every other time that of a random one."""
        fresh = self._search.run.history[-1].stage == "repair"
        self._repaired(self._scored(self._random_policy()) if fresh else self._search.leader)

    def restart(self) -> None:
        """DBCPI from a random policy."""
        start = self._scored(self._random_policy()).estimate
        self._repaired(
            dbcpi(self._search, start, partial(Estimate.of, self._model), RESTART_ITERATIONS, stage="restart")
        )

    def follow(self) -> None:
        """The homotopy, from a random prior. Some paths are very long, so it gives up, each time later."""
        policy, steps, self._path_steps = self._dynamics.uniform_policy(), self._path_steps, 2 * self._path_steps
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for policy in islice(self._homotopy.follow(self._search.goal.tolerance / 40, self._rng), steps):  # noqa: B007
                if not self._go_on():
                    break
        self._finish(policy, "homotopy")

    def centre(self) -> None:
        """A descent on regret alone, under a barrier wide enough to keep it clear of most dead ends."""
        anything = Error.of([], self._dynamics.n_states, self._dynamics.mass)
        goal = replace(self._search.goal, error=anything, enough=0.0, prefer=None)
        policy = (self._random_policy() + self._dynamics.uniform_policy()) / 2
        self._descend(policy, self._power(1.2, 1.6), self._power(-2.3, -1.3), goal)

    def explore(self) -> None:
        """A descent from a random policy, at first with little regard for regret."""
        self._descend_or_repair(self._random_policy(), self._power(-0.3, 1), self._power(-3.2, -2.3))

    def hop(self) -> None:
        """A descent from the best policy, with the play of a few states drawn afresh."""
        shaken = self._rng.random((self._dynamics.n_states, 1)) < self._rng.uniform(0, 0.4)
        policy = np.where(shaken, self._random_policy(), self._search.leader.policy)
        self._descend_or_repair(policy, self._power(0, 1.3), self._power(-4.5, -2.7))

    def polish(self) -> None:
        """A descent that stays close to the best policy."""
        self._descend(self._search.leader.policy, 20, 2e-4)

    def descent_work(self) -> float:
        """A forecast for one descent. Raises `TooLarge` if the game is beyond its reach."""
        return float(TYPICAL_DESCENT * (self._neighbourhoods.work + self._neighbourhoods.assembly.work))

    def centre_work(self) -> float:
        return self.descent_work() / 3

    def homotopy_work(self) -> float:
        """A forecast for the homotopy, whose path grows longer with the number of states."""
        return float((100 + 20 * self._dynamics.n_states) * (self._homotopy.work + self._homotopy.assembly.work))

    def _power(self, low: float, high: float) -> float:
        return float(10 ** self._rng.uniform(low, high))

    def _random_policy(self) -> Floats:
        return distribution(self._rng.exponential(size=self._dynamics.allowed.shape) ** 2 * self._dynamics.allowed)

    def _scored(self, policy: Floats) -> Candidate:
        return Candidate(self._search.goal, Estimate.of(self._model, policy))

    def _repaired(self, start: Candidate) -> Candidate:
        """DBCPI without an objective and with Q averaged over iterations: states move only to shed their regret."""
        here, q, rate = start, start.estimate.q, self._rng.uniform(0.4, 1.0)
        for _ in range(20 + int(10 * math.sqrt(self._dynamics.n_states))):
            if here.is_equilibrium or not self._go_on():
                break
            self._search.clock.charge(self._dynamics.work)
            polytopes = Equilibria(replace(here.estimate, q=q), self._search.solver)
            here = self._search.offer(self._scored(polytopes.nearest()), "repair")
            q = q + rate * (here.estimate.q - q)
        if here is not start:
            self._search.record(here, "repair")
        return here

    def _descend_or_repair(self, policy: Floats, penalty: float, width: float) -> None:
        """If the descent gets stuck at a promising error, repair it and descend again, close to equilibria."""
        end, best = self._descend(policy, penalty, penalty * width), self._search.leader
        promising = self.cap is not None or end.error < best.error
        if end.estimate.regret > 1e-4 and promising and self._go_on():
            self._descend(self._repaired(end).policy, self._power(1, 2.5), self._power(-4.5, -3))

    def _descend(self, policy: Floats, penalty: float, barrier: float, goal: Goal | None = None) -> Candidate:
        around, inside = self._neighbourhoods, 0.999 * policy + 0.001 * self._dynamics.uniform_policy()
        goal = goal or replace(self._search.goal, error=self._search.leader.scale)
        best = Candidate(goal, Estimate.of(around.model, inside))
        try:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                for here in Descent(best, around, penalty, barrier, self.cap).run(rival=self._search.leader):
                    best = here
                    if not self._go_on():
                        break
        finally:  # also when the run is cut short
            best = self._finish(best.policy, "descent")
        return best

    def _finish(self, policy: Floats, stage: str) -> Candidate:
        """Drop the traces of probability that smoothing leaves, as far as the policy stays as good, and offer it."""
        here = self._scored(policy)
        for trace in (1e-4, 1e-6, 1e-8):
            clean = self._scored(distribution(policy * (policy >= trace * policy.max(axis=1, keepdims=True))))
            if not here.beats(clean):
                here = clean
                break
        self._search.record(self._search.offer(here, stage), stage)
        return here

    @cached_property
    def _tamed(self) -> Model:
        return replace(self._model, rewards=np.clip(self._model.rewards, -30, 30))

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self._tamed, self._search.clock)

    @cached_property
    def _homotopy(self) -> Homotopy:
        return Homotopy(self._tamed, self._search.clock)
