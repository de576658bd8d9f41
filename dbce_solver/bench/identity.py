"""What tells one sweep's settings from another's: tasks, methods and packages, described as plain data.

A description is the same in every process, so it holds no address and depends on no order of a set.
"""

import dataclasses
import hashlib
import inspect
import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from importlib.metadata import version
from numbers import Number
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

import dbce_envs
from dbce_envs import MarkovGame, Simulator
from dbce_envs.importers.simulator import EPISODE_STEPS, DefaultLength
from dbce_solver.bench.entries import Task
from dbce_solver.requirements import Budget, Requirement, as_requirement
from dbce_solver.requirements.parts import costs_in

_PACKAGES = ("numpy", "scipy", "highspy", "pettingzoo", "gymnasium")


@cache
def versions() -> dict[str, str]:
    """What the results depend on. `dbce_source` tells apart two states of a checkout that share a version."""
    solver = Path(__file__).parents[1]
    files = [file for file in sorted(solver.rglob("*.py")) if file.parent.name not in ("bench", "cli", "plots")]
    files += sorted(Path(dbce_envs.__file__).parent.rglob("*.py"))
    return {
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
        "dbce": dbce_envs.__version__,
        **{package: version(package) for package in _PACKAGES},
        "dbce_source": _digest([file.read_text(encoding="utf-8") for file in files]),
    }


def task_settings(task: Task, concept: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """A game's costs count only if the requirement names them. So a built-in game keeps its digest in older files.

    The `concept` has a sweep's `equilibrium` and `fine`, if it was given them.
    """
    settings = {
        **_described(concept or {}, ()),
        "game": task.game.name if isinstance(task.game, MarkovGame) else repr(task.game),
        "discount": task.game.discount,
        "game_digest": _digest(_described(task.game, ())),
        "requirement": None if task.requirement is None else str(task.requirement),
        "requirement_digest": _digest(_described(task.requirement, ())),
    }
    if isinstance(game := task.game, MarkovGame) and (asked := costs_in(game, as_requirement(task.requirement))):
        tables = {name: [game.costs[name], game.cost_chances.get(name)] for name in asked}
        settings["costs_digest"] = _digest(_described(tables, ()))
    return settings


def method_settings(method: Callable[..., Any]) -> dict[str, Any]:
    """A method's name and arguments. Its code, and the variables that it reads, are recorded as digests alone."""
    return _callable(method, ())


def differences(old: Any, new: Any, where: str = "") -> Iterator[str]:
    """Each way in which two descriptions differ, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from differences(old.get(key, "not set"), new.get(key, "not set"), f"{where}.{key}".lstrip("."))
    elif old != new:
        yield f"{where} was {old} and is now {new}"


def _digest(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def _described(value: Any, within: tuple[int, ...]) -> Any:
    """`within` holds the ids of the objects that lead to `value`, so that cycles end."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Enum | PurePath | bytes | range) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Number):
        return str(value)
    if id(value) in within:
        return "itself"
    part = partial(_described, within=(*within, id(value)))
    if isinstance(value, np.ndarray):
        return _digest(part(value.tolist()) if value.dtype.hasobject else _array(value))
    if isinstance(value, sp.sparray | sp.spmatrix):
        matrix = cast(Any, value).tocoo()
        return _digest([matrix.shape, *map(_array, (matrix.row, matrix.col, matrix.data))])
    if isinstance(value, MarkovGame):
        # A game without `state_keys` keeps the digest that it has in results files of version 1.
        own = {key: item for key, item in value.__getstate__().items() if key not in ("costs", "cost_chances")}
        return _digest(part({key: item for key, item in own.items() if key != "state_keys" or item}))
    if isinstance(value, Mapping):
        return {str(part(key)): part(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [part(item) for item in value]
    if isinstance(value, Set):
        return sorted(map(part, value), key=json.dumps)
    if isinstance(value, CodeType):
        return _digest([value.co_code.hex(), value.co_names, part(value.co_consts)])
    if inspect.isclass(value) or inspect.ismodule(value):
        return value.__name__
    if isinstance(value, partial) or inspect.isroutine(value):
        return _callable(value, within)
    if dataclasses.is_dataclass(value):
        own = {f.name: part(getattr(value, f.name)) for f in dataclasses.fields(value)}
        if isinstance(value, Requirement) and own.get("of") == "discounted":
            del own["of"]  # a discounted requirement keeps the digest that it has in results files of version 1
        if isinstance(value, Budget) and value.agent is None:
            del own["agent"]  # and so does a budget that is nobody's own
        if isinstance(value, Simulator):
            _as_in_older_files(value, own)
        return [type(value).__name__, own]
    return part(vars(value)) if isinstance(value, SimpleNamespace | Namespace) else type(value).__name__


def _as_in_older_files(simulator: Simulator, fields: dict[str, Any]) -> None:
    """A simulator with no costs and the default cuts keeps the digest that it has in the files of release 0.2."""
    if not simulator.costs:
        del fields["costs"]
    if not simulator.ends_on_truncation:
        del fields["ends_on_truncation"]
    if simulator.episode_steps == EPISODE_STEPS and not isinstance(simulator.episode_steps, DefaultLength):
        fields["episode_steps"] = f"at most {EPISODE_STEPS}"


def _array(array: np.ndarray[Any, Any]) -> list[Any]:
    same = np.ascontiguousarray(array, np.int64 if array.dtype.kind in "iu" else None)
    return [array.shape, same.dtype.kind, hashlib.sha256(same.tobytes()).hexdigest()]


def _callable(function: Any, within: tuple[int, ...]) -> dict[str, Any]:
    part = partial(_described, within=(*within, id(function)))
    if isinstance(function, partial):
        inner, given = _callable(function.func, within), dict(enumerate(function.args)) | function.keywords
        return inner | {"arguments": inner.get("arguments", {}) | part(given)}
    if isinstance(function, MethodType):
        return _callable(function.__func__, within) | _instance(function.__self__, part)
    if not isinstance(function, FunctionType):
        if hasattr(function, "__wrapped__"):
            return _callable(function.__wrapped__, within)
        return {"function": getattr(function, "__name__", type(function).__name__)} | _instance(function, part)
    if (function.__module__ or "").partition(".")[0] in ("dbce_solver", "dbce_envs") and not function.__closure__:
        return {"function": function.__qualname__}  # `versions` stands for its code
    variables = {name: _digest(part(value)) for name, value in _variables(function)}
    defaults = _digest(part([function.__defaults__, function.__kwdefaults__]))
    return {"function": function.__qualname__, "code": part(function.__code__), "defaults": defaults, "uses": variables}


def _instance(instance: Any, part: Callable[[Any], Any]) -> dict[str, Any]:
    """The attributes and methods of an object that is, or owns, a method."""
    methods = inspect.getmembers(type(instance), inspect.isfunction)
    members = {name: f.__code__ for name, f in methods} | dict(getattr(instance, "__dict__", {}))
    return {"attributes": {name: _digest(part(value)) for name, value in members.items()}}


def _variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The closure and the globals that a function reads. Functions of other modules count by name."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            yield name, cell.cell_contents
    for name in sorted(_names(function.__code__) & function.__globals__.keys()):
        value = function.__globals__[name]
        foreign = isinstance(value, FunctionType) and value.__module__ != function.__module__
        if not name.startswith("__"):
            yield name, value.__qualname__ if foreign else value


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
