"""The arguments that commands share: which game, and what is required of it."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs import GAMES, MarkovGame, make_game, read_table
from dbce_envs.model import names
from dbce_solver import Fairness, Frequency, Requirement, Safety, Solution, task
from dbce_solver.bench.journal import is_results_file
from dbce_solver.play.recording import is_trajectories_file
from dbce_solver.saving import archive, storage


def option(panel: str, words: str, *flags: str, show_default: bool = False, **details: Any) -> Any:
    """A flag, listed under `panel` in the help."""
    return typer.Option(*flags, help=words, rich_help_panel=panel, show_default=show_default, **details)


_NUMBER = re.compile(r"[+-]?\d*\.?\d+")
_GAME = "A built-in game (see `dbce list`), a table (.csv or .xlsx) or a saved file."
Game = Annotated[str, typer.Argument(metavar="GAME", help=_GAME, show_default=False)]
Agents = Annotated[int | None, option("Game", "The number of agents in hunters or collect_explore.", "--n-agents")]
Size = Annotated[int | None, option("Game", "The side of the warehouse floor.", "--size")]
Payoffs = Annotated[str | None, option("Game", "The payoffs of hunters.", "--payoffs", metavar="paper|released")]
Discount = Annotated[float | None, option("Game", "A discount in place of the game's own.", "--discount")]
Start = Annotated[str | None, option("Game", "Start in this state alone.", "--start", metavar="STATE")]
Encoding = Annotated[str | None, option("Game", "A table's encoding, such as cp1250.", "--encoding", metavar="NAME")]

Task = Annotated[
    str | None, option("Requirement", "One of the game's tasks.", "--task", metavar="safety|frequency|fairness")
]
Avoid = Annotated[str | None, option("Requirement", "Keep out of these states.", "--avoid", metavar="STATES")]
Visit = Annotated[
    str | None, option("Requirement", "Be in these states on --share of steps.", "--visit", metavar="STATES")
]
Share = Annotated[str | None, option("Requirement", "As 10% or 0.1.", "--share", metavar="SHARE")]
Balance = Annotated[
    tuple[str, str] | None, option("Requirement", "Be in both equally often.", "--balance", metavar="STATES STATES")
]

Seed = Annotated[int, typer.Option("--seed", help="The same seed gives the same answer.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def chosen_game(
    name: str,
    n_agents: int | None,
    size: int | None,
    payoffs: str | None,
    discount: float | None,
    start: str | None,
    *,
    encoding: str | None = None,
) -> MarkovGame:
    """A built-in game, a table's game, a saved game or a saved solution's game, with the changes asked for."""
    options = _given(n_agents=n_agents, size=size, payoffs=payoffs)
    if encoding is not None and (name in GAMES or is_saved(name)):
        raise ValueError(f"--encoding is for tables, and {name} is not one.")
    if name in GAMES:
        game = make_game(name, **options)
    elif is_saved(name):
        stored = storage.load_unchecked(name)
        game = stored.game if isinstance(stored, Solution) else stored
    else:
        game = read_table(name, encoding=encoding)
    if options and name not in GAMES:
        flags = names.listing(f"--{key.replace('_', '-')}" for key in options)
        raise ValueError(f"Only built-in games take {flags}, and {name} is a file.")
    changes = _given(discount=discount, initial=None if start is None else _state(game, start))
    return game.replace(**changes) if changes else game


def default_method(argument: str) -> str:
    return "sampled" if argument in GAMES else "exact"


def saved_solution(argument: str) -> Solution | None:
    """The solution, if the argument is a saved one and not a game."""
    loaded = storage.load(argument) if is_saved(argument) else None
    return loaded if isinstance(loaded, Solution) else None


def is_saved(argument: str) -> bool:
    """Whether the argument is a saved file, rather than a table or a built-in game. It must be one of them."""
    if argument in GAMES:
        return False
    path = Path(argument)
    if path.is_file():
        if is_results_file(path):
            raise ValueError(f"{path} holds results, not a game or solution. `dbce bench {path}` shows them.")
        if is_trajectories_file(path):
            raise ValueError(f"{path} holds trajectories, not a game or solution. dbce does not read them back.")
        return path.suffix.lower() == ".dbce" or archive.is_archive(path)
    if argument and path.exists():
        raise ValueError(f"{argument} is {'a folder' if path.is_dir() else 'not a regular file'}: give a game.")
    if path.suffix or len(path.parts) > 1:
        raise FileNotFoundError(f"There is no file {argument}.")
    raise ValueError(f"{names.unknown('game', argument, GAMES)} Or give the path of a table or a saved file.")


def check_not_source(out: Path, argument: str) -> None:
    """Refuse to write over the file that the game comes from."""
    if argument not in GAMES and out.exists() and Path(argument).exists() and out.samefile(argument):
        raise ValueError(f"--out would overwrite {argument}, which the game is read from. Choose another name.")


def chosen_requirement(
    game: MarkovGame,
    task_name: str | None,
    avoid: str | None,
    visit: str | None,
    share: str | None,
    balance: tuple[str, str] | None,
) -> Requirement | None:
    """The sum of the requirements given, or None."""
    if (visit is None) != (share is None):
        raise ValueError("--visit and --share go together, as in: --visit STATES --share 10%")
    parts = [] if task_name is None else [task(game, task_name)]
    if avoid is not None:
        parts.append(Safety(_states(game, avoid)))
    if visit is not None and share is not None:
        parts.append(Frequency(_states(game, visit), _share(share)))
    if balance is not None:
        parts.append(Fairness(*(_states(game, words) for words in balance)))
    return sum(parts[1:], parts[0]) if parts else None


def _given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _state(game: MarkovGame, word: str) -> str | int:
    """A number stands for the state of that index, unless a label is called that or any state is called a number."""
    if not word.isdecimal() or word in game.labels or any(map(_NUMBER.fullmatch, game.state_names)):
        return word
    name = game.state_names[game.state_index(int(word))]
    return int(word) if name in game.labels else name


def _states(game: MarkovGame, words: str) -> list[str | int]:
    if words in game.labels or words in game.state_names:
        return [words]
    return list(dict.fromkeys(_state(game, word.strip()) for word in words.split(",") if word.strip()))


def _share(words: str) -> float:
    try:
        share = float(words.strip().removesuffix("%")) / (100 if words.strip().endswith("%") else 1)
    except ValueError:
        raise ValueError(f"--share must be written like 10% or 0.1, not {words!r}.") from None
    if not 0 <= share <= 1:
        hint = f" Did you mean {words}%?" if 1 < share <= 100 and "%" not in words else ""
        raise ValueError(f"--share must be from 0% to 100%, or from 0 to 1, not {words}.{hint}")
    return share
