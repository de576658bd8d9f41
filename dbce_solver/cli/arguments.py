"""The arguments that commands share: which game, and how to solve it."""

import inspect
import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs import GAMES, MarkovGame, make_game, read_nfg, read_table, with_horizon
from dbce_envs.files import check_writable
from dbce_envs.importers.formats import is_nfg
from dbce_envs.model import names
from dbce_envs.model.ending import EndlessPlayError
from dbce_solver import Solution, solve
from dbce_solver.bench.journal import is_results_file
from dbce_solver.cli.asking import state_named
from dbce_solver.cli.flags import Given, flag, option
from dbce_solver.cli.terminal import note, shows_progress
from dbce_solver.play.recording import checked_suffix, is_trajectories_file
from dbce_solver.problem.concept import Concept
from dbce_solver.requirements import Asked
from dbce_solver.saving import archive, storage
from dbce_solver.solving.methods import METHODS

REQUIRED = "required"

_GAME = "A built-in game (see `dbce list`), a table (.csv or .xlsx), a Gambit .nfg file or a saved file."
_METHOD = "How the agents' values are found: " + ", ".join(
    f"{name} ({method.about})" for name, method in METHODS.items()
)
TOLERANCE = "The gain from disobeying that counts as none, as a share of what the agent has at stake."
_ENCODING = option("Game", "A text file's encoding, such as cp1250.", "NAME")
_CHANGES = {
    "discount": (float, option("Game", "A discount in place of the game's own; 1 if the game must end.", "NUMBER")),
    "horizon": (int, option("Game", "End the game after this many steps.", "STEPS")),
    "start": (str, option("Game", "Start in this state alone.", "STATE")),
    "encoding": (str, _ENCODING),
}
_KIND = (
    "correlated (the default), coarse (agents choose whether to obey before they hear the advice) or nash (they act "
    "independently, with no mediator)."
)
_FINE = "What an agent pays each time that it disobeys. For one each, give a list, as 0.1,0.5 or as ann=0.1,bob=0.5."
_CONCEPT = {
    "equilibrium": (str, option("Equilibrium", _KIND, "KIND")),
    "fine": (str, option("Equilibrium", _FINE, "AMOUNT")),
}
_SOLVER = {
    **_CONCEPT,
    "method": (str, option("Solver", f"{_METHOD}. By default sampled, but exact for a file.", "NAME")),
    "prefer": (
        str,
        option("Solver", "Break ties in error by welfare (the total return) or egalitarian (the lowest).", "NAME"),
    ),
    "time_limit": (float, option("Solver", "Stop after this long, with the best policy so far.", "SECONDS")),
    "tolerance": (
        float,
        option("Solver", TOLERANCE, "SHARE"),
    ),
    "max_steps": (int, option("Solver", "The most env steps to take.", "N")),
    "max_iterations": (int, option("Solver", "The most iterations of DBCPI, the paper's policy iteration.", "N")),
    "refine": (bool, option("Solver", "Search on in further stages if DBCPI falls short. On by default.")),
    "effort": (float, option("Solver", "Scales the work of those stages. By default 1.", "FACTOR")),
    "jobs": (int, option("Solver", "How many processes share those stages. The answer stays the same.", "N")),
}


def _frontier_flags() -> dict[str, Any]:
    method = option("Solver", f"{_METHOD}. By default exact.", "NAME")
    return {name: entry for name, entry in _SOLVER.items() if name != "prefer"} | {"method": (str, method)}


def _least_fine_flags() -> dict[str, Any]:
    return {name: entry for name, entry in _SOLVER.items() if name not in ("fine", "method", "max_steps")}


