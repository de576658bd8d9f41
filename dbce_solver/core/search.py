"""The state of one run: the best policy so far, and how the run got there."""

from collections.abc import Callable
from typing import NamedTuple

from dbce_envs.model.checks import Floats
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.lp import Solver

Progress = Callable[[str, float], None]
"""Is told the name of the present activity, and roughly what share of it is done."""


class Entry(NamedTuple):
    """A line of the history. The true regret is either known already, or found from `policy` after the run."""

    stage: str
    error: float
    regret_or_policy: float | Floats
    env_steps: int
    seconds: float


class Search:
    """Every stage offers its policies here, so a run that is cut short still has its best one."""

    def __init__(self, goal: Goal, solver: Solver, progress: Progress | None, q_is_true: bool) -> None:
        self.goal, self.solver, self.clock = goal, solver, solver.clock
        self.best: Candidate | None = None
        self.stage = "start"
        self.history: list[Entry] = []
        self.env_steps = 0
        self._progress, self._q_is_true = progress, q_is_true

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
        regret = candidate.estimate.regret_in_rewards if self._q_is_true else candidate.policy
        self.history.append(Entry(stage, candidate.error, regret, self.env_steps, self.clock.elapsed()))

    def tell(self, activity: str, done: float) -> None:
        """Report progress, and stop the run here if its time is up."""
        if self._progress is not None:
            self._progress(activity, min(done, 1.0))
        self.clock.remaining()
