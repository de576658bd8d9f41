"""The public surface as plain data. At a release, `python tests/surface.py` adds what is new to the pinned list."""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import typer

from dbce_envs import GAMES
from dbce_solver.cli import app

PINNED = Path(__file__).parent / "data" / "released_surface.json"
MODULES = ("dbce_envs", "dbce_envs.gym", "dbce_envs.rendering", "dbce_solver")
MODULES += tuple(f"dbce_solver.{name}" for name in ("baselines", "bench", "neural", "plots"))


def surface():
    """For each public name, game and command, the set of facts about it that a program may rely on."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            found |= _facts(f"{module.__name__}.{name}", getattr(module, name))
    for name, build in GAMES.items():
        found[f"game {name}"] = _parameters(build)
    for name, command in typer.main.get_command(app).commands.items():
        found[f"dbce {name}"] = set().union(*(_flag(parameter) for parameter in command.params))
    return found


def pinned():
    return {name: set(facts) for name, facts in json.loads(PINNED.read_text(encoding="utf-8")).items()}


def _facts(path, value):
    if not inspect.isclass(value):
        return {path: _parameters(value) if callable(value) else set()}
    ours = [cls for cls in value.__mro__ if cls.__module__.startswith("dbce")]
    members = {name for cls in ours for name in (*vars(cls), *inspect.get_annotations(cls)) if name[0] != "_"}
    found = {path: {f".{name}" for name in members}}
    if not issubclass(value, BaseException):
        found[path] |= _parameters(value)
    for name in members - {
        field.name for field in (dataclasses.fields(value) if dataclasses.is_dataclass(value) else ())
    }:
        if inspect.isroutine(member := getattr(value, name, None)) and hasattr(member, "__code__"):
            found[f"{path}.{name}"] = _parameters(member)
    return found


def _parameters(function):
    facts = set()
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts.add("*" if parameter.kind is parameter.VAR_POSITIONAL else "**")
            continue
        facts.add(parameter.name + "=")
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts.add(f"{parameter.name}@{place}")
        if parameter.default is not parameter.empty:
            facts.add(parameter.name + "?")
    return facts


def _flag(parameter):
    if parameter.param_type_name == "argument":
        return {f"argument {parameter.metavar}"}
    values = 0 if parameter.is_flag else parameter.nargs
    flags = (*parameter.opts, *parameter.secondary_opts)
    return {f"{flag} takes {values}" for flag in flags} | {f"{flag} repeats" for flag in flags if parameter.multiple}


if __name__ == "__main__":
    old, new = pinned(), surface()
    lines = (
        f"{json.dumps(name)}: {json.dumps(sorted(old.get(name, set()) | new.get(name, set())))}" for name in old | new
    )
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
