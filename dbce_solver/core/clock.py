"""The time limit of one run, and a count of its work."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """Unwinds a computation whose deadline has passed."""


@contextmanager
def _until(deadline: float) -> Iterator[None]:
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def within(seconds: float) -> AbstractContextManager[None]:
    """Every long loop inside raises `OutOfTime` after so many seconds, or at an earlier deadline around this one."""
    return _until(min(_DEADLINE.get(), time.monotonic() + seconds))


def last_look() -> AbstractContextManager[None]:
    """Puts the deadline off by a second, to score a policy that would else be lost."""
    return _until(_DEADLINE.get() + 1)


def time_left() -> float:
    """The seconds until the deadline. Raises `OutOfTime` if there are none."""
    left = _DEADLINE.get() - time.monotonic()
    if left <= 0:
        raise OutOfTime
    return left


class Clock:
    """`work` is a forecast of the seconds used, from problem sizes alone.

    The search budgets by it, because a budget in real seconds would make the answer depend on the machine's load.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        self._began = time.monotonic()
        self.limit = math.inf if time_limit is None else time_limit
        self.work = 0.0

    def charge(self, work: float) -> None:
        """Count work that is about to be done. Raises `OutOfTime` if the time is up."""
        self.work += work
        self.remaining()

    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def is_pressing(self) -> bool:
        """Whether a third of the time limit has passed."""
        return self.elapsed() > self.limit / 3

    def remaining(self) -> float:
        """The seconds left. Raises `OutOfTime` if there are none."""
        left = min(self.limit - self.elapsed(), time_left())
        if left <= 0:
            raise OutOfTime
        return left
