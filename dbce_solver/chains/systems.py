"""The linear systems of Markov chains, solved in bounded memory and without overrunning a deadline.

The matrices have a dominant diagonal, so they are factorised without pivoting. A state's value then takes rounding
errors only from the states that it leads to, and a huge reward elsewhere costs it no digits.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk, splu

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.runtime.clock import OutOfTime, time_left
from dbce_solver.runtime.lp import SolverError
from dbce_solver.runtime.native import Interruptible
from dbce_solver.tolerances import ROUNDING

Solve = Callable[[Floats, bool], Floats]
"""From right-hand sides `(S, ...)`, and whether to transpose the matrix, to the solutions."""

FEW_BRANCHES = 300
"""A factorisation is cheap with this many states that branch, or with none on cycles through more states than this."""

NARROW = 10
"""It is also cheap within a band of this width. A Krylov method is slow there, since it gains one state in a step."""

MOST_DENSE = 1000
"""Up to so many states, dense factors take less time than a Krylov method."""

RAREST = 1e-4
"""Densities down to this share of the least start keep all their digits. So one of 1e-15 still has some."""

TILT = 0.999
"""Each state's column is scaled by so much more than the last, so that LAPACK prefers the diagonal to any later row."""

QUICK_WORK, MOST_FACTOR_ENTRIES = 1.0, 5e7


def dense_solver(matrix: Floats) -> Solve:
    """The transpose's columns need no pivoting. But with no discount the diagonal ties, and rounding can tip that."""
    lu, pivots, _ = lapack.dgetrf(matrix.T)
    if (pivots == np.arange(len(matrix))).all():
        return lambda right, transposed: lapack.dgetrs(lu, pivots, right, trans=int(not transposed))[0]
    tilt = TILT ** np.arange(len(matrix))
    lu, pivots, _ = lapack.dgetrf((matrix * tilt).T, overwrite_a=True)

    def solve(right: Floats, transposed: bool) -> Floats:
        if transposed:
            return np.asarray(lapack.dgetrs(lu, pivots, (tilt * right.T).T)[0])
        return np.asarray((tilt * lapack.dgetrs(lu, pivots, right, trans=1)[0].T).T)

    return solve


def profile(pattern: Any) -> Floats:
    """How far each row of the factors may reach under a good ordering: a cheap forecast of their size and cost."""
    symmetric = sp.csr_array(abs(pattern) + abs(pattern.T))
    time_left()
    rank = np.argsort(reverse_cuthill_mckee(symmetric, symmetric_mode=True))
    return np.asarray(rank - np.minimum.reduceat(rank[symmetric.indices], symmetric.indptr[:-1]), dtype=float)


