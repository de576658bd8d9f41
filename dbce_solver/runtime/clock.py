"""The time limit of one run, what becomes of a computation that it cuts short, and a count of the work."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Generic, Literal, NamedTuple, TypeVar

_DEADLINE = ContextVar("deadline", default=math.inf)


LAST_LOOK = 1.0
"""The seconds that a run which is cut short has, to weigh what it has got."""

Value = TypeVar("Value")

Stop = Literal["finished", "time_limit", "interrupted"]

Progress = Callable[[str, float], None]
"""Is told the name of the present activity, and roughly what share of it is done."""


class OutOfTime(BaseException):
    """Unwinds a computation whose deadline has passed. Like Ctrl-C, it is no error for a library to catch."""


class Outcome(NamedTuple, Generic[Value]):
    """The `value` that a computation had got to when it `stopped`, or None if it had none yet."""

    value: Value | None
    stopped: Stop


def last_of(values: Iterable[Value]) -> Outcome[Value]:
    """The last value before they end, the deadline passes, or Ctrl-C is pressed.

    A long computation yields each answer as it gets it, so that it needs to know nothing of being cut short.
    """
    last = None
    try:
        for value in values:
            last = value
    except OutOfTime:
        return Outcome(last, "time_limit")
    except KeyboardInterrupt:
        return Outcome(last, "interrupted")
    return Outcome(last, "finished")


def outcome_of(compute: Callable[[], Value]) -> Outcome[Value]:
    """The same, for a computation that has no answer until it ends."""
    return last_of(each() for each in [compute])


def pass_on(stopped: Stop) -> None:
    """Raise again whatever stopped a computation, once what it had got to is safe."""
    if stopped != "finished":
        raise OutOfTime if stopped == "time_limit" else KeyboardInterrupt


def in_time(compute: Callable[[], Value]) -> Value | None:
    """The value, or None if the deadline passes first."""
    try:
        return compute()
    except OutOfTime:
        return None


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
    """Puts the deadline off a little, to score a policy that would else be lost."""
    return _until(_DEADLINE.get() + LAST_LOOK)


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

    def deadline(self) -> AbstractContextManager[None]:
        """Every long loop inside raises `OutOfTime` at the time limit."""
        return within(self.limit - self.elapsed())

    def is_pressing(self) -> bool:
        """Whether a third of the time limit has passed."""
        return self.elapsed() > self.limit / 3

    def remaining(self) -> float:
        """The seconds left. Raises `OutOfTime` if there are none."""
        left = min(self.limit - self.elapsed(), time_left())
        if left <= 0:
            raise OutOfTime
        return left
