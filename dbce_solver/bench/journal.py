"""The results file: JSON Lines, a run a line, only ever added to.

Every line names the format and its version. A line is whole once it parses, so a kill can tear the last one only.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

from dbce_solver.bench.results import FIGURES, Results
from dbce_solver.bench.runs import Run
from dbce_solver.problem.concept import PLAIN, Concept
from dbce_solver.saving.suffixes import check_suffix
from dbce_solver.solution import Iteration

FORMAT, VERSION = "dbce-results", 1
_OPENING = json.dumps({"format": FORMAT}).removesuffix("}").encode()

_BOUNDS = ("error_low", "error_high", "regret_bound")
_KINDS: dict[str, Any] = {
    **dict.fromkeys(("task", "method", "status", "reason", "traceback"), str),
    **dict.fromkeys((*FIGURES, *_BOUNDS), int | float | None),
    **{"seed": int, "warnings": list, "settings": dict, "versions": dict, "policy": list | None, "history": list},
}


def read(path: str | os.PathLike[str]) -> Results:
    """The runs in a results file, also one that a sweep is still writing."""
    with open(path, "rb") as file:
        return Results(_load(file, path)[0])


def is_results_file(path: str | os.PathLike[str]) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(_OPENING)) == _OPENING


class Journal:
    """An open results file. Nothing in it changes before the first `add`."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file = file
        self.runs, self._end = _load(file, path)

    def add(self, run: Run) -> None:
        row = {"format": FORMAT, "version": VERSION, **vars(run), "history": [step._asdict() for step in run.history]}
        line = json.dumps(row, allow_nan=False).encode() + b"\n"
        self._file.truncate(self._end)  # drops a torn line
        self._file.seek(max(self._end - 1, 0))
        if self._file.read(1) not in (b"", b"\n"):
            line = b"\n" + line
        self._file.seek(self._end)
        self._file.write(line)
        self._file.flush()
        os.fsync(self._file.fileno())
        self._end += len(line)


@contextmanager
def opened(path: Path) -> Iterator[Journal]:
    """The file, made if need be, and closed to other sweeps for as long as this process holds it."""
    from filelock import FileLock, Timeout  # slow to import, and every command imports this module

    check_suffix(path, "a results file", ".jsonl")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(path.resolve().with_name(f".{path.resolve().name}.lock")).acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another sweep is writing to {path}. Wait for it, or use another file.") from None
    with held, open(path, "a+b") as file:
        file.seek(0)
        yield Journal(file, path)


def _load(file: BinaryIO, path: object) -> tuple[list[Run], int]:
    """The runs that count, and where the whole lines end."""
    runs: dict[tuple[str, str, int], Run] = {}
    end = 0
    for number, line in enumerate(file, 1):
        where = f"Line {number} of {path}"
        if line.strip():
            try:
                row = json.loads(line)
            except (ValueError, RecursionError):
                if not line.endswith(b"\n") and _OPENING.startswith(line.rstrip(b"\0")[: len(_OPENING)]):
                    break
                row = None
            run = _run(row, where)
            earlier = runs.setdefault(run.key, run)
            if earlier.failed:
                runs[run.key] = run
            elif not run.failed and run != earlier:
                raise ValueError(f"{where} gives another result for {run.key}: the file mixes two sweeps.")
        end += len(line)
    return list(runs.values()), end


def _run(row: Any, where: str) -> Run:
    if not isinstance(row, dict) or row.get("format") != FORMAT:
        raise ValueError(f"{where} is not a run: the file is damaged, or is not a results file of `dbce bench`.")
    if row.get("version") != VERSION:
        raise ValueError(
            f"{where} has format version {row.get('version')!r}, and this release reads {VERSION}. Upgrade dbce."
        )
    row = dict.fromkeys(_BOUNDS) | PLAIN._asdict() | row  # the first releases had none of these
    for key, kind in _KINDS.items():
        absent = key in ("error", "max_regret") and row.get(key) is None and row.get("status") != "failed"
        if key not in row or absent or not isinstance(row[key], kind):
            raise ValueError(f"{where} is damaged: {key} is missing or of the wrong type.")
    try:
        history = tuple(Iteration(*(step[key] for key in Iteration._fields)) for step in row["history"])
    except (KeyError, TypeError):
        raise ValueError(f"{where} is damaged: its history is not a list of iterations.") from None
    try:
        row |= Concept.checked(row["equilibrium"], row["fine"])._asdict()
    except ValueError as error:
        raise ValueError(f"{where} is damaged: {error}") from None
    return Run(**{field.name: row[field.name] for field in fields(Run) if field.name != "history"}, history=history)
