"""What is wrong with a file, gathered into one message."""

from collections.abc import Iterable

from dbce_envs.model import names

MOST_SHOWN, MOST_LETTERS = 20, 400

NO_ROW = -1
"""Where the header of a DataFrame is."""


class Problems:
    """Rows are numbered as a spreadsheet or an editor shows them. `unit` is "row" or "line"."""

    def __init__(self, source: object, unit: str = "row") -> None:
        self.source, self._unit = source, unit
        self._rows: dict[str, list[int]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, row: int | None, problem: object) -> None:
        """Note a problem of one row, or with None of the whole table."""
        self._rows.setdefault(str(problem), []).extend([] if row is None or row == NO_ROW else [row])

    def refuse(self) -> None:
        """Raise them all, if there are any."""
        if self._rows:
            raise self.error()

    def error(self) -> ValueError:
        found = sorted(self._rows.items(), key=lambda item: min(item[1], default=NO_ROW))
        lines = [
            f"{spans(rows, unit=self._unit)}: " * bool(rows) + _short(problem) for problem, rows in found[:MOST_SHOWN]
        ]
        if rest := found[MOST_SHOWN:]:
            lines.append(
                f"and {len(rest):,} more, in {spans((row for _, rows in rest for row in rows), 50, self._unit)}"
            )
        return ValueError(f"{self.source} cannot be read as a game:" + "".join(f"\n  {line}" for line in lines))


def spans(rows: Iterable[int], most: int = 12, unit: str = "row") -> str:
    """`row 3`, or `rows 3, 4, 7-12`."""
    runs: list[list[int]] = []
    numbers = sorted(set(rows))
    for row in numbers:
        if runs and runs[-1][-1] == row - 1:
            runs[-1].append(row)
        else:
            runs.append([row])
    words = (f"{run[0]}-{run[-1]}" if len(run) > 4 else ", ".join(map(str, run)) for run in runs)
    return (f"{unit} " if len(numbers) == 1 else f"{unit}s ") + names.listing(words, most)


def _short(problem: str) -> str:
    return problem if len(problem) <= MOST_LETTERS else f"{problem[: MOST_LETTERS - 100]} ... {problem[-95:]}"
