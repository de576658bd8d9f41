"""The arguments that commands share: which game, and what is required of it."""

from typing import Annotated, Any

import typer

from dbce_envs import MarkovGame, make_game
from dbce_solver import Fairness, Frequency, Requirement, Safety, task


def _option(panel: str, words: str, *flags: str, **details: Any) -> Any:
    return typer.Option(*flags, help=words, rich_help_panel=panel, show_default=False, **details)


Game = Annotated[str, typer.Argument(metavar="GAME", help="A built-in game; see `dbce list`.", show_default=False)]
Agents = Annotated[int | None, _option("Game", "The number of agents in hunters or collect_explore.", "--n-agents")]
Size = Annotated[int | None, _option("Game", "The side of the warehouse floor.", "--size")]
Payoffs = Annotated[str | None, _option("Game", "The payoffs of hunters.", "--payoffs", metavar="paper|released")]
Discount = Annotated[float | None, _option("Game", "A discount in place of the game's own.", "--discount")]
Start = Annotated[str | None, _option("Game", "Start in this state alone.", "--start", metavar="STATE")]

Task = Annotated[
    str | None, _option("Requirement", "One of the game's tasks.", "--task", metavar="safety|frequency|fairness")
]
Avoid = Annotated[str | None, _option("Requirement", "Keep out of these states.", "--avoid", metavar="STATES")]
Visit = Annotated[
    str | None, _option("Requirement", "Be in these states on --share of steps.", "--visit", metavar="STATES")
]
Share = Annotated[str | None, _option("Requirement", "As 10% or 0.1.", "--share", metavar="SHARE")]
Balance = Annotated[
    tuple[str, str] | None, _option("Requirement", "Be in both equally often.", "--balance", metavar="STATES STATES")
]

Seed = Annotated[int, typer.Option("--seed", help="The same seed gives the same answer.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def chosen_game(
    name: str, n_agents: int | None, size: int | None, payoffs: str | None, discount: float | None, start: str | None
) -> MarkovGame:
    game = make_game(name, **_given(n_agents=n_agents, size=size, payoffs=payoffs))
    changes = _given(discount=discount, initial=None if start is None else _state(game, start))
    return game.replace(**changes) if changes else game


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
    return {option: value for option, value in options.items() if value is not None}


def _state(game: MarkovGame, word: str) -> str | int:
    """A number is an index, unless a state or label is called that."""
    return int(word) if word.isdecimal() and word not in game.labels and word not in game.state_names else word


def _states(game: MarkovGame, words: str) -> list[str | int]:
    if words in game.labels or words in game.state_names:
        return [words]
    return [_state(game, word) for word in dict.fromkeys(word.strip() for word in words.split(",")) if word]


def _share(words: str) -> float:
    try:
        share = float(words.strip().removesuffix("%")) / (100 if words.strip().endswith("%") else 1)
    except ValueError:
        raise ValueError(f"--share must be written like 10% or 0.1, not {words!r}.") from None
    if not 0 <= share <= 1:
        hint = f" Did you mean {words}%?" if 1 < share <= 100 and "%" not in words else ""
        raise ValueError(f"--share must be from 0% to 100%, or from 0 to 1, not {words}.{hint}")
    return share
