"""xlsx workbooks, through openpyxl."""

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from dbce_envs.files import reason_for
from dbce_envs.importers.tables.cells import DATE, ERROR, FORMULA

try:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
except ImportError:
    raise ImportError('xlsx files need the extra "xlsx": pip install ".[xlsx]" in a checkout.') from None

UNPACKED_LIMIT = 250_000_000
"""The most bytes inside a workbook."""


class Workbook:
    """The cells of each sheet as text. A formula counts as the value that was stored with it."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._data = path, data
        with self._reading(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
                raise ValueError("it is packed by a method other than deflate")
        check_unpacked(path, members)
        with self._reading():
            self._formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            self.titles: list[str] = [sheet.title for sheet in self._formulas.worksheets]

    def rows(self, title: str) -> Iterator[list[str]]:
        """Every row from the first on, the blank ones too."""
        rows, stored, behind = self._cells(self._formulas, title), None, 0
        for row in rows:
            if any(cell.data_type == "f" for cell in row):
                stored = stored or self._cells(self._values, title)
                values, behind = next(itertools.islice(stored, behind, None)), 0
                yield [_text(value, cell.data_type == "f") for cell, value in zip(row, values, strict=True)]
            else:
                behind += 1
                yield [_text(cell, False) for cell in row]

    @cached_property
    def _values(self) -> Any:
        with self._reading():
            return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, keep_links=False, data_only=True)

    def _cells(self, book: Any, title: str) -> Iterator[Sequence[Any]]:
        book[title].reset_dimensions()  # the size that a sheet declares may be wrong, or vast
        rows = book[title].iter_rows()
        while True:
            with self._reading():
                some = list(itertools.islice(rows, 100))
            if not some:
                return
            yield from some

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
                yield
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise ValueError(f"{self._path} is damaged, or is not an xlsx workbook: {reason_for(error)}") from error


def check_unpacked(path: Path, members: Iterable[zipfile.ZipInfo]) -> None:
    if sum(member.file_size for member in members) > UNPACKED_LIMIT:
        raise ValueError(f"{path} is too large: a workbook may hold at most {UNPACKED_LIMIT:,} bytes unpacked.")


def write_workbook(path: Path, rows: Iterable[Sequence[str | float]]) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("game")
    sheet.freeze_panes = "A2"

    def cell(value: str | float) -> Any:
        # Left to itself, openpyxl guesses at the type of text, and drops the 17th digit of a number.
        made = WriteOnlyCell(sheet, str(value))
        made.data_type = "s" if isinstance(value, str) else "n"
        return made

    for row in rows:
        sheet.append([None if value == "" else cell(value) for value in row])
    book.save(path)


def _text(cell: Any, is_formula: bool) -> str:
    value = cell.value
    if value is None:
        return FORMULA if is_formula and cell.data_type != "str" else ""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return DATE
    if cell.data_type == "e":
        return ERROR
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
