"""`dbce export`."""

from pathlib import Path
from typing import Annotated

import typer

from dbce_envs import write_table
from dbce_envs.importers.tables.writer import SUFFIXES
from dbce_solver.cli import arguments
from dbce_solver.cli.terminal import console, plain
from dbce_solver.saving.storage import save


def command(
    game: arguments.Game,
    out: Annotated[
        Path,
        typer.Option("--out", metavar="FILE", help="A table (.csv, .tsv, .xlsx) or a saved game (.dbce)."),
    ],
    n_agents: arguments.Agents = None,
    size: arguments.Size = None,
    payoffs: arguments.Payoffs = None,
    discount: arguments.Discount = None,
    start: arguments.Start = None,
    encoding: arguments.Encoding = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a game as a table to edit, with a row for each state and joint action."""
    if out.suffix.lower() not in (*SUFFIXES, ".dbce"):
        raise ValueError(f"--out must end in {', '.join(SUFFIXES)} or .dbce, unlike {out}.")
    arguments.check_not_source(out, game)
    if out.is_file() and not force:
        raise FileExistsError(f"{out} exists, and may hold your edits. Choose another name, or add --force.")
    model = arguments.chosen_game(game, n_agents, size, payoffs, discount, start, encoding=encoding)
    (write_table if out.suffix.lower() in SUFFIXES else save)(model, out)
    console().print(plain(f"Wrote {model.name} to {out}."), soft_wrap=True)
