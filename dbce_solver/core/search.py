"""The state of one run, and of one search within it. A run that samples searches many times, on ever better tables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import Clock
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.lp import Solver

Progress = Callable[[str, float], None]
"""Is told the name of the present activity, and roughly what share of it is done."""


class Entry(NamedTuple):
    """A line of the history. The true regret is either known already, or found from `policy` after the run."""

    stage: str
    error: float
    regret_or_policy: float | sp.csr_array
    env_steps: int
    seconds: float


class Run:
    """What outlives a search, so that a run that is cut short still has an answer.

    Attributes:
        policy, stage: the answer so far, and what found it.
        q_is_true: whether the searches work on the tables that the answer will be judged by.
    """

    def __init__(self, clock: Clock, progress: Progress | None = None, q_is_true: bool = False) -> None:
        self.clock, self.solver, self.q_is_true = clock, Solver(clock), q_is_true
        self.policy: Floats | None = None
        self.stage = "start"
        self.history: list[Entry] = []
        self.env_steps = 0
        self._progress = progress

    def tell(self, activity: str, done: float) -> None:
        """Report progress, and stop the run here if its time is up."""
        if self._progress is not None:
            self._progress(activity, min(done, 1.0))
        self.clock.remaining()


class Search:
    """Every stage offers its policies here. `lift` turns one into a policy of the game that the run is about."""

    def __init__(self, run: Run, goal: Goal, lift: Callable[[Floats], Floats] = np.asarray) -> None:
        self.run, self.goal, self.solver, self.clock, self._lift = run, goal, run.solver, run.clock, lift
        self.best: Candidate | None = None
        self.stage = "start"

    @property
    def leader(self) -> Candidate:
        """`best`, once anything has been offered."""
        assert self.best is not None
        return self.best

    def offer(self, candidate: Candidate, stage: str) -> Candidate:
        if self.best is None or candidate.beats(self.best):
            self.best, self.stage = candidate, stage
        return candidate

    def record(self, candidate: Candidate, stage: str) -> None:
        run = self.run
        regret = candidate.estimate.regret_in_rewards if run.q_is_true else sp.csr_array(self._lift(candidate.policy))
        run.history.append(Entry(stage, candidate.error, regret, run.env_steps, run.clock.elapsed()))

    def publish(self) -> None:
        """Make the best policy the run's answer."""
        if self.best is not None:
            self.run.policy, self.run.stage = self._lift(self.best.policy), self.stage