class SparseSystem:
    """The factors of a chain that mixes well fill in towards `S x S`, but a Krylov method then needs few steps.

    A chain that is nearly deterministic is preconditioned by its likeliest moves. One on which that stalls mixes
    slowly, and its factors are mostly small.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix, size = matrix, matrix.shape[0]
        is_crowded = size <= MOST_DENSE and matrix.nnz > size**2 / 20
        self._factors = None if is_crowded else _cheap_solver(matrix)
        if self._factors is None and size <= MOST_DENSE:
            self._factors = dense_solver(matrix.toarray())

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        time_left()
        if self._factors is None:
            columns = right.reshape(len(right), -1).T
            try:
                return np.stack([self._refined(column, transposed) for column in columns], 1).reshape(right.shape)
            except np.linalg.LinAlgError:
                if self._widths.sum() > MOST_FACTOR_ENTRIES:
                    raise SolverError(
                        f"A chain of {len(right):,} states mixes too slowly for its values to be computed."
                    ) from None
                if self._factor_work > time_left():
                    raise OutOfTime from None
                self._factors = _sparse_solver(self._matrix, forecast=self._factor_work)
        return self._factors(right, transposed)

    @cached_property
    def _widths(self) -> Floats:
        return profile(self._matrix)

    @property
    def _factor_work(self) -> float:
        return 3e-10 * float(self._widths @ self._widths)

    @cached_property
    def _likeliest(self) -> Solve | None:
        """The solver of the chain with each state's likeliest move alone, if those carry most of the weight."""
        moves = sp.csr_array(sp.diags_array(diagonal := self._matrix.diagonal()) - self._matrix)
        rows = np.repeat(np.arange(len(diagonal)), np.diff(moves.indptr))
        likely = moves.data > np.bincount(rows, moves.data, len(diagonal))[rows] * 0.500001
        if moves.data[likely].sum() < 0.8 * moves.data.sum():
            return None
        kept = sp.csr_array((moves.data[likely], (rows[likely], moves.indices[likely])), moves.shape)
        return _cheap_solver(sp.csr_array(sp.diags_array(diagonal) - kept))

    def _refined(self, right: Floats, transposed: bool) -> Floats:
        """Correct the solution until each row's residual is rounding error at that row's own size."""
        matrix: Any = self._matrix.T if transposed else self._matrix
        found, least = np.zeros(len(right)), np.abs(right[right != 0]).min(initial=np.inf)
        if transposed:
            least *= RAREST
        diagonal = matrix.diagonal()
        for _ in range(10):
            residual = right - matrix @ found
            allowed = 2e-15 * (2 * diagonal * np.abs(found) - matrix @ np.abs(found) + least)  # |matrix| @ |found|
            residual[np.abs(residual) <= allowed] = 0
            if not (size := np.abs(residual).max()):
                return found
            shrink = float(np.clip(np.min(allowed[residual != 0] / np.abs(residual[residual != 0])) / 30, 1e-9, 1e-2))
            found = found + size * self._krylov(matrix, residual / size, transposed, shrink)
        if size > ROUNDING * np.abs(found).max():
            raise np.linalg.LinAlgError
        return found

    def _krylov(self, matrix: Any, right: Floats, transposed: bool, shrink: float) -> Floats:
        """BiCGSTAB, or where it stalls a method that cannot diverge. It breaks down on sparse or even residuals."""
        rough, start = self._likeliest, np.random.default_rng(0).random(len(right))
        options: dict[str, Any] = {"rtol": shrink, "callback": lambda _: time_left()}
        if rough is not None:
            options["M"] = LinearOperator(matrix.shape, lambda vector: rough(vector, transposed), dtype=float)
        with np.errstate(all="ignore"):
            step, stalled = bicgstab(matrix, right, x0=start, maxiter=150, **options)
            if stalled and self._factor_work > QUICK_WORK:
                step, stalled = gcrotmk(matrix, right, maxiter=200, **options)
        if stalled:
            raise np.linalg.LinAlgError
        return np.asarray(step, float)


def _cheap_solver(matrix: sp.csr_array) -> Solve | None:
    """Factors, if they are sure to be small. With states in the order of play, only those on a cycle fill in."""
    size = matrix.shape[0]
    few = np.count_nonzero(np.diff(matrix.indptr) > 2) <= FEW_BRANCHES
    if few and size < 3000:
        return _sparse_solver(matrix)
    _, group = connected_components(matrix, connection="strong")  # numbered from the last in play to the first
    if (np.bincount(group).astype(float) ** 3).sum() > FEW_BRANCHES**3 + 100 * size:
        return _sparse_solver(matrix) if few or _is_narrow(matrix, group.astype(np.intp)) else None
    order = np.argsort(-group, kind="stable")
    solve, rank = _sparse_solver(matrix[order][:, order], "NATURAL"), np.argsort(order)
    return lambda right, transposed: solve(right[order], transposed)[rank]


def _is_narrow(matrix: sp.csr_array, group: Ints) -> bool:
    """Whether every move within a `group` of states is to one of nearly the same number, as in a corridor."""
    origin = np.repeat(np.arange(len(group)), np.diff(matrix.indptr))
    is_far = np.abs(origin - matrix.indices) > NARROW
    return not (group[origin[is_far]] == group[matrix.indices[is_far]]).any()


def _sparse_solver(matrix: Any, ordering: Any = "COLAMD", forecast: float = 0.0) -> Solve:
    columns = sp.csc_array(matrix.T)
    factors: Any = Interruptible(
        lambda: splu(columns, ordering, diag_pivot_thresh=0.0, panel_size=1, relax=1), forecast
    )
    return lambda right, transposed: np.asarray(factors.result.solve(right, "N" if transposed else "T"))
