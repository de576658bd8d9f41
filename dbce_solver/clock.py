"""The time limit of one run."""

import math
import time


class OutOfTime(Exception):
    """Unwinds the search when the time limit has passed."""


class Clock:
    def __init__(self, time_limit: float | None = None) -> None:
        self._began = time.monotonic()
        self._limit = math.inf if time_limit is None else time_limit

    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def remaining(self) -> float:
        """The seconds left. Raises `OutOfTime` if there are none."""
        left = self._limit - self.elapsed()
        if left <= 0:
            raise OutOfTime
        return left
