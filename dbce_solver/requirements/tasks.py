"""A game's named requirements, which are plain data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dbce_envs.model import MarkovGame, names
from dbce_solver.requirements.amounts import Budget, EqualReturns, Guarantee
from dbce_solver.requirements.kinds import Fairness, Frequency, Requirement, Safety
from dbce_solver.requirements.limits import AtLeast, AtMost
from dbce_solver.requirements.parts import names_in

COUNTINGS = {"of": "measure", "per": "period"}
"""The fields that say how a part counts play, and what messages call them."""

_WITH_SHARE: dict[str, Any] = {"visit": Frequency, "at_most": AtMost, "at_least": AtLeast}
_FORMS = (
    "{'avoid': states}, {'balance': [states, states]}, {'at_most': {label: share}}, {'at_least': {label: share}}, "
    "{'budget': {cost: limit}}, {'guarantee': {agent: return}}, {'equal_returns': agents or True}, "
    "and one 'visit', 'at_most' or 'at_least' of states with a 'share' beside it. An 'of' may name the measure, "
    "a 'per' what a budget is for, and a 'within' the gap between returns"
)


def task(game: MarkovGame, name: str) -> Requirement:
    """One of a game's named requirements. The paper's are `"safety"`, `"frequency"` and `"fairness"`."""
    if name not in game.tasks:
        raise ValueError(names.unknown(f"{game.name} task", name, game.tasks))
    terms = game.tasks[name]
    try:
        parts = list(_parts({key: given for key, given in terms.items() if key not in COUNTINGS}))
        for field in COUNTINGS:
            parts = counted(parts, field, terms[field]) if field in terms else parts
        first, *rest = parts
    except KeyError:
        raise ValueError(f"The task {name!r} must be made of {_FORMS}; not {terms}.") from None
    except ValueError as error:
        raise ValueError(f"In the task {name!r}: {error}") from None
    return sum(rest, first)


def counted(parts: list[Any], field: str, given: str | dict[str, str]) -> list[Requirement]:
    """With the `given` value in each part that has this field; or with the one given for a name that the part has."""
    noun, able = COUNTINGS[field], [part for part in parts if hasattr(part, field)]
    if not able:
        raise ValueError(f"{field!r} is given, but no part has a {noun} to choose.")
    if not isinstance(given, dict):
        return [replace(part, **{field: given}) if hasattr(part, field) else part for part in parts]
    if unused := given.keys() - {name for part in able for name in names_in(part)}:
        raise ValueError(f"a {noun} is given for {names.listing(map(repr, sorted(unused)))}, which no part names.")
    found = []
    for part in parts:
        values = {given[name] for name in names_in(part) if name in given and hasattr(part, field)}
        if len(values) > 1:
            raise ValueError(f"the states of '{part}' are given different {noun}s, and a part has only one.")
        found.append(replace(part, **{field: values.pop()}) if values else part)
    return found


def _parts(terms: dict[str, Any]) -> Iterator[Requirement]:
    """Raises a KeyError for an entry that has no meaning, or is missing."""
    spare = {key: terms[key] for key in ("share", "within") if key in terms}
    for key, given in terms.items():
        match key, given:
            case "avoid", _:
                yield Safety(given)
            case "balance", [first, second]:
                yield Fairness(first, second)
            case (("at_most" | "at_least"), dict()) if given:
                yield from (_WITH_SHARE[key](label, share) for label, share in _by_name(key, given).items())
            case "budget", dict() if given:
                yield from (Budget(cost, limit) for cost, limit in _by_name(key, given).items())
            case "guarantee", dict() if given:
                yield from (Guarantee(agent, least) for agent, least in _by_name(key, given).items())
            case "equal_returns", _:
                yield EqualReturns(None if given is True or given == "all" else given, spare.pop("within", 0.0))
            case _ if key not in ("share", "within"):
                yield _WITH_SHARE[key](given, spare.pop("share"))
    if spare or not terms:
        raise KeyError


def _by_name(key: str, given: dict[Any, Any]) -> dict[str, Any]:
    if not all(isinstance(name, str) for name in given):  # a saved file would turn them into text
        wanted = {"budget": "costs or labels", "guarantee": "agents' names"}.get(key, "labels or state names")
        raise ValueError(f"the keys of {key!r} must be {wanted}, not {list(given)}.")
    return given
