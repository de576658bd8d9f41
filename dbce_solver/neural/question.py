"""A requirement as a function of a few *quantities*, each the expected total of something that a step shows.

The first quantities are the agents' returns. The others are those that the requirement's parts name.

A part's error depends on play only through its quantities, so it is the same function in every game that has them. Its
*outline* is the smallest such game, with a state for each. The part's own `terms` in that game are its error here.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.terms import Term
from dbce_solver.requirements import (
    Budget,
    DensityFunction,
    DensityTarget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Requirement,
    Safety,
)
from dbce_solver.requirements.counting import check_is_an_event, resolved
from dbce_solver.requirements.limits import ShareLimit
from dbce_solver.requirements.parts import parts_of
from dbce_solver.requirements.states import items_of, union

MOST_ARGUMENTS = 16
"""Of a user's function. Its interval takes its value in every corner of a box."""


class Quantity(NamedTuple):
    """What is added up over an episode, and how.

    Attributes:
        names: the labels and costs that it counts. An agent's return has none.
        discount: of each step.
        is_per_step: whether the total is divided by that of the steps played.
        is_first: whether only the first step that has it counts, so that the total is a chance.
        is_summed: whether its names add up where they overlap. Otherwise the largest counts.
    """

    names: tuple[Any, ...]
    discount: float
    is_per_step: bool = False
    is_first: bool = False
    is_summed: bool = False


@dataclass(frozen=True)
class Part:
    """One part of a requirement. Its methods take the values `x` of its own quantities.

    Attributes:
        places: those of its quantities among all.
        term: its error before the `weight`, in its outline.
        mass: what the outline's densities sum to.
    """

    requirement: Requirement
    weight: float
    places: Ints
    term: Term
    mass: float

    def error(self, x: Floats) -> float:
        return self.term.value(self._in_outline(x))

    def pieces(self, x: Floats) -> tuple[Floats, Floats]:
        """The slopes `(P, n)` and the values `(P,)` at `x` of affine pieces, of which the error is the largest."""
        point = self._in_outline(x)
        slopes, offsets = self.term.pieces(point)
        by_state = slopes @ self._features
        return by_state[:, :-1] - by_state[:, -1:], slopes @ point + offsets

    @cached_property
    def is_read(self) -> Bools:
        """`(n,)`: the quantities that the error depends on. A guarantee's outline has all the returns."""
        return np.asarray((self._features[:, :-1] != self._features[:, -1:]).any(axis=0))

    def _in_outline(self, x: Floats) -> Floats:
        """The outline's last state has the rest of the density."""
        return np.asarray(self._features @ np.append(x, self.mass - x.sum()))

    @cached_property
    def _features(self) -> Floats:
        return np.vstack([np.asarray(block.table) for block in self.term.quantities.blocks])


