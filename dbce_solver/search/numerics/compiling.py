"""Getting a function's machine code from Numba, so that nothing on the way costs a run its answer.

The code comes from Numba's cache if that is whole, and else from the compiler. Ctrl-C and the deadline are heard only
between the compiler's passes, where it can be left safely. If the deadline ends it, another process finishes the work.
"""

import hashlib
import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
from numba.core import event

from dbce_solver.runtime.clock import OutOfTime, Progress, silent, time_left
from dbce_solver.runtime.native import ctrl_c_held
from dbce_solver.search.numerics.cache import guarded

Signature = tuple[Any, ...]

COMPILING = "Compiling, which is done once"

COMPILER_PASSES = 250
"""About how many times the compiler reports, for the progress bar."""

_LAUNCHER = "import subprocess, sys; subprocess.Popen(sys.argv[1:])"
"""Starts a command and ends. That command is then no child of ours, to be waited for or ended with a pool."""

_ONE_AT_A_TIME = threading.Lock()  # Numba's settings and listeners belong to the whole process


class Recipe(NamedTuple):
    """A function, its options for `numba.njit`, and the files of all the code that goes into it."""

    function: Any
    options: dict[str, Any]
    sources: Sequence[str]


class Compiler:
    """Keeps a recipe's machine code for each *signature*, the types of the arguments."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._sources = [Path(path).read_bytes() for path in recipe.sources]  # now, while they are what was imported
        self._code: dict[Signature, Any] = {}
        self._handed_on: set[Signature] = set()

    def code_for(self, signature: Signature, progress: Progress) -> Any:
        if signature not in self._code:
            with ctrl_c_held() as hear_ctrl_c:
                watcher = _Watcher(progress, hear_ctrl_c)
                with _turn(watcher), _switched_on(), event.install_listener("numba:run_pass", watcher):
                    if signature not in self._code:  # else another thread was first
                        self._code[signature] = self._made(signature, watcher)
        return self._code[signature]

    def _made(self, signature: Signature, watcher: "_Watcher") -> Any:
        """Through the cache, or else without it."""
        function, options = self._renamed(signature), self._recipe.options
        try:
            code = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            _warn_of_no_cache("no folder for it can be written to")
            return _compiled(numba.njit(**options)(function), signature)
        try:
            with guarded(Path(code.stats.cache_path), function.__qualname__, watcher.check):
                return _compiled(code, signature)
        except OSError as error:
            _warn_of_no_cache(str(error))
            has_failed_only_to_save = bool(code.signatures)
            return _compiled(code if has_failed_only_to_save else numba.njit(**options)(function), signature)
        except OutOfTime:
            if watcher.passes and signature not in self._handed_on:
                self._handed_on.add(signature)
                _hand_on(self._recipe, signature)
            raise

    def _renamed(self, signature: Signature) -> Any:
        """Numba watches only the function's own file. Under a name that changes with the rest, no old code is found."""
        parts = self._sources, self._recipe.options, signature, numba.__version__, sys.version
        digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
        function = self._recipe.function
        copy = FunctionType(function.__code__, function.__globals__)
        copy.__qualname__ = f"{function.__name__}_{digest}"
        return copy


def signature_of(*arguments: Any) -> Signature:
    return tuple(map(numba.typeof, arguments))


def _compiled(code: Any, signature: Signature) -> Any:
    if not code.signatures:
        code.compile(signature)
    code.disable_compile()  # a call with other types would compile unguarded
    return code


def _warn_of_no_cache(cause: str) -> None:
    warnings.warn(
        f"The compiled search cannot be kept ({cause}), so every process compiles it again. "
        "Set NUMBA_CACHE_DIR to a folder that has room.",
        RuntimeWarning,
        stacklevel=1,
    )


class _Watcher(event.Listener):
    """Reports progress between the compiler's passes, and lets Ctrl-C and the deadline act there."""

    def __init__(self, progress: Progress, hear_ctrl_c: Callable[[], None]) -> None:
        self._progress = progress
        self._hear_ctrl_c = hear_ctrl_c
        self._thread = threading.current_thread()
        self.passes = 0

    def check(self) -> None:
        self._progress(COMPILING, min(self.passes / COMPILER_PASSES, 1.0))
        self._hear_ctrl_c()
        time_left()

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is self._thread:  # others may be compiling code of the user's
            self.passes += 1
            self.check()

    def on_end(self, _: Any) -> None:
        """Only the starts are counted."""


@contextmanager
def _turn(watcher: _Watcher) -> Iterator[None]:
    while not _ONE_AT_A_TIME.acquire(timeout=0.1):
        watcher.check()
    try:
        yield
    finally:
        _ONE_AT_A_TIME.release()


@contextmanager
def _switched_on() -> Iterator[None]:
    """The compiler, even if the user has switched it off for their own code."""
    config: Any = numba.config
    config.reload_config()  # else Numba would do it later, and undo the change
    was_off = config.DISABLE_JIT
    config.DISABLE_JIT = 0
    try:
        if was_off:
            message = "The search is compiled in spite of NUMBA_DISABLE_JIT, since it cannot run as plain Python."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        yield
    finally:
        config.DISABLE_JIT = was_off


def _hand_on(recipe: Recipe, signature: Signature) -> None:
    """Leave the compiling to a process that outlives this one. Else short runs would each begin it and never end it."""
    config: Any = numba.config
    places = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "NUMBA_CACHE_DIR": str(config.CACHE_DIR)}
    outlook = "A process in the background finishes that in some seconds, for later runs."
    try:
        if getattr(sys, "frozen", False) or not sys.executable:
            raise OSError("this program has no Python of its own to start")
        subprocess.run(
            [sys.executable, "-I", "-S", "-c", _LAUNCHER, sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((recipe, signature)),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | places,
            start_new_session=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError) as error:
        outlook = f"No other process could take that over ({error}), so run once with no time limit."
    warnings.warn(f"The time ran out while the search was being compiled. {outlook}", RuntimeWarning, stacklevel=1)


def _take_over() -> None:
    recipe, signature = pickle.load(sys.stdin.buffer)
    Compiler(recipe).code_for(signature, silent)


if __name__ == "__main__":
    _take_over()
