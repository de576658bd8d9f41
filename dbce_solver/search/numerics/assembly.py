"""Linear systems that are sums of a small dense block for each state, as Newton's method on a game gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.systems import profile
from dbce_solver.runtime.clock import time_left
from dbce_solver.runtime.native import Interruptible

MOST_ENTRIES = 20_000_000
"""Of all blocks together, and of the LU factors. It keeps a Newton step within about a gigabyte and some seconds."""


class TooLarge(Exception):
    """A Newton step on this game would cost too much, so the stage that needs it is skipped."""


def check_entries(count: float) -> None:
    if count > MOST_ENTRIES:
        raise TooLarge


class Factors(NamedTuple):
    solve: Callable[[Floats], Floats]
    sign: Callable[[], float]  # of the determinant


class Assembly:
    """The pattern of a system: entry `k` is added at `(rows[k], columns[k])`."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        self._size = size
        self._places = (columns * size + rows).ravel()
        self.is_dense, self.work = True, 1e-8 * len(self._places) + 3e-11 * size**3
        if size > 500:
            fits = size**2 <= MOST_ENTRIES  # then counting is much quicker than sorting
            stored = np.flatnonzero(np.bincount(self._places)) if fits else _distinct(self._places)
            time_left()
            starts = np.searchsorted(stored, size * np.arange(size + 1))
            self._pattern = sp.csc_array((np.ones(len(stored)), stored % size, starts), shape=(size, size))
            widths = profile(self._pattern)
            sparse_work = 1e-8 * len(self._places) + 2e-7 * len(stored) + 3e-10 * float(widths @ widths)
            if sparse_work < self.work or not fits:
                check_entries(widths.sum())
                self.is_dense, self.work, self._places = False, sparse_work, np.searchsorted(stored, self._places)

    def factor(self, entries: Floats) -> Factors:
        """Raises `LinAlgError` if the system is singular."""
        if self.is_dense:
            return dense_factors(np.bincount(self._places, entries.ravel(), self._size**2).reshape(self._size, -1).T)
        self._pattern.data = np.bincount(self._places, entries.ravel()).astype(float)
        matrix = self._pattern.copy()
        try:
            lu = Interruptible(lambda: splu(matrix), self.work)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

        def sign() -> float:
            parity = _parity(lu.result.perm_r) * _parity(lu.result.perm_c)
            return float(np.sign(lu.result.U.diagonal()).prod() * parity)

        return Factors(lambda right: lu.result.solve(right), sign)


def dense_factors(matrix: NDArray[Any]) -> Factors:
    """Raises `LinAlgError` if the matrix is singular."""
    forecast = 3e-11 * len(matrix) ** 3
    lu, pivots, singular = Interruptible(lambda: lapack.dgetrf(matrix, overwrite_a=True), forecast).result
    if singular:
        raise np.linalg.LinAlgError("The Newton system is singular.")
    swaps = int((pivots != np.arange(len(matrix))).sum())
    return Factors(
        lambda right: lapack.dgetrs(lu, pivots, right)[0], lambda: np.sign(lu.diagonal()).prod() * (-1) ** swaps
    )


def _distinct(places: Ints) -> Ints:
    """Sorted. `np.unique` hashes, which for millions of places takes seconds that a time limit cannot cut short."""
    ordered = np.sort(places)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _parity(permutation: NDArray[np.integer[Any]]) -> int:
    n = len(permutation)
    cycles, _ = connected_components(sp.csr_array((np.ones(n), permutation, np.arange(n + 1))))
    return -1 if (n - cycles) % 2 else 1
