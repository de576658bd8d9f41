"""The time limit of one run, and a count of its work."""

import math
import time


class OutOfTime(Exception):
    """Unwinds the search when the time limit has passed."""


class Clock:
    """`work` is a forecast of the seconds used, from problem sizes alone.

    The search budgets by it, because a budget in real seconds would make the answer depend on the machine's load.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        self._began = time.monotonic()
        self._limit = math.inf if time_limit is None else time_limit
        self.work = 0.0

    def charge(self, work: float) -> None:
        """Count work that is about to be done. Raises `OutOfTime` if the time is up."""
        self.work += work
        self.remaining()

    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def is_pressing(self) -> bool:
        """Whether a third of the time limit has passed."""
        return self.elapsed() > self._limit / 3

    def remaining(self) -> float:
        """The seconds left. Raises `OutOfTime` if there are none."""
        left = self._limit - self.elapsed()
        if left <= 0:
            raise OutOfTime
        return left
