"""`dbce list`."""

import inspect

from rich.table import Table

from dbce_envs import GAMES
from dbce_envs.model import names
from dbce_solver import task
from dbce_solver.cli.flags import flag
from dbce_solver.cli.terminal import console, plain


def command() -> None:
    """Show the built-in games, with their options, labels and tasks."""
    out = console()
    for name, build in GAMES.items():
        game, options = build(), inspect.signature(build).parameters.values()
        out.print(plain(name, "bold") + plain(": " + (inspect.getdoc(build) or "").partition("\n")[0]))
        table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
        table.add_column(style="dim", min_width=16)
        rows = {
            "agents": names.listing(game.agent_names),
            "actions": names.listing(game.action_names[0]),
            "states": names.listing(game.state_names, most=8),
            "labels": names.listing(game.labels),
            "options": " ".join(f"{flag(option.name)} {option.default}" for option in options),
            **{f"--task {key}": str(task(game, key)) for key in game.tasks},
        }
        for key, words in rows.items():
            if words:
                table.add_row(key, words)
        out.print(table)
        out.print()
