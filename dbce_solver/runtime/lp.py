"""Linear programs, on HiGHS."""

import atexit
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.native import BRIEF, Interruptible
from dbce_solver.tolerances import DUST, LP_TOLERANCE


def _tolerances(tolerance: float) -> dict[str, float]:
    return {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance}


_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": 1,
    "simplex_scale_strategy": 2,
    **_tolerances(LP_TOLERANCE),
    "small_matrix_value": DUST,
    "ipm_iteration_limit": 300,
}
# Tried in turn: the dual simplex method, and then others for when it meets numerical trouble.
_TRIES: tuple[dict[str, Any], ...] = (
    {},
    {"simplex_scale_strategy": 0},
    {"presolve": "on", **_tolerances(100 * LP_TOLERANCE)},
    {"solver": "ipm", **_tolerances(100 * LP_TOLERANCE)},
)

STALLED = 1.5
"""The seconds after which the run of a small program is given up. It is also the longest that one holds up Ctrl-C."""

_CALLING_BACK = weakref.WeakSet[highspy.Highs]()
"""The instances that ask Python, as they run, whether they are to stop."""


class SolverError(RuntimeError):
    """The LP solver failed on a program that has a solution, or a network diverged.

    This says nothing about the game's equilibria.
    """


@contextmanager
def surviving(part: str) -> Iterator[None]:
    """A `SolverError` inside ends only this `part` of the work, with a warning."""
    try:
        yield
    except SolverError as error:
        warnings.warn(f"{part} was cut short, and the run went on. {error}", RuntimeWarning, stacklevel=1)


class Answer(NamedTuple):
    x: Floats
    prices: Floats  # of the rows: what one more unit of a row's upper bound would save
    cost: float
    basis: highspy.HighsBasis


class Program:
    """A linear program, built up a block at a time: minimise `cost . x` with variables and rows between bounds."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self.n_columns = self.n_rows = self.n_entries = 0

    def variables(self, shape: int | tuple[int, ...], lower: Any = 0.0, upper: Any = np.inf, cost: Any = 0.0) -> Ints:
        """Add an array of variables; return their indices."""
        index = self.n_columns + _numbered(shape)
        self._columns.append(_stacked(index, cost, lower, upper))
        self.n_columns += index.size
        return index

    def rows(self, shape: int | tuple[int, ...], lower: Any = -np.inf, upper: Any = 0.0) -> Ints:
        """Add an array of empty rows; return their indices."""
        index = self.n_rows + _numbered(shape)
        self._rows.append(_stacked(index, lower, upper))
        self.n_rows += index.size
        return index

    def add(self, rows: Any, variables: Any, coefficients: Any) -> None:
        """Add `coefficients * variables` to `rows`. The three broadcast together."""
        rows, variables, coefficients = np.broadcast_arrays(rows, variables, coefficients)
        used = coefficients != 0
        self._entries.append((rows[used], variables[used], coefficients[used]))
        self.n_entries += int(np.count_nonzero(used))

    def load(self, highs: highspy.Highs) -> None:
        """Hand the program to HiGHS."""
        cost, lower, upper = np.concatenate(self._columns, axis=1)
        row_lower, row_upper = np.concatenate(self._rows, axis=1)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sp.csc_array((values, (rows, columns)), shape=(self.n_rows, self.n_columns), dtype=float)
        sizes = (self.n_columns, self.n_rows, matrix.nnz)
        by_column, minimise, continuous = 1, 1, np.zeros(self.n_columns, np.int32)
        bounds = (lower, upper, row_lower, row_upper)
        arrays = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
        status = highs.passModel(*sizes, by_column, minimise, 0.0, cost, *bounds, *arrays, continuous)
        if status == highspy.HighsStatus.kError:
            raise SolverError(
                "HiGHS refused a linear program, because some of its numbers are not finite or too large."
            )


class Solver:
    """Solves linear programs, and charges their work to a clock."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._highs = _configured({})

    def minimise(self, program: Program, near: Answer | None = None) -> Answer:
        """Solve a program that is feasible and bounded. The answer to one of the same shape is a quicker start."""
        self.clock.charge(8e-4 + 2e-6 * program.n_entries)
        for changes in _TRIES:
            # The usual instance saves the cost of making one. It cannot serve a run that may be left behind.
            is_usual = not changes and _forecast(program) < BRIEF
            highs = self._highs if is_usual else _configured(changes)
            status = self._run(highs, program, None if changes else near)
            if status == highspy.HighsModelStatus.kOptimal:
                found = highs.getSolution()
                x, prices = np.array(found.col_value), -np.array(found.row_dual)
                return Answer(x, prices, highs.getObjectiveValue(), highs.getBasis())
        raise SolverError(f"HiGHS failed on a linear program: {highs.modelStatusToString(status)}.")

    def _run(self, highs: highspy.Highs, program: Program, near: Answer | None) -> highspy.HighsModelStatus:
        """HiGHS can stall without counting iterations, so a run that takes far longer than forecast has failed."""
        forecast = _forecast(program)
        patience = STALLED if forecast < BRIEF else 30 * STALLED * forecast
        program.load(highs)
        if near is not None:
            highs.setBasis(near.basis)
        # HiGHS counts its limit from the instance's first run.
        highs.setOptionValue("time_limit", highs.getRunTime() + min(patience, self.clock.remaining()))
        highs.setOptionValue("simplex_iteration_limit", 1000 + 20 * (program.n_rows + program.n_columns))
        Interruptible(highs.run, forecast, cancel=lambda: _cancel(highs))
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kTimeLimit:
            self.clock.remaining()
        return status


def _configured(changes: dict[str, Any]) -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in (_OPTIONS | changes).items():
        highs.setOptionValue(option, value)
    if changes.get("solver") == "ipm":
        highs.HandleUserInterrupt = True
        _CALLING_BACK.add(highs)
    return highs


def _cancel(highs: highspy.Highs) -> None:
    """The simplex method reads its time limit as it goes. The interior-point method copies it, and must be told.

    That one still finishes the factorisation that it is in.
    """
    highs.setOptionValue("time_limit", 0.0)
    highs.cancelSolve()  # type: ignore[no-untyped-call]


@atexit.register
def _end_callbacks() -> None:
    """A run that was left behind would abort the process if it called Python while that shuts down."""
    for highs in _CALLING_BACK:
        highs.HandleUserInterrupt = False


def _forecast(program: Program) -> float:
    """The seconds of a slow run, in which every row and column takes a pivot that touches every coefficient."""
    return 2e-8 * program.n_entries * (program.n_rows + program.n_columns)


def _numbered(shape: int | tuple[int, ...]) -> Ints:
    index = np.empty(shape, np.intp)
    return np.arange(index.size).reshape(index.shape)


def _stacked(index: Ints, *values: Any) -> Floats:
    table = np.empty((len(values), *index.shape))
    for k, value in enumerate(values):
        table[k] = value
    return table.reshape(len(values), index.size)
