"""The best policy of a search so far, and those on the way to it."""

from collections.abc import Callable
from typing import NamedTuple

import scipy.sparse as sp

from dbce_envs.model.checks import Floats
from dbce_solver.problem.goal import Candidate
from dbce_solver.runtime.clock import Clock


class Entry(NamedTuple):
    """A line of the history. The true regret is either known already, or found from the policy after the run."""

    stage: str
    error: float
    regret_or_policy: float | sp.csr_array
    seconds: float
    env_steps: int = 0


class Record:
    """It outlives a search that is cut short.

    Args:
        lift: where the search's Q is not the true one, turns a policy into one of the true game, for the history.
    """

    def __init__(self, clock: Clock, lift: Callable[[Floats], Floats] | None) -> None:
        self._clock, self._lift = clock, lift
        self.best: Candidate | None = None
        self.stage = "start"
        self.history: list[Entry] = []

    @property
    def leader(self) -> Candidate:
        """`best`, once anything has been offered."""
        assert self.best is not None
        return self.best

    def offer(self, candidate: Candidate, stage: str) -> None:
        """Keep the candidate if it is the best."""
        if self.best is None or candidate.beats(self.best):
            self.best, self.stage = candidate, stage

    def add(self, candidate: Candidate, stage: str) -> Candidate:
        """Offer the candidate, and give it a line of the history."""
        self.offer(candidate, stage)
        known = (
            candidate.estimate.regret_in_rewards if self._lift is None else sp.csr_array(self._lift(candidate.policy))
        )
        self.history.append(Entry(stage, candidate.error, known, self._clock.elapsed()))
        return candidate
