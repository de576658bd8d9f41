"""The `dbce` command. Exit status: 0 solved, 1 not solved, 2 bad input."""

import io
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from dbce_solver.cli import bench, check, export, listing, plot, rollout, solve
from dbce_solver.cli.flags import Command
from dbce_solver.cli.terminal import without_tracebacks

app = typer.Typer(
    help="Find and certify density-based correlated equilibria of Markov games.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "list": listing.command,
    "solve": solve.command,
    "check": check.command,
    "rollout": rollout.command,
    "plot": plot.command,
    "bench": bench.command,
    "export": export.command,
}
for _name, _command in _COMMANDS.items():
    app.command(_name, cls=Command)(without_tracebacks(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dbce {version('dbce')}")
        raise typer.Exit


@app.callback()
def _common(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="dbce")
