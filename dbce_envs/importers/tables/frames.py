"""A pandas DataFrame as rows of text."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from dbce_envs.importers.problems import NO_ROW
from dbce_envs.importers.tables.cells import tidy
from dbce_envs.importers.tables.sheets import CELL_LIMIT, ROW_LIMIT, Sheet, check_limit, kept_rows

FRAME = "The DataFrame"
"""What messages call it."""


def is_frame(table: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    return pandas is not None and isinstance(table, pandas.DataFrame)


def frame_sheet(frame: Any) -> Sheet:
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
    columns = [_texts(frame.iloc[:, k]) for k in range(frame.shape[1])]
    numbers = index.tolist() if counted else range(len(frame))
    rows = kept_rows(FRAME, zip(*columns, strict=True), 0)
    return Sheet(
        [(NO_ROW, [tidy(str(title)) for title in frame.columns]), *((numbers[k], row) for k, row in rows)], None
    )


def _texts(column: Any) -> list[str]:
    return ["" if blank else _text(value) for value, blank in zip(column.to_numpy(), column.isna(), strict=True)]


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f'"{_text(state)}": {_text(odds)}' for state, odds in value.items()) + "}"
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)
