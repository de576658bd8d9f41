"""An env's own values for its states, as text that a game can hold and a file can keep."""

import hashlib
from collections.abc import Hashable, Mapping
from enum import Enum
from typing import Any

import numpy as np

_ATOMS = frozenset({int, str, float, bool, type(None)})


def plain(value: Any) -> Hashable:
    """`value` in Python's own types, with tuples for its arrays, lists and dicts."""
    if type(value) in _ATOMS:
        return value  # type: ignore[no-any-return]
    if isinstance(value, np.ndarray | np.generic):
        return tuple(value.ravel().tolist()) if value.ndim else plain(value.item())
    if isinstance(value, Mapping):
        return tuple((name, plain(value[name])) for name in sorted(value, key=str))
    return tuple(map(plain, value)) if isinstance(value, tuple | list) else value


def key_of(value: Any) -> str:
    """Text that is the same for equal values, such as `(1, True)` and `np.ones(2)`, in every process."""
    words = _written(plain(value))
    return words if len(words) <= 40 else "#" + hashlib.blake2b(words.encode(), digest_size=12).hexdigest()


def _written(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({','.join(map(_written, value))})"
    if isinstance(value, set | frozenset):
        return f"{{{','.join(sorted(map(key_of, value)))}}}"
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    return repr(str(value) if isinstance(value, str) and not isinstance(value, Enum) else value)
