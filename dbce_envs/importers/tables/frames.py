"""A pandas DataFrame as rows of text."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from dbce_envs.importers.problems import NO_ROW
from dbce_envs.importers.tables.cells import tidy
from dbce_envs.importers.tables.sheets import CELL_LIMIT, ROW_LIMIT, Worksheet, check_limit, kept_rows

FRAME = "The DataFrame"
"""What messages call it."""


def is_frame(table: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    return pandas is not None and isinstance(table, pandas.DataFrame)


def frame_sheet(frame: Any) -> Worksheet:
    """Rows go by their index if it holds distinct counts, and else by their place. A named index counts as columns."""
    check_limit(FRAME, "rows", len(frame), ROW_LIMIT)
    check_limit(FRAME, "cells", frame.size, CELL_LIMIT)
    if frame.columns.nlevels > 1:
        raise ValueError(f"{FRAME} has several levels of columns. Give it one, as in state, a_<agent> and u_<agent>.")
    index = frame.index
    counted = index.dtype.kind in "iu" and index.is_unique and not index.hasnans and (index >= 0).all()
    named = [name for name in index.names if name is not None and name not in frame.columns]
    if named and not counted:
        frame = frame.reset_index(named)
    titles = [tidy(str(title)) for title in frame.columns]
    columns = [_texts(frame.iloc[:, k], _writer(title)) for k, title in enumerate(titles)]
    numbers = index.tolist() if counted else range(len(frame))
    rows = kept_rows(FRAME, zip(*columns, strict=True), 0)
    return Worksheet([(NO_ROW, titles), *((numbers[k], row) for k, row in rows)], None)


def _writer(title: str) -> Callable[[Any], str]:
    """What makes text of a column's cells."""
    if title.casefold() == "outcomes":
        return _outcomes_text
    if title.casefold().startswith("task_"):
        return _json_text
    return _text


def _texts(column: Any, write: Callable[[Any], str]) -> list[str]:
    return ["" if blank else write(value) for value, blank in zip(column.to_numpy(), column.isna(), strict=True)]


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f'"{_text(state)}": {_text(odds)}' for state, odds in value.items()) + "}"
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)


def _outcomes_text(cell: object) -> str:
    """A next state may be a number or a tuple, and is then named as in the column `state`."""
    if not _is_list(cell):
        return _json_text(cell)
    outcomes = []
    for outcome in cell:
        if _is_list(outcome) and len(outcome) == 3:
            probability, state, rewards = outcome
            outcomes.append([probability, _text(state), rewards])
        else:
            outcomes.append(outcome)  # the reader blames its row
    return _json_text(outcomes)


def _json_text(cell: object) -> str:
    return cell if isinstance(cell, str) else json.dumps(_plain(cell))


def _plain(value: object) -> object:
    """`value` in the types of JSON. Its names are tidied like any cell, so that they match the table's."""
    if isinstance(value, Mapping):
        return {tidy(_text(key)): _plain(item) for key, item in value.items()}
    if _is_list(value):
        return [_plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return [_plain(item) for item in sorted(value, key=str)]
    if isinstance(value, np.floating):
        return float(str(value))  # as in other cells, a float32 of 0.1 is 0.1
    if isinstance(value, np.ndarray | np.bool_):
        return _plain(value.item())
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        return float(value)
    return tidy(_text(value))


def _is_list(value: object) -> TypeGuard[Sequence[Any]]:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple)
