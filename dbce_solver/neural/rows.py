"""States, observations and options as rows of numbers, and those as a network's inputs."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dbce_envs.importers.adapters import Gymnasium
from dbce_envs.importers.reader import Options, Reader
from dbce_envs.model import names
from dbce_envs.model.agents import ById
from dbce_envs.model.checks import Bools, Floats, Ints

Inputs = NDArray[np.float32]

Column = tuple[int, int]
"""The first value and the number of values of a column that names a category; or `NUMBER`."""

NUMBER: Column = (0, 0)

MOST_CATEGORIES = 50_000
"""A `Discrete` space with more values is read as a number. Its one-hot rows would take too long."""


@dataclass(frozen=True)
class Layout:
    """How a state or an observation becomes a row.

    Attributes:
        what: it is, for messages.
        slots: the columns for each agent, if the value is what all these `agents` observe. Otherwise there is one.
        keys: those of a state that is a dict, and none for another. None if they are not known.
    """

    what: str
    slots: tuple[tuple[Column, ...], ...]
    agents: tuple[str, ...] = ()
    keys: tuple[str, ...] | None = None

    @classmethod
    def of_states(cls, reader: Reader) -> "Layout":
        """The reader must be in an episode."""
        state, env = reader.state_in(reader.frame), reader.adapter.env
        if reader.simulator.state is not None:
            space = None
        elif reader.has_state:
            space = getattr(env, "state_space", None)
        elif isinstance(reader.adapter, Gymnasium):
            space = getattr(env, "observation_space", None)
        else:
            slots = [cls.of_observations(reader, seat).slots[0] for seat in range(len(reader.agents))]
            return cls("state", tuple(slots), tuple(map(str, reader.agents)))
        return cls("state", (_columns("state", state, space),), keys=_keys_of(state))

    @classmethod
    def of_observations(cls, reader: Reader, seat: int) -> "Layout":
        what, seen = f"observation of {reader.agents[seat]}", reader.adapter.own(reader.frame.observations, seat)
        return cls(what, (_columns(what, seen, reader.adapter.own_space(seat)),))

    @cached_property
    def columns(self) -> Ints:
        """`(D, 2)`."""
        return np.array([column for slot in self.slots for column in slot], np.intp).reshape(-1, 2)

    def row(self, value: Any) -> Floats:
        if not self.agents:
            return self._filled(self.slots[0], value)
        return np.concatenate(list(map(self._filled, self.slots, self._by_slot(value))))

    def checked_row(self, state: Any) -> Floats:
        """For a state from a user. One of another kind than the env's may have the right count of numbers."""
        self._check_kind(state)
        row = self.row(state)
        first, count = self.columns.T
        is_shown = np.repeat([own is not None for own in self._by_slot(state)], list(map(len, self.slots)))
        is_in_space = (row % 1 == 0) & (first <= row) & (row < first + count)
        if (is_shown & (count > 0) & ~is_in_space).any():
            message = f"The state {state!r} is outside the env's Discrete space, so the network has to guess."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return row

    def _check_kind(self, state: Any) -> None:
        keys = _keys_of(state)
        if state is None:
            raise TypeError("A network needs a state, not None.")
        if self.keys is not None and keys != self.keys:
            wanted = f"dicts with the keys {names.listing(self.keys)}" if self.keys else "not dicts"
            raise ValueError(
                f"This network's states are {wanted}. They are those of the Simulator's `state`, or else of "
                f"env.state() if the env has that. It was given {state!r}."
            )
        if self.agents and isinstance(state, Mapping):
            absent, strange = set(self.agents) - set(keys), set(keys) - set(self.agents)
            if absent and (strange or not keys):
                raise ValueError(f"A state is the observations of {names.listing(self.agents)}, not {state!r}.")

    def _by_slot(self, value: Any) -> Any:
        if not self.agents:
            return [value]
        if isinstance(value, Mapping):
            return list(map(ById(value).get, self.agents))
        if not hasattr(value, "__len__") or len(value) != len(self.agents):
            raise ValueError(f"A state is the observations of all {len(self.agents)} agents, not {value!r}.")
        return value

    def _filled(self, slot: tuple[Column, ...], value: Any) -> Floats:
        """An agent who has left observes nothing, which is read as zeros."""
        row = np.zeros(len(slot)) if value is None else numbers_in(self.what, value)
        if len(row) != len(slot):
            raise ValueError(f"The {self.what} must always have {len(slot)} numbers, not {len(row)}: {value!r}.")
        if not np.isfinite(row).all():
            raise ValueError(f"The {self.what} has a number that is not finite: {value!r}.")
        return row


