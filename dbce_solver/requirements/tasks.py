"""A game's named requirements, which are plain data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dbce_envs.model import MarkovGame, names
from dbce_solver.requirements.kinds import Fairness, Frequency, Requirement, Safety
from dbce_solver.requirements.limits import AtLeast, AtMost
from dbce_solver.requirements.parts import names_in

_WITH_SHARE: dict[str, Any] = {"visit": Frequency, "at_most": AtMost, "at_least": AtLeast}
_FORMS = (
    "{'avoid': states}, {'balance': [states, states]}, {'at_most': {label: share}}, {'at_least': {label: share}}, "
    "and one 'visit', 'at_most' or 'at_least' of states with a 'share' beside it. An 'of' may name the measure"
)


def task(game: MarkovGame, name: str) -> Requirement:
    """One of a game's named requirements. The paper's are `"safety"`, `"frequency"` and `"fairness"`."""
    if name not in game.tasks:
        raise ValueError(names.unknown(f"{game.name} task", name, game.tasks))
    terms = game.tasks[name]
    try:
        parts = _parts({key: given for key, given in terms.items() if key != "of"})
        first, *rest = measured(list(parts), terms.get("of", "discounted"))
    except KeyError:
        raise ValueError(f"The task {name!r} must be made of {_FORMS}; not {terms}.") from None
    except ValueError as error:
        raise ValueError(f"In the task {name!r}: {error}") from None
    return sum(rest, first)


def measured(parts: list[Any], of: str | dict[str, str]) -> list[Requirement]:
    """The `parts` with one measure, or each with the measure that is given for a label or state that it names."""
    if not isinstance(of, dict):
        return [replace(part, of=of) for part in parts]
    if unused := of.keys() - {name for part in parts for name in names_in(part)}:
        raise ValueError(f"a measure is given for {names.listing(map(repr, sorted(unused)))}, which no part names.")
    found = []
    for part in parts:
        own, *others = {of[name] for name in names_in(part) if name in of} or {part.of}
        if others:
            raise ValueError(f"the states of '{part}' are given different measures, and a part has only one.")
        found.append(replace(part, of=own))
    return found


def _parts(terms: dict[str, Any]) -> Iterator[Requirement]:
    """Raises a KeyError for an entry that has no meaning, or is missing."""
    spare = {"share": terms["share"]} if "share" in terms else {}
    for key, given in terms.items():
        match key, given:
            case "avoid", _:
                yield Safety(given)
            case "balance", [first, second]:
                yield Fairness(first, second)
            case (("at_most" | "at_least"), dict()) if given:
                if not all(isinstance(label, str) for label in given):  # a saved file would turn them into text
                    raise ValueError(f"the keys of {key!r} must be labels or state names, not {list(given)}.")
                yield from (_WITH_SHARE[key](label, share) for label, share in given.items())
            case _ if key != "share":
                yield _WITH_SHARE[key](given, spare.pop("share"))
    if spare or not terms:
        raise KeyError
