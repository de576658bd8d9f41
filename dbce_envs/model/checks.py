"""Checks on the numbers that make a game, and the limit on its size."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Scalar = TypeVar("Scalar", bound=np.generic)

SIZE_LIMIT = 20_000_000
"""The most entries (states x joint actions x agents) that a reward table may have."""

TRANSITION_LIMIT = 50_000_000
"""The most transition probabilities that a builder may gather, or a model make by filling in missing actions."""

SUM_TOLERANCE = 1e-6
"""How far from 1 probabilities may sum. It admits float32 input, which is then rescaled."""


def check_size(states: int, joint_actions: int, agents: int) -> None:
    """Refuse a game past the limit. Builders call this before they allocate anything."""
    entries = states * joint_actions * agents
    if entries > SIZE_LIMIT:
        s, a, total = (f"{n:,}" if n < 10**15 else f"{Decimal(n):.2e}" for n in (states, joint_actions, entries))
        raise ValueError(
            f"This game is too large: {s} states x {a} joint actions x {agents} agents "
            f"make {total} rewards, and the limit is {SIZE_LIMIT:,}."
        )


def whole_number(what: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value > most:
        raise ValueError(f"{what} is too large: it is {value:,} and the limit is {most:,}.")
    return int(value)


def real_number(what: str, value: Any) -> float:
    """`value` as a float, if it is one finite number."""
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
        raise ValueError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive_number(what: str, value: Any) -> float:
    """`value` as a float, if it is one finite number above 0."""
    if real_number(what, value) <= 0:
        raise ValueError(f"{what} must be above 0, not {value}.")
    return float(value)


def one_number(value: Any) -> float | None:
    """`value` as a float, if it is a real number, True or False, or an array of one. It need not be finite."""
    if isinstance(value, float | int | Real | Decimal):
        return float(value)
    if hasattr(value, "__array__") and (array := np.asarray(value)).size == 1 and array.dtype.kind in "biuf":
        return float(array.item())
    return None


def check_discount(value: Any) -> float:
    """`value` as a float, if it is a discount."""
    if not 0 <= real_number("discount", value) <= 1:
        raise ValueError(f"discount must be from 0 to 1, not {value}.")
    return float(value)


def numbers(what: str, given: ArrayLike) -> Floats:
    """A float64 copy of `given`."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        return np.array(given, dtype=np.float64, order="C")
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a rectangular array of real numbers: {error}") from error


def frozen(array: NDArray[Scalar]) -> NDArray[Scalar]:
    """A view of `array` that cannot be written to."""
    array.setflags(write=False)
    return array.view()


def refuse_rows(problem: str, bad: Ints, describe: Callable[[int], str]) -> None:
    """Raise one error that lists the `bad` rows, if there are any."""
    if len(bad):
        rest = f"\n  and {len(bad) - 8:,} more" if len(bad) > 8 else ""
        raise ValueError(f"{problem}:" + "".join(f"\n  {describe(int(row))}" for row in bad[:8]) + rest)


def stochastic_rows(what: str, matrix: sp.csr_array, rows: Bools, where: Callable[[int], str]) -> sp.csr_array:
    """`matrix`, after checking that each of the chosen `rows` is a probability distribution."""
    owner = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    for problem, entries in (("be finite", ~np.isfinite(matrix.data)), ("not be negative", matrix.data < 0)):
        refuse_rows(f"{what} must {problem}", np.unique(owner[entries & rows[owner]]), where)
    sums = np.where(rows, np.bincount(owner, matrix.data, len(rows)), 1.0)
    off = np.abs(sums - 1)
    refuse_rows(
        f"{what} must sum to 1", np.flatnonzero(off > SUM_TOLERANCE), lambda r: f"{where(r)}: the sum is {sums[r]:.9g}"
    )
    # Rows that are right to rounding stay as they are, so that rebuilding a game changes no bit of it.
    matrix.data /= np.where(off > 1e-12, sums, 1.0)[owner]
    return matrix
