"""What every command needs from the terminal: safe text, and where it goes."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from rich.console import Console
from rich.text import Text

from dbce_envs.model import names


def console(stderr: bool = False) -> Console:
    """A console that reads no markup or emoji codes into names."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def plain(words: str, style: str = "") -> Text:
    """`words` with control characters other than line breaks spelled out, since names can come from any file."""
    return Text("\n".join(map(names.printable, words.split("\n"))), style)


def note(words: str) -> None:
    """Print beside the result, on standard error."""
    console(stderr=True).print(plain(words), soft_wrap=True)


def wrote(*paths: object) -> None:
    for path in filter(None, paths):
        console().print(plain(f"Wrote {path}."), soft_wrap=True)


@contextmanager
def output_aside() -> Iterator[None]:
    """Send standard output to standard error, also that of the processes started meanwhile."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


def shows_progress() -> bool:
    """A command shows its bar on standard error, and only if that is a terminal."""
    return console(stderr=True).is_terminal
