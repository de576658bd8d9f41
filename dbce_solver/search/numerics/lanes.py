"""Eight floats as one number, so that eight searches run side by side for about the price of one.

Compiled code that is given a `LaneArray` sees each entry as one number with `+`, `-`, `*`, `/`, `max` and `>`. The
processor does each of those to all the *lanes* at once. A comparison gives 1 or 0 in each lane, and a plain float
counts as the same in all. Numba does not find such vector instructions by itself in loops this short, so this file
teaches it the type, through its extension interface.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable, typeof_impl

from dbce_envs.model.checks import Floats

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ENTRY = np.dtype([("lanes", np.float64, LANES)])


class LaneArray(np.ndarray[Any, Any]):
    """A table with `LANES` floats in each entry."""


def zeros(lanes: int, *shape: int) -> Any:
    """A table for one search, which is a plain array, or for `LANES` searches."""
    if lanes == 1:
        return np.zeros(shape)
    # The entries start on multiples of their size in memory, where the processor loads them fastest.
    size = math.prod(shape) * _ENTRY.itemsize
    memory = np.zeros(size + _ENTRY.itemsize, np.uint8)
    first = -memory.ctypes.data % _ENTRY.itemsize
    return memory[first : first + size].view(_ENTRY).reshape(shape).view(LaneArray)


def floats(table: Any) -> Floats:
    """A view for NumPy of either kind of table, with the lanes as one more, last axis."""
    return np.asarray(np.asarray(table)["lanes"] if isinstance(table, LaneArray) else table[..., None])


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES_TYPE = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)  # type: ignore[no-untyped-call]


@typeof_impl.register(LaneArray)
def _type_of_array(array: LaneArray, _: Any) -> Any:
    return types.Array(_LANES_TYPE, array.ndim, "C", aligned=False)


def _in_all_lanes(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _filled(_: Any, example: Any, value: Any) -> Any:
    """In compiled code: the float `value` in every lane, if the table `example` has lanes, and else as it is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _in_all_lanes(builder, values[1]) if example.dtype == _LANES_TYPE else values[1]

    return example.dtype(example, types.float64), emit


filled: Any = intrinsic(_filled)


def _define(operations: list[Callable[..., Any]], instruction: Callable[[Any, Any, Any], Any]) -> None:
    """Let each of the Python `operations` compile to the `instruction`, between lanes and lanes or a float."""
    pairs = [(_LANES_TYPE, _LANES_TYPE), (_LANES_TYPE, types.float64), (types.float64, _LANES_TYPE)]

    def result_type(left: Any, right: Any) -> Any:
        return _LANES_TYPE if (left, right) in pairs else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return instruction(builder, *(_in_all_lanes(builder, value) for value in values))

    for operation in operations:
        type_callable(operation)(lambda context: result_type)
        for pair in pairs:
            lower_builtin(operation, *pair)(emit)


_FUSE = ("contract",)  # a product and a sum may become one instruction

_define([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define([operator.truediv, operator.itruediv], lambda builder, a, b: builder.fdiv(a, b))
_define([operator.gt], lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR))
_define([max], lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define([min], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
