"""Programs may import `SolverError` from here, as well as from `dbce_solver`."""

from dbce_solver.runtime.lp import SolverError

__all__ = ["SolverError"]
