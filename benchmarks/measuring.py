"""What the timing scripts share."""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs import MarkovGame


def alone(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a function in a new process. Returns its result and that process's peak memory in MB, imports included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    if sys.platform == "win32":
        import psutil

        return result, psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's result and its CPU seconds. A run that does not converge is a result here, not a warning."""
    with warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        return function(*arguments, **options), time.process_time() - began


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(titles: Iterable[str]) -> None:
    row(*(titles := list(titles)))
    row("---", *["---:"] * (len(titles) - 1))


def random_game(states: int, counts: tuple[int, ...], seed: int, discount: float = 0.95) -> MarkovGame:
    """Uniform rewards, and three next states for each joint action. Its task is to avoid the first fifth of states."""
    rng, pairs = np.random.default_rng(seed), states * int(np.prod(counts))
    after = rng.integers(states, size=3 * pairs)
    moves = (rng.dirichlet([1, 1, 1], pairs).ravel(), after, np.arange(0, 3 * pairs + 1, 3))
    return MarkovGame(
        sp.csr_array(moves, shape=(pairs, states)),
        rng.random((states, pairs // states, len(counts))),
        counts,
        discount=discount,
        name="random",
        tasks={"safety": {"avoid": list(range(max(1, states // 5)))}},
    )
