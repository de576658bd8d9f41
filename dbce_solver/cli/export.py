"""`dbce export`."""

from pathlib import Path
from typing import Annotated

from dbce_envs import write_table
from dbce_envs.importers.tables.writer import SUFFIXES
from dbce_solver.cli import arguments
from dbce_solver.cli.flags import option
from dbce_solver.cli.terminal import console, plain
from dbce_solver.saving.storage import save


def command(
    source: arguments.Game,
    game: arguments.GameFlags,
    out: Annotated[Path, option("Options", "Required: a table (.csv, .tsv, .xlsx) or a saved game (.dbce).", "FILE")],
    force: Annotated[bool, option("Options", "Replace the file if it exists.", None, "--force")] = False,
) -> None:
    """Write a game as a table to edit, with a row for each state and joint action."""
    arguments.check_output(out, [source], *SUFFIXES, ".dbce")
    if out.is_file() and not force:
        raise FileExistsError(f"{out} exists, and may hold your edits. Choose another name, or add --force.")
    model, _ = arguments.chosen_game(source, game)
    (write_table if out.suffix.lower() in SUFFIXES else save)(model, out)
    console().print(plain(f"Wrote {model.name} to {out}."), soft_wrap=True)
