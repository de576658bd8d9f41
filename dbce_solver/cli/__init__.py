"""The `dbce` command. Exit status: 0 solved, 1 not solved, 2 bad input."""

from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Annotated

import typer

from dbce_solver.cli.listing import list_games
from dbce_solver.cli.solve import solve_game
from dbce_solver.cli.terminal import without_tracebacks

app = typer.Typer(
    help="Find and certify density-based correlated equilibria of Markov games.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(without_tracebacks(list_games))
app.command("solve")(without_tracebacks(solve_game))
for _name in ("check", "rollout", "plot", "bench", "export"):
    if find_spec(f"dbce_solver.cli.{_name}"):
        app.command(_name)(without_tracebacks(import_module(f"dbce_solver.cli.{_name}").command))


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
    app(prog_name="dbce")