def options_of(game: str) -> dict[str, Any]:
    """The default of each of a registered game's options. One that has none is `REQUIRED`."""
    every = inspect.signature(GAMES[game]).parameters.values()
    named = (p for p in every if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return {p.name: REQUIRED if p.default is p.empty else p.default for p in named}


def _game_flags() -> dict[str, Any]:
    """A flag for each parameter of a registered game, with the sentence that its docstring has after `parameter:`."""
    helps: dict[str, list[str]] = {}
    for game, build in GAMES.items():
        for name, default in options_of(game).items():
            words = re.search(rf"^\W*{name}\W*: ((?s:.*?))\.(\s|$)", inspect.getdoc(build) or "", re.MULTILINE)
            helps.setdefault(name, []).append(f"In {game}{f': {words[1]}' if words else ''} ({default}).")
    return {name: (str, option("Game", " ".join(words), "VALUE")) for name, words in helps.items()} | _CHANGES


Game = Annotated[str, typer.Argument(metavar="GAME", help=_GAME)]
GameFlags = Annotated[Given, _game_flags]
SolverFlags = Annotated[Given, _SOLVER.copy]
FrontierFlags = Annotated[Given, _frontier_flags]
LeastFineFlags = Annotated[Given, _least_fine_flags]
ConceptFlags = Annotated[Given, _CONCEPT.copy]
Encoding = Annotated[str | None, _ENCODING]
TaskName = Annotated[str | None, option("Requirement", "One of the game's tasks, such as safety.", "NAME")]
Seed = Annotated[int, option("Options", "The same seed gives the same answer.", "N")]
Json = Annotated[bool, option("Options", "Print one JSON object and nothing else.", None, "--json")]


def chosen_game(
    name: str, flags: Given, load: Callable[[str], MarkovGame | Solution] = storage.load_table
) -> tuple[MarkovGame, Solution | None]:
    """A registered game or a file's game, with the changes asked for, and the solution if the file holds one."""
    options, saved = {key: value for key, value in flags.items() if key not in _CHANGES}, is_saved(name)
    known = options_of(name) if name in GAMES else {}
    if "encoding" in flags and (name in GAMES or saved):
        raise ValueError(f"--encoding is for tables and .nfg files, and {name} is neither.")
    if wrong := names.listing(flag(key) for key in options if key not in known):
        if name not in GAMES:
            raise ValueError(f"Only built-in games take {wrong}, and {name} is a file.")
        raise ValueError(f"{name} does not take {wrong}. Its own options: {names.listing(map(flag, known)) or 'none'}.")
    if lacking := names.listing(flag(key) for key in known if known[key] is REQUIRED and key not in options):
        raise ValueError(f"{name} needs {lacking}.")
    found: MarkovGame | Solution
    if name in GAMES:
        found = make_game(name, **{key: _value(words, known[key]) for key, words in options.items()})
    elif saved:
        found = load(name)
    elif is_nfg(Path(name)):
        found = read_nfg(name, encoding=flags.get("encoding"))
    else:
        try:
            found = read_table(name, encoding=flags.get("encoding"))
        except EndlessPlayError:
            if "horizon" not in flags and "discount" not in flags:
                raise
            # The table's discount of 1 has to wait until the game has its horizon.
            found = read_table(name, encoding=flags.get("encoding"), discount=0.5)
            flags = {"discount": 1.0, **flags}
    game, solution = (found.game, found) if isinstance(found, Solution) else (found, None)
    if "start" in flags:
        game = game.replace(initial=state_named(game, flags["start"]))
    if "horizon" in flags:
        game = with_horizon(game, flags["horizon"])
    if "discount" in flags:
        game = game.replace(discount=flags["discount"])
    return game, solution


def solver_options(flags: Given, saved: Solution | None = None) -> Given:
    """The flags as options of `solve`. The kind of equilibrium and the fine are by default those of a `saved` one."""
    options = ({} if saved is None else Concept.of(saved)._asdict()) | flags
    return options | {"fine": _fine(flags["fine"])} if "fine" in flags else options


def _fine(words: str) -> float | list[float] | dict[str, float]:
    entries = [entry.rpartition("=") for entry in words.split(",")]
    agents = [agent.strip() for agent, equals, _ in entries if equals]
    try:
        amounts = [float(amount) for _, _, amount in entries]
        if agents:
            names.check_distinct("The agents", agents)
            return dict(zip(agents, amounts, strict=True))
    except ValueError:
        raise ValueError(f"--fine must be written like 0.1, or 0.1,0.5, or ann=0.1,bob=0.5, not {words!r}.") from None
    return amounts if len(amounts) > 1 else amounts[0]


def solved(name: str, game: MarkovGame, asked: Asked, options: Given, keep_interrupted: bool = False) -> Solution:
    """`solve`, behind a progress bar. A built-in game is sampled by default, and a file is solved exactly."""
    options = {"method": "sampled" if name in GAMES else "exact"} | options
    solution = solve(game, asked, progress=shows_progress(), **options)
    if solution.stopped == "interrupted" and not keep_interrupted:
        note("Interrupted while solving. Nothing was written.")
        raise typer.Exit(130)
    return solution


def is_saved(argument: str) -> bool:
    """Whether the argument is a saved file, rather than a file to import or a built-in game. It must be one."""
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
    raise ValueError(f"{names.unknown('game', argument, GAMES)} Or give the path of a table, .nfg or saved file.")


def check_output(path: Path | None, sources: Iterable[str | Path], *suffixes: str) -> None:
    """Refuse, before any work, a file that has none of the `suffixes`, cannot be written, or is among the `sources`."""
    if path is not None:
        if suffixes:
            checked_suffix(path, *suffixes)
        check_writable(path)
        for source in (Path(source) for source in sources if source not in GAMES):
            if path.samefile(source) if path.exists() and source.exists() else path.resolve() == source.resolve():
                raise ValueError(f"Writing {path} would overwrite {source}, which is needed. Choose another name.")


def _value(words: str, default: object) -> Any:
    """A game's option: a number, `true` or a list as JSON writes them, or else text. The game checks it."""
    for read in () if isinstance(default, str) and default is not REQUIRED else (int, float, json.loads):
        with suppress(ValueError):
            return read(words.lower() if isinstance(default, bool) else words)
    return words
