"""Looking agents up. An env may give them any hashable *id*, and a game's *name* for an agent is that id as text."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

from dbce_envs.model import names
from dbce_envs.model.checks import whole_number

Value = TypeVar("Value")


def checked_ids(given: Sequence[Hashable] | None, agent_names: tuple[str, ...]) -> tuple[Hashable, ...]:
    """An id for each agent: the `given` ones, or their names."""
    ids = agent_names if given is None else tuple(given)
    if len(ids) != len(agent_names) or len(set(ids)) != len(ids):
        raise ValueError(f"agent_ids must be {len(agent_names)} different ids, not {names.listing(map(repr, ids))}.")
    return ids


def seat_of(agents: Sequence[Any], key: object) -> int | None:
    """The place of the agent who has this id, or failing that the same name; None if there is none."""
    seats = {agent: seat for seat, agent in enumerate(agents)}
    if isinstance(key, Hashable) and key in seats:
        return seats[key]
    return next((seat for seat, agent in enumerate(agents) if str(agent) == str(key)), None)


def checked_seat(ids: Sequence[Hashable], agent_names: Sequence[str], agent: Any) -> int:
    """The place of an agent who is given by id, by name or by place, in that order."""
    if isinstance(agent, Hashable) and agent in ids:
        return ids.index(agent)
    if isinstance(agent, str):
        names.check_known("agent", agent, agent_names)
        return agent_names.index(agent)
    return whole_number("agent", agent, 0, len(ids) - 1)


def by_agent(agents: Sequence[Any], given: Mapping[Any, Value]) -> dict[Any, Value]:
    """`given`, whose keys are ids or names, with the `agents` themselves for keys."""
    found: dict[Any, Value] = {}
    for key, value in given.items():
        if (seat := seat_of(agents, key)) is None:
            raise ValueError(names.unknown("agent", key, agents))
        if agents[seat] in found:
            raise ValueError(f"The agent {agents[seat]!r} was given twice, by its id and by its name.")
        found[agents[seat]] = value
    return found


class ById(dict[Any, Any]):
    """A dict whose keys are agents' ids, and in which a name finds an agent too."""

    def __missing__(self, key: object) -> Any:
        if (seat := seat_of(list(self), key)) is None:
            raise KeyError(key)
        return list(self.values())[seat]

    def __contains__(self, key: object) -> bool:
        return seat_of(list(self), key) is not None

    def get(self, key: object, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401
