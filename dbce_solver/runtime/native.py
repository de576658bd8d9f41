"""Native calls that may last long, made so that Ctrl-C and the deadline are still heard.

Python acts on a signal only between its own instructions. So such a call runs in a thread, while the caller waits.
Native code that calls back into Python has the opposite trouble, and for that Ctrl-C is held back.
"""

import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from dbce_solver.runtime.clock import time_left

Result = TypeVar("Result")

BRIEF = 0.25
"""A call that is forecast to take fewer seconds is made directly. That leaves room for a forecast that is far out."""


class Interruptible(Generic[Result]):
    """Makes a call that releases the interpreter's lock, and holds its result for as long as this object lives.

    A call that is interrupted runs on to its end in the background, unless it can be cancelled.

    Args:
        forecast: the seconds that the call is likely to take.
        cancel: asks the call to stop early.
    """

    def __init__(self, call: Callable[[], Result], forecast: float, cancel: Callable[[], object] | None = None) -> None:
        if forecast < BRIEF:
            self._results = [call()]
            return
        worker = _Worker(call)
        weakref.finalize(self, worker.released.set)
        worker.start()
        try:
            while not worker.finished.wait(0.05):
                time_left()
        except BaseException:
            if cancel is not None:
                cancel()
                worker.finished.wait(0.5)
            raise
        if worker.error is not None:
            raise worker.error
        self._results = worker.results

    @property
    def result(self) -> Result:
        return self._results[0]


@contextmanager
def ctrl_c_held() -> Iterator[Callable[[], None]]:
    """Ctrl-C acts only at the end of the block, or where the function that it yields is called.

    Raised in a callback from native code, it would be lost, and leave that code's work half done.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield lambda: None  # no error can be raised here
        return
    held: list[tuple[int, Any]] = []

    def hear() -> None:
        if held:
            press = held[0]
            held.clear()
            handler(*press)

    signal.signal(signal.SIGINT, lambda number, frame: held.append((number, frame)))
    try:
        yield hear
    finally:
        signal.signal(signal.SIGINT, handler)
        hear()


class _Worker(threading.Thread, Generic[Result]):
    """It outlives its call and drops the result itself, since SuperLU frees memory only in the thread that took it."""

    def __init__(self, call: Callable[[], Result]) -> None:
        super().__init__(daemon=True)
        self._call = call
        self.results: list[Result] = []
        self.error: Exception | None = None
        self.finished = threading.Event()
        self.released = threading.Event()

    def run(self) -> None:
        try:
            self.results.append(self._call())
        except Exception as error:
            self.error = error
        self.finished.set()
        self.released.wait()
        self.results.clear()
