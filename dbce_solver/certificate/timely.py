"""Figures that may be missing, since a deadline can pass before they are found."""

from collections.abc import Callable
from typing import TypeVar

from dbce_solver.runtime.clock import OutOfTime

Figure = TypeVar("Figure")


def in_time(figure: Callable[[], Figure]) -> Figure | None:
    """The figure, or None if the deadline of an enclosing `within` passes first."""
    try:
        return figure()
    except OutOfTime:
        return None
