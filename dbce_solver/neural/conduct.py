"""Who decides in a lane: an adviser draws the advice, and a conduct says what the agents do with it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.neural.lane import Lane


class Adviser(ABC):
    """A joint policy, as something that can be played."""

    def begin(self, lane: Lane) -> None:  # noqa: B027
        """Is told that an episode begins."""

    @abstractmethod
    def advise(self, lanes: Sequence[Lane]) -> Ints:
        """`(B, N)`: draw an action for each agent. It is 0 for one who does not move."""


@dataclass(frozen=True)
class Conduct:
    """What the agents do with their advice, and what a learner sees of it. Here they obey, and nobody learns.

    Attributes:
        fines: `(N,)`: what each agent pays on a step on which it disobeys.
    """

    adviser: Adviser
    fines: Floats | float

    def begin(self, lane: Lane) -> None:
        lane.unruliness = 0.0
        self.adviser.begin(lane)

    def view(self, lane: Lane) -> Floats:
        return np.zeros(0)

    def act(self, lanes: Sequence[Lane], told: Ints) -> Ints:
        """`(B, N)`."""
        return told
