"""`dbce list`."""

import inspect

from rich.table import Table

from dbce_envs import GAMES, MarkovGame
from dbce_envs.model import names
from dbce_solver import task
from dbce_solver.cli.arguments import REQUIRED, options_of
from dbce_solver.cli.flags import flag
from dbce_solver.cli.terminal import console, plain


def command() -> None:
    """Show the built-in games, with their options, labels, costs and tasks."""
    out = console()
    for name, build in GAMES.items():
        options = options_of(name)
        out.print(plain(name, "bold") + plain(": " + (inspect.getdoc(build) or "").partition("\n")[0]))
        table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
        table.add_column(style="dim", min_width=16)
        rows = {} if any(default is REQUIRED for default in options.values()) else _facts(build())
        rows["options"] = " ".join(f"{flag(option)} {default}" for option, default in options.items())
        for key, words in rows.items():
            if words:
                table.add_row(key, words)
        out.print(table)
        out.print()


def _facts(game: MarkovGame) -> dict[str, str]:
    return {
        "agents": names.listing(game.agent_names),
        "actions": names.listing(game.action_names[0]),
        "states": names.listing(game.state_names, most=8),
        "labels": names.listing(game.labels),
        "costs": names.listing(game.costs),
        **{f"--task {key}": str(task(game, key)) for key in game.tasks},
    }
