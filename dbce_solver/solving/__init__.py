"""`solve`, its settings, and the table of methods."""

from dbce_solver.solving.run import solve

__all__ = ["solve"]
