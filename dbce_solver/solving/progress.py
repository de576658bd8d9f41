"""Showing how far a run has got: a bar in a terminal or a notebook, and plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING

from dbce_solver.runtime.clock import Progress, silent

if TYPE_CHECKING:  # Rich is imported only when something is shown
    from rich.console import Console
    from rich.progress import Progress as Bar

REDRAW = 0.2
"""The least seconds between two pictures of the bar in a notebook, each of which is a message to the browser."""

NEARLY_DONE = 0.999
"""Rich stops a bar's clock once it is full, but another activity may follow."""


def reporter(progress: Progress | bool | None) -> AbstractContextManager[Progress]:
    """The function that a run reports to, for the option `progress` as a user gives it."""
    if progress is None or progress is False:
        return nullcontext(silent)
    if callable(progress):
        return nullcontext(progress)
    if progress is not True:
        raise TypeError(f"progress must be True, False or a function of (activity, share done), not {progress!r}.")
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter:
        return _in_a_notebook(console)
    if console.is_terminal:
        return _in_a_terminal(console)
    return nullcontext(_in_lines())


def _bar(console: "Console") -> "Bar":
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    # What the env prints goes above the bar, unless it is on its way to a file.
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty())
    bar.add_task("Starting", total=1.0)
    return bar


def _move(bar: "Bar", activity: str, done: float) -> None:
    bar.update(bar.task_ids[0], description=activity, completed=min(done, NEARLY_DONE))


@contextmanager
def _in_a_terminal(console: "Console") -> Iterator[Progress]:
    with _bar(console) as bar:
        yield lambda activity, done: _move(bar, activity, done)


@contextmanager
def _in_a_notebook(console: "Console") -> Iterator[Progress]:
    """Rich's own live display needs ipywidgets. An output that IPython updates works in every notebook."""
    bar = _bar(console)
    output = import_module("IPython.display").display(bar.make_tasks_table(bar.tasks), display_id=True)
    drawn = time.monotonic()

    def show(activity: str, done: float) -> None:
        nonlocal drawn
        if time.monotonic() - drawn >= REDRAW:
            _move(bar, activity, done)
            output.update(bar.make_tasks_table(bar.tasks))
            drawn = time.monotonic()

    try:
        yield show
    finally:
        output.update({"text/plain": ""}, raw=True)


def _in_lines() -> Progress:
    """A log file cannot redraw a bar, so it gets a line for each activity when that first begins."""
    said: set[str] = set()

    def show(activity: str, done: float) -> None:
        if activity not in said:
            said.add(activity)
            print(f"{activity}...", file=sys.stderr, flush=True)

    return show
