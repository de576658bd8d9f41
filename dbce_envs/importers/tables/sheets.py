"""A CSV or xlsx file as rows of text, from its header on."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from dbce_envs.importers.decoding import decode, read_bytes
from dbce_envs.importers.tables.cells import tidy
from dbce_envs.model import names

ROW_LIMIT = 1_048_576
CELL_LIMIT = 25_000_000
TITLE_ROWS = 100

_NO_HEADER = (
    f"has no header in its first {TITLE_ROWS} rows. That is a row with the columns state, a_<agent> and u_<agent> "
    "for each agent, and to_state or phi_<state>."
)
_KINDS = re.compile(r"(state$)|(a_|a \S+$)|(u_|u \S+$)|(phi_|to_state$)", re.IGNORECASE)

Row = tuple[int, list[str]]


class Worksheet(NamedTuple):
    """`rows` are the header and the rows below it that are not blank, each with its number."""

    rows: list[Row]
    separator: str | None  # None in a workbook or a DataFrame


def read_sheet(path: Path, encoding: str | None, sheet: str | None) -> Worksheet:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return Worksheet(_workbook_rows(path, data, sheet), None)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls workbook or has a password. Save it as plain .xlsx or as CSV.")
    if sheet is not None:
        raise ValueError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
    return _csv_rows(path, decode(path, data, encoding))


def check_limit(path: object, what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(f"{path} is too large: a table may have at most {limit:,} {what}.")


def _is_header(cells: Sequence[str]) -> bool:
    """Whether a row has two kinds of column. A title has not, and a header that lacks the others is told so."""
    return len({found.lastindex for cell in cells if (found := _KINDS.match(tidy(cell)))}) >= 2


def kept_rows(path: object, rows: Iterable[Sequence[str]], first: int) -> list[Row]:
    """The rows that are neither blank nor remarks, tidied, and numbered from `first`."""
    kept, cells, clean = [], 0, cache(tidy)
    for number, row in enumerate(rows, first):
        cells += len(row)
        if number > ROW_LIMIT or cells > CELL_LIMIT:
            check_limit(path, "rows", number, ROW_LIMIT)
            check_limit(path, "cells", cells, CELL_LIMIT)
        texts = list(map(clean, row))
        if any(texts) and (any(texts[1:]) or not texts[0].startswith(("# ", "```"))):
            kept.append((number, texts))
    return kept


def _csv_rows(path: Path, text: str) -> Worksheet:
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    check_limit(path, "rows", max(text.count("\n"), text.count("\r")), ROW_LIMIT)
    lines = io.StringIO(text, newline=None)
    for first, line in enumerate(itertools.islice(lines, TITLE_ROWS), 1):
        after_state = line[5:6] * line.startswith("state")  # this comes first, as names may hold the others
        for separator in sorted(filter(line.__contains__, ",;\t|"), key=after_state.__ne__):
            if _is_header([cell.strip(' "') for cell in line.rstrip().split(separator, 20_000)]):
                body = line + lines.read()
                if '" ' in body:  # the csv module refuses spaces after a closing quote
                    body = re.sub(f'("[^"]*")(?: +(?=[{separator}\n]|$))?', r"\1", body)
                return Worksheet(kept_rows(path, _records(path, body, separator, first), first), separator)
    raise ValueError(f"{path} {_NO_HEADER}")


def _records(path: Path, text: str, separator: str, row: int) -> Iterator[list[str]]:
    try:
        for record in csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True):
            yield record
            row += 1
    except csv.Error as error:
        raise ValueError(f"{path}, row {row}: a quote is not closed, or a cell is too long ({error}).") from None


def _workbook_rows(path: Path, data: bytes, chosen: str | None) -> list[Row]:
    from dbce_envs.importers.tables.workbook import Workbook

    book = Workbook(path, data)
    if chosen is not None and chosen not in book.titles:
        raise ValueError(names.unknown("sheet", chosen, book.titles))
    headers = {}
    for title in book.titles if chosen is None else [chosen]:
        top = enumerate(itertools.islice(book.rows(title), TITLE_ROWS))
        if (above := next((k for k, row in top if _is_header(row)), None)) is not None:
            headers[title] = above
    if not headers:
        raise ValueError(f"{path} {_NO_HEADER}")
    title, above = next(iter(headers.items()))
    if len(headers) > 1:
        games = names.listing(map(repr, headers))
        warnings.warn(f"{path} has games on the sheets {games}. The first was read.", stacklevel=5)
    return kept_rows(path, itertools.islice(book.rows(title), above, None), above + 1)