class Question:
    """What is asked of an env that has these `agents` and this `discount`.

    If the env `has_numbers` for its states, a state may stand wherever a label does.

    Attributes:
        names: the labels and costs that a step is read for.
    """

    def __init__(
        self, requirement: Requirement | None, agents: Sequence[Any], discount: float, has_numbers: bool = False
    ) -> None:
        self.requirement, self.agents, self.discount = requirement, tuple(agents), discount
        self._has_numbers = has_numbers
        self.quantities = [Quantity((), discount)] * len(agents)
        self.parts = [self._part(weight, part) for weight, part in parts_of(requirement)]
        self.names = list(dict.fromkeys(name for quantity in self.quantities for name in quantity.names))

    @cached_property
    def asked(self) -> list[int]:
        """The places of the quantities that the error depends on."""
        return sorted({place for part in self.parts for place in part.places[part.is_read].tolist()})

    @cached_property
    def discounts(self) -> Floats:
        return np.array([quantity.discount for quantity in self.quantities])

    @cached_property
    def is_per_step(self) -> Bools:
        return np.array([quantity.is_per_step for quantity in self.quantities])

    @cached_property
    def is_first(self) -> Bools:
        return np.array([quantity.is_first for quantity in self.quantities])

    def error(self, x: Floats) -> float:
        """At the values of all the quantities."""
        return math.fsum(part.weight * part.error(x[part.places]) for part in self.parts)

    def counted(self, rewards: Floats, readings: Floats, at_the_end: Floats, ends: Bools) -> tuple[Floats, Floats]:
        """`(B, K)` twice: what each of some steps adds to each quantity, and the discount of whatever follows it.

        Args:
            rewards: `(B, N)`.
            readings: `(B, names)`: each label before the step, and each cost of it.
            at_the_end: `(B, names)`: each label after the step, if the step `ends` the game; else 0. As in a table, the
                state in which the game ends counts for ever, unless there is no discount.
        """
        signals = np.zeros((len(rewards), len(self.quantities)))
        signals[:, : len(self.agents)] = rewards
        onward = np.outer(~ends, self.discounts)
        for k, quantity in enumerate(self.quantities[len(self.agents) :], len(self.agents)):
            now, last = self._read(quantity, readings), self._read(quantity, at_the_end)
            if quantity.is_first:
                check_is_an_event(np.append(now, last), "label or cost")
                signals[:, k] = np.maximum(now, last)
                onward[:, k] *= 1 - now
            elif quantity.is_per_step:
                signals[:, k] = now
            else:
                stay = quantity.discount / (1 - quantity.discount) if quantity.discount < 1 else 1.0
                signals[:, k] = now + stay * last
        return signals, onward

    def outline(self, states: int = 0) -> MarkovGame:
        """A game of so many states, each with a label of its own, and a last one in which it ends.

        Each agent is paid 1 in the state that has its own number.
        """
        every, agents = np.eye(states + 1), len(self.agents)
        return MarkovGame(
            np.tile(every[-1], (states + 1, 1)),
            np.vstack([np.eye(states, agents), np.zeros(agents)])[:, None],
            (1,) * agents,
            every[0],
            self.discount,
            agent_names=list(map(str, self.agents)),
            agent_ids=self.agents,
            labels={_label(k): every[k] for k in range(states)},
            terminal=[states] * (states > 0),
        )

    def _read(self, quantity: Quantity, readings: Floats) -> Floats:
        columns = [readings[:, self.names.index(name)] for name in quantity.names]
        return np.asarray(sum(columns) if quantity.is_summed else union(columns))

    def _part(self, weight: float, part: Requirement) -> Part:
        if isinstance(part, Guarantee | EqualReturns):
            places, renamed = list(range(len(self.agents))), part
        else:
            places = [self._place_of(quantity) for quantity in self._quantities_of(part)]
            renamed = _renamed(part, len(places))
        (term,) = renamed.terms(self.outline(len(places)))
        mass = 1 / (1 - self.discount) if self.discount < 1 else 1.0
        return Part(part, weight, np.array(places), term, mass)

    def _place_of(self, quantity: Quantity) -> int:
        if quantity not in self.quantities:
            self.quantities.append(quantity)
        return self.quantities.index(quantity)

    def _quantities_of(self, part: Requirement) -> Iterator[Quantity]:
        match part:
            case Safety() | Frequency() | ShareLimit() | Fairness():
                of = resolved(self.outline(1), part.of)
                discount = self.discount if of == "discounted" else 1.0
                for states in (part.first, part.second) if isinstance(part, Fairness) else (part.states,):
                    yield Quantity(self._names(part, states), discount, of == "steps", of == "episodes")
            case Budget():
                discount = self.discount if part.per is None else 1.0
                yield Quantity(self._names(part, part.cost), discount, part.per == "step", is_summed=True)
            case DensityTarget(weights=str(name)):
                yield Quantity((name,), self.discount)
            case DensityTarget():
                raise _refusal(part, "its weights must be the name of a label or a cost")
            case DensityFunction(states=None):
                raise _refusal(part, "it needs a list of labels or costs as its states")
            case DensityFunction(convex=False):
                raise _refusal(part, "only a function with convex=True has an interval that can be vouched for")
            case DensityFunction() if len(items_of(part.states)) > MOST_ARGUMENTS:
                raise _refusal(part, f"it may have at most {MOST_ARGUMENTS} labels or costs as its states")
            case DensityFunction():
                yield from (Quantity(self._names(part, states), self.discount) for states in items_of(part.states))
            case _:
                raise _refusal(part, "it is not one of the built-in requirements")

    def _names(self, part: Requirement, states: Any) -> tuple[Any, ...]:
        if not (self._has_numbers or all(isinstance(item, str) for item in items_of(states))):
            raise _refusal(part, "it must name labels or costs, since a simulator's states have no numbers")
        return tuple(dict.fromkeys(items_of(states)))


def _label(place: int) -> str:
    return f"quantity {place}"


def _renamed(part: Any, count: int) -> Any:
    """The same part, about the labels of its outline."""
    match part:
        case Fairness():
            return replace(part, first=_label(0), second=_label(1))
        case Budget():
            return replace(part, cost=_label(0))
        case DensityTarget():
            return replace(part, weights=_label(0))
        case DensityFunction():
            return replace(part, states=list(map(_label, range(count))))
    return replace(part, states=_label(0))


def _refusal(part: Requirement, why: str) -> ValueError:
    return ValueError(f"dbce_solver.neural cannot take the {type(part).__name__} '{part}': {why}.")