@dataclass(frozen=True)
class Scaler:
    """Turns rows of these `columns` into inputs. A number is standardised, and a category is one-hot."""

    columns: Ints
    centre: Floats
    spread: Floats

    @property
    def size(self) -> int:
        return int(np.maximum(self.columns[:, 1], 1).sum())

    def __call__(self, rows: Floats) -> Inputs:
        standard = ((rows - self.centre) / self.spread).astype(np.float32)
        is_category = self.columns[:, 1] > 0
        if not is_category.any():
            return standard
        blocks = [standard[:, ~is_category]]
        for values, (first, count) in zip(rows.T[is_category], self.columns[is_category], strict=True):
            blocks.append(values[:, None].round() == first + np.arange(count))
        return np.hstack(blocks, dtype=np.float32)


def numbers_in(what: str, value: Any) -> Floats:
    """All those of a value, however it is nested. A dict's come in the order of its keys."""
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, tuple | list) and not all(map(np.isscalar, value)):
        return np.concatenate([numbers_in(what, part) for part in value])
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"A network needs the {what} as numbers, or as arrays, tuples or dicts of them, not {value!r}. "
            "In a Simulator, give a name or a category as a one-hot array. For a game, give the state's index."
        )
    return array.astype(float).ravel()


def flags_of(options: Options, counts: Sequence[int]) -> Bools:
    """A flag for each action of each agent, end to end. An agent who does not move has none set."""
    flags, first = np.zeros(sum(counts), bool), 0
    for own, count in zip(options, counts, strict=True):
        flags[first : first + count][slice(None) if len(own) == count else list(own)] = True
        first += count
    return flags


def by_agent(flags: NDArray[Any], counts: Sequence[int]) -> list[NDArray[Any]]:
    return np.split(flags, np.cumsum(counts)[:-1], axis=-1)


def with_movers(inputs: Inputs, flags: Bools, counts: Sequence[int]) -> Inputs:
    """With a column for each agent that says whether it moves. As in a table, that is part of the state."""
    firsts = list(accumulate(counts[:-1], initial=0))
    return np.hstack([inputs, np.logical_or.reduceat(flags, firsts, axis=1)], dtype=np.float32)


def allowed(flags: Bools, counts: Sequence[int]) -> Bools:
    """`(B, A)`: the joint actions. As in a table, an agent who does not move has only its first action."""
    if flags.all():
        return np.ones((len(flags), int(np.prod(counts))), bool)
    joint = np.ones((len(flags), 1), bool)
    for own in by_agent(flags.copy(), counts):
        own[:, 0] |= ~own.any(axis=1)
        joint = (joint[:, :, None] & own[:, None]).reshape(len(flags), -1)
    return joint


def _keys_of(value: Any) -> tuple[str, ...]:
    return tuple(sorted(map(str, value))) if isinstance(value, Mapping) else ()


def _columns(what: str, example: Any, space: Any) -> tuple[Column, ...]:
    """Only a space can say which numbers name categories. One that does not fit the example says nothing."""
    declared = tuple(_declared(space))
    if example is None:
        return declared
    size = len(numbers_in(what, example))
    return declared if len(declared) == size else (NUMBER,) * size


def _declared(space: Any) -> Iterator[Column]:
    match space:
        case spaces.Discrete():
            yield _category(space.start, space.n)
        case spaces.MultiDiscrete():
            yield from map(_category, space.start.flat, space.nvec.flat)
        case spaces.Box() | spaces.MultiBinary():
            yield from [NUMBER] * spaces.flatdim(space)
        case spaces.Dict():
            yield from _declared([space[key] for key in sorted(space.keys(), key=str)])
        case spaces.Tuple() | list():
            for part in space:
                yield from _declared(part)


def _category(first: Any, count: Any) -> Column:
    return (int(first), int(count)) if count <= MOST_CATEGORIES else NUMBER
