"""Descent by linear models, each of which is trusted only within a radius."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from dbce_solver.tolerances import TOLERANCE

Point = TypeVar("Point")


class Step(NamedTuple, Generic[Point]):
    """Where a model leads, with the gain that it promised and the true one."""

    there: Point
    promise: float
    gain: float


def descent(here: Point, step: Callable[[Point, float], Step[Point] | None], radius: float) -> Iterator[Point]:
    """Yield the best point after each step, until `step(here, radius)` offers none or the radius is tiny."""
    while radius > TOLERANCE and (offer := step(here, radius)) is not None:
        if offer.gain >= 0:
            here = offer.there
        if offer.gain < max(offer.promise / 4, 0):
            radius /= 4
        elif offer.gain > offer.promise * 3 / 4:
            radius = min(2 * radius, 1.0)
        yield here
