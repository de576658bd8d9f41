"""What a comparison is made of: named tasks, named methods and seeds."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from dbce_envs import MarkovGame, Simulator, make_game
from dbce_envs.model import names
from dbce_envs.model.checks import whole_number
from dbce_solver import baselines
from dbce_solver.certificate import Certificate
from dbce_solver.play.joint import OwnPolicies
from dbce_solver.requirements import Asked, Safety, as_requirement, avoided_weights, error_of, task
from dbce_solver.requirements.amounts import Amount
from dbce_solver.requirements.parts import check_totals, parts_of
from dbce_solver.solution import Solution
from dbce_solver.solving import solve
from dbce_solver.solving.methods import METHODS
from dbce_solver.solving.settings import settings_from

Contender = Callable[..., Solution | Certificate | ArrayLike | OwnPolicies]
"""A method in a sweep. `method(game, requirement, seed=seed)` gives a solution, or anything that `certify` takes."""

Contenders = Mapping[str, Contender | str] | Iterable[Contender | str]

BASELINES: dict[str, Contender] = {
    "utilitarian": baselines.utilitarian,
    "cm-BOUND": baselines.constrained,
    "rm-PENALTY": baselines.reward_modified,
    "iql": baselines.q_learners,
    "iql-BOUND": baselines.q_learners,
}
"""A word in capitals stands for a number, and names the parameter that takes it."""


class Task(NamedTuple):
    """A game or a `Simulator`, and what is required of it. A plain pair will do wherever a task is asked for."""

    game: MarkovGame | Simulator
    requirement: Asked


def tasks_of(*games: MarkovGame | str) -> dict[str, Task]:
    """The named tasks of games, or of built-in games by name, under keys such as `"hunters/safety"`."""
    models = [make_game(game) if isinstance(game, str) else _game(game) for game in games]
    names.check_distinct("The names of the games", [game.name for game in models])
    for game in models:
        if not game.tasks:
            raise ValueError(f"{game.name} has no named tasks, so it needs a requirement to be compared on.")
    return {f"{game.name}/{name}": Task(game, task(game, name)) for game in models for name in game.tasks}


def method(name: str, **options: Any) -> Contender:
    """A built-in method, with any options of `solve` but `method` and `seed`.

    `"sampled"`, `"td"` and `"exact"` are DBCE with that way of getting Q. The baselines are `"utilitarian"`, `"cm-B"`
    with a bound B and `"rm-P"` with a penalty P. They sample Q, unless the name ends in `"@td"` or `"@exact"`.
    `"iql"` and `"iql-B"` are independent Q-learners, who aim for the least possible error or for B.
    `"planner"` is the best policy if everyone had to obey.
    """
    if fixed := sorted({"method", "seed"} & options.keys()):
        raise TypeError(f"{fixed[0]} is not an option here: the name says where Q comes from, and a sweep sets seeds.")
    if name in METHODS:
        return _checked(solve, options | {"method": name})
    if name == "planner":
        return _checked(baselines.planner, options)
    for pattern, function in BASELINES.items():
        form = re.sub("[A-Z]+", lambda word: rf"(?P<{word[0].lower()}>\d*\.?\d+(?:e[+-]?\d+)?)", pattern)
        if match := re.fullmatch(f"{form}(?:@(?P<method>.*))?", name.lower()):
            numbers = {key: float(words) for key, words in match.groupdict().items() if key != "method"}
            return _checked(partial(function, **numbers), options | {"method": match.groupdict("sampled")["method"]})
    raise ValueError(names.unknown("method", name, [*METHODS, *BASELINES, "planner"]))


def _checked(function: Contender, options: dict[str, Any]) -> Contender:
    settings_from("sampled", options)
    return partial(function, **options)


def aiming_for(function: Contender, concept: dict[str, Any]) -> Contender:
    """A built-in method takes a sweep's `equilibrium` and `fine`, unless it has its own."""
    if concept and isinstance(function, partial) and function.func in (solve, baselines.planner, *BASELINES.values()):
        return partial(function, **concept | function.keywords)
    return function


def applies(function: Contender, given: Task) -> bool:
    """False only for reward modification on a task that has nothing to penalise, and for the planner with no table."""
    if getattr(function, "func", None) is baselines.planner:
        return not isinstance(given.game, Simulator)
    if getattr(function, "func", None) is not baselines.reward_modified:
        return True
    if isinstance(given.game, Simulator):
        parts = [part for _, part in parts_of(as_requirement(given.requirement))]
        return bool(parts) and all(isinstance(part, Safety | Amount) for part in parts)
    return avoided_weights(given.game, given.requirement) is not None


def checked_tasks(given: Mapping[str, tuple[MarkovGame | Simulator, Asked]]) -> dict[str, Task]:
    if not isinstance(given, Mapping):
        raise TypeError(f"tasks must map names to (game, requirement), as tasks_of('hunters') does, not {given!r}.")
    _check_names("task", list(given))
    tasks = {}
    for name, pair in given.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"The task {name!r} must be a pair (game, requirement), not {pair!r}.")
        game, requirement = pair[0], as_requirement(pair[1])
        if not isinstance(game, Simulator):
            error_of(_game(game), requirement)  # refuses states that the game does not have
            check_totals(game, requirement)
        tasks[name] = Task(game, requirement)
    return tasks


def checked_methods(given: Contenders) -> dict[str, Contender]:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [(_name(entry), entry) for entry in ([given] if isinstance(given, str) or callable(given) else given)]
    _check_names("method", [name for name, _ in pairs])
    return {name: method(entry) if isinstance(entry, str) else _function(name, entry) for name, entry in pairs}


def checked_seeds(given: int | Iterable[int]) -> list[int]:
    if not isinstance(given, Iterable):
        return list(range(whole_number("seeds", given, 1)))
    seeds = [whole_number("A seed", seed, 0) for seed in given]
    _check_names("seed", list(map(str, seeds)))
    return seeds


def _check_names(kind: str, given: list[str]) -> None:
    if not given:
        raise ValueError(f"A comparison needs at least one {kind}.")
    names.check_distinct(f"The {kind}s", given)


def _game(given: object) -> MarkovGame:
    if not isinstance(given, MarkovGame):
        raise TypeError(
            f"A task needs a Simulator or a MarkovGame, such as make_game('hunters') or env.unwrapped.model: {given!r}."
        )
    return given


def _name(entry: object) -> str:
    name = entry if isinstance(entry, str) else getattr(entry, "__name__", "<lambda>")
    if name == "<lambda>":
        raise TypeError(f"The method {entry!r} has no name. Give the methods as a dict from names to functions.")
    return name


def call(function: Contender, given: Task, seed: int) -> Any:
    """The seed goes by its name, or else as the third argument."""
    return function(*given, seed=seed) if _takes(function, *given, seed=seed) else function(*given, seed)


def _function(name: str, given: Contender) -> Contender:
    if not (_takes(given, "game", "requirement", seed=0) or _takes(given, "game", "requirement", 0)):
        raise TypeError(f"The method {name!r} must be a function of (game, requirement, seed), not {given!r}.")
    return given


def _takes(function: Contender, *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True
