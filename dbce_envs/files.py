"""Writing files: whole or not at all, and with names that stay text."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

FilePath = str | os.PathLike[str]

_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])(?<!^-(?=\d+$))")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield an empty temporary file with the folder and suffix of `path`, which becomes `path` if all goes well.

    Until then a file at `path` stays as it was. It passes on its permissions, and a link to it stays a link.
    """
    target, draft = _draft(path)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: FilePath) -> None:
    """Raise now the error that `replacing(path)` would, before any long work."""
    _draft(path)[1].unlink()


def as_text(name: str) -> str:
    """`name`, with an apostrophe in front if a spreadsheet would take it for a formula. `from_text` undoes it."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    """The name that `as_text` wrote as `cell`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def reason_for(error: BaseException) -> str:
    """Why a file could not be read, also for the errors that come without words."""
    if isinstance(error, KeyError) and error.args and " " not in str(error.args[0]):
        return f"it lacks {error}."
    if words := str(error.args[0] if isinstance(error, KeyError) and error.args else error).strip():
        return words
    return "its data end too early." if isinstance(error, EOFError) else f"reading it raised {type(error).__name__}."


def plain_data(value: object) -> Any:
    """The `default` with which `json.dumps` writes NumPy values and sets."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, set | frozenset | range):
        return sorted(value, key=repr)
    raise TypeError(f"{value!r} cannot be saved: only numbers, text, lists and dicts can.")


def _draft(path: FilePath) -> tuple[Path, Path]:
    given, target = Path(path), Path(os.path.realpath(path))
    if given.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"Cannot write {given}: it names a folder, not a file.")
    if given.exists() and not given.is_file():
        raise OSError(f"Cannot write {given}: it is not a regular file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {given}: the folder {target.parent} does not exist.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {given}: it is read-only.")
    draft = target.with_name(f".dbce-{secrets.token_hex(6)}{given.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"Cannot write {given}: {error.strerror}.") from None
    return target, draft
