"""The time limit of one run, and a count of its work."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Literal

_DEADLINE = ContextVar("deadline", default=math.inf)


Stop = Literal["finished", "time_limit", "interrupted"]

Progress = Callable[[str, float], None]
"""Is told the name of the present activity, and roughly what share of it is done."""


class OutOfTime(BaseException):
    """Unwinds a computation whose deadline has passed. Like Ctrl-C, it is no error for a library to catch."""


def stop_of(cause: OutOfTime | KeyboardInterrupt) -> Stop:
    return "time_limit" if isinstance(cause, OutOfTime) else "interrupted"


def silent(activity: str, done: float) -> None:
    """The `Progress` of a run that nobody watches."""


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

    Args:
        watch: is told the work so far, whenever it grows.
    """

    def __init__(self, time_limit: float | None = None, watch: Callable[[float], None] | None = None) -> None:
        self._watch = watch
        self._began = time.monotonic()
        self.limit = math.inf if time_limit is None else time_limit
        self.work = 0.0

    def charge(self, work: float) -> None:
        """Count work that is about to be done. Raises `OutOfTime` if the time is up."""
        self.work += work
        if self._watch is not None:
            self._watch(self.work)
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
