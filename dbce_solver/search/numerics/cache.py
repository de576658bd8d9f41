"""A guard on the files in which Numba keeps one compiled function.

Numba runs whatever it finds in them, so a few wrong bytes can take the process down. Here they get a *seal*, a file
that holds their checksum. They are used only if it matches, and by one process at a time.
"""

import hashlib
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from dbce_envs.files import replacing

PATIENCE = 120.0
"""The seconds to wait for another process. Compiling takes a tenth of that or less, so by then it must be stuck."""


@contextmanager
def guarded(folder: Path, name: str, waiting: Callable[[], None]) -> Iterator[None]:
    """Inside, the files of the function `name` are whole or absent. Raises `OSError` if the folder cannot serve.

    Args:
        waiting: is called often while another process has the files. It may raise an error to end the wait.
    """
    with _locked(folder / f"{name}.lock", waiting):
        seal = folder / f"{name}.seal"
        if not _is_sealed(seal):
            _clear(seal)
        try:
            yield
        finally:
            if not _is_sealed(seal):
                _write(seal)


@contextmanager
def _locked(path: Path, waiting: Callable[[], None]) -> Iterator[None]:
    lock = FileLock(path, mode=0o666)  # several users may share an installation
    deadline = time.monotonic() + PATIENCE
    while not lock.is_locked:
        try:
            lock.acquire(timeout=0.1)
        except NotImplementedError as error:
            raise OSError(f"{path.parent} does not allow locks") from error
        except Timeout:
            if time.monotonic() > deadline:
                raise
            waiting()
    try:
        yield
    finally:
        lock.release()


def _clear(seal: Path) -> None:
    is_damaged = seal.exists()
    for path in _files(seal):
        path.unlink()
    _write(seal)
    if is_damaged:
        message = f"The compiled search in {seal.parent} was damaged, so it is compiled again."
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _is_sealed(seal: Path) -> bool:
    return seal.exists() and seal.read_bytes() == _checksum(seal)


def _write(seal: Path) -> None:
    with replacing(seal) as draft:
        draft.write_bytes(_checksum(seal))


def _checksum(seal: Path) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _files(seal))).digest()


def _files(seal: Path) -> list[Path]:
    """Numba's index and data, whose names hold the function's."""
    return sorted(seal.parent.glob(f"*{seal.stem}*.nb[ic]"))
