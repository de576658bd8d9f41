"""The `dbce` command. Exit status: 0 solved, 1 not solved, 2 bad input."""

import io
import sys
from typing import Annotated

import typer

from dbce_solver import __version__
from dbce_solver.cli import bench, check, export, frontier, least_fine, listing, plot, rollout, solve
from dbce_solver.cli.flags import Command, with_groups


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dbce {__version__}")
        raise typer.Exit


def _common(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Find and certify density-based correlated equilibria of Markov games."""


def _application() -> typer.Typer:
    """The commands, with flags for the options of the games that are registered by now."""
    made = typer.Typer(
        callback=_common,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for module in (listing, solve, frontier, least_fine, check, rollout, plot, bench, export):
        name = "list" if module is listing else module.__name__.rpartition(".")[2].replace("_", "-")
        summary = (module.command.__doc__ or "").partition(".")[0] + "."
        made.command(name, cls=Command, short_help=summary)(with_groups(module.command))
    return made


app = _application()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    _application()(prog_name="dbce")
