"""One thread for linear algebra. The matrices are small, so more only cost time, and would change the rounding.

The limit belongs to the whole process. So runs in several threads share it, and the last to end lifts it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._first: Any = None  # it knows the user's own settings

    def take(self) -> None:
        with self._lock:
            limit = _libraries().limit(limits=1)  # for every holder, since some libraries keep it for each thread
            if self._holders == 0:
                self._first = limit
            self._holders += 1
            _let_other_threads_set_limits()

    def give_back(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._first.restore_original_limits()
                _let_other_threads_set_limits()

    def unlock(self) -> None:
        """After a fork, which leaves behind any thread that had the lock."""
        self._lock = threading.Lock()


_LIMIT = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.unlock)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    _LIMIT.take()
    try:
        yield
    finally:
        _LIMIT.give_back()


def _let_other_threads_set_limits() -> None:
    """In newer threadpoolctl, a thread that sets OpenBLAS's limit has the sole right to, until it leaves a `with`."""
    with _libraries().limit(limits=None):
        pass


@cache
def _libraries() -> Any:
    """Looking for them takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")  # type: ignore[no-untyped-call]
