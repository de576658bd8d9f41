"""The rows of a table, squared off against the header and sorted by state."""

import re
from collections import Counter

from dbce_envs.importers.problems import Problems
from dbce_envs.importers.tables.cells import DATE, ERROR, ERRORS, FORMULA
from dbce_envs.importers.tables.header import Header
from dbce_envs.importers.tables.sheets import CELL_LIMIT, Row, Worksheet, check_limit

_ENTRY = re.compile(r"[^:]+: ?[\d.,/]+ ?%?")
_BROKEN = {
    DATE: "holds a date or time, as a spreadsheet makes of 1/3 or 1-2: format the column as text and type it again",
    FORMULA: "holds a formula that has no stored value: open and save the file in a spreadsheet",
} | dict.fromkeys((ERROR, *ERRORS.values()), "holds a spreadsheet error")


class Records:
    """Gives every row of the sheet the header's width.

    Attributes:
        states: the rows of each state, with the states in the order in which they first appear.
        deltas: the rows that give the discount.
        error_like: the rows with a name that may be a spreadsheet's error, such as `#N/A`.
    """

    def __init__(self, header: Header, sheet: Worksheet, problems: Problems) -> None:
        self._header, self._separator = header, sheet.separator
        self.states: dict[str, list[Row]] = {}
        self.deltas: list[Row] = []
        self.error_like: list[int] = []
        rows, width = sheet.rows[1:], len(header.titles)
        check_limit(problems.source, "cells", len(rows) * width, CELL_LIMIT)
        self._usual = max([width] + [length for length, _ in Counter(len(cells) for _, cells in rows).most_common(1)])
        self._unread = set(header.ignored) | {k for k, title in enumerate(header.titles) if not title}
        for row, cells in rows:
            short = sheet.separator is not None and len(cells) <= header.single.get("to_state", -1)
            cells += [""] * (width - len(cells))
            if not _BROKEN.keys().isdisjoint(cells):
                self._read_errors_as_names(row, cells)
            state = cells[header.single["state"]]
            if problem := self._misfit(cells):
                problems.add(row, problem)
            if state.casefold() == "delta":
                self.deltas.append((row, cells))
            elif not state:
                problems.add(row, "the state is blank")
            elif self._is_no_move(cells):
                problems.add(row, "this row has neither actions nor next states: delete it if it is a total or a note")
            else:
                self.states.setdefault(state, []).append((row, cells))
                if short:
                    problems.add(row, "this row stops before to_state: if the game ends there, write 'end'")
        if not self.states:
            problems.add(None, "there are no rows of states and actions below the header")
            problems.refuse()

    def _read_errors_as_names(self, row: int, cells: list[str]) -> None:
        header = self._header
        for column in (header.single["state"], header.single.get("to_state"), *header.actions.values()):
            if column is not None and cells[column] in ERRORS.values():
                cells[column] = cells[column].strip()
                self.error_like.append(row)

    def _is_no_move(self, cells: list[str]) -> bool:
        header = self._header
        if any(cells[column] for column in header.actions.values()):
            return False
        return not any(cells[column] for column in header.phi.values() or [header.single["to_state"]])

    def _misfit(self, cells: list[str]) -> str | None:
        """Why the cells cannot be trusted to be what their columns say."""
        header, width = self._header, len(self._header.titles)
        to_state = header.single.get("to_state")
        if self._separator is not None and to_state is not None and ":" in cells[to_state]:
            # 'A: 0.4, B: 0.6' that was typed without quotes has come apart.
            rest = [cell for cell in cells[to_state + 1 :] if cell]
            if rest and not any(header.titles[to_state + 1 :]) and all(map(_ENTRY.fullmatch, rest)):
                cells[to_state:] = ["; ".join([cells[to_state], *rest])] + [""] * (width - to_state - 1)
            elif rest and _ENTRY.fullmatch(cells[to_state + 1]):
                return f"to_state seems to go on in the next cell, {rest[0]!r}: put it in quotes"
        spilled = self._separator is not None and len(cells) > self._usual and width - 1 in header.ignored
        if spilled or any(cells[width:]) or any(cells[column] for column in header.unnamed):
            hint = f": put quotes around a cell that holds {self._separator!r}" if self._separator else ""
            return f"this row has cells in columns without a title{hint}"
        if not _BROKEN.keys().isdisjoint(cells):
            for column, cell in enumerate(cells[:width]):
                if cell in _BROKEN and column not in self._unread:
                    return f"{header.titles[column]} {_BROKEN[cell]}"
        return None
