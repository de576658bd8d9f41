"""Large tables, a part at a time."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise

from dbce_envs.model.checks import Ints
from dbce_solver.runtime.clock import time_left

CHUNK = 2_000_000
"""The most numbers in a table that has several for each state-action pair. Larger ones are made a part at a time."""


def chunks(states: Ints, numbers_each: int, most: int = CHUNK) -> Iterator[Ints]:
    """`states`, in parts that take at most so many numbers. The deadline is checked before each."""
    step = max(1, most // max(numbers_each, 1))
    for first in range(0, len(states), step):
        time_left()
        yield states[first : first + step]


def places(sizes: Iterable[int]) -> list[slice]:
    """Where parts of these sizes stand, in a vector that has each in turn."""
    return [slice(first, last) for first, last in pairwise(accumulate(sizes, initial=0))]
