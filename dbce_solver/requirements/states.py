"""The states and costs that a requirement names, and their weights in a game."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from dbce_envs.importers.reported_costs import COST
from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Floats
from dbce_envs.model.horizon import at_any_step
from dbce_solver.chains.dynamics import expectation

States = str | int | Iterable[str | int]
"""A label, a cost, a state's name or index, or several of these. Several mean their union."""

NOT_READ = ' To read the info["cost"] of an env, give the env to a Simulator.'
NEVER_REPORTED = (
    " No step reported a cost. If the env reports only those that are not 0, give the Simulator "
    'costs={"cost": lambda state, actions, info: info.get("cost", 0)}.'
)


def state_weights(game: MarkovGame, states: States) -> Floats:
    """`(S,)`: a label's own weights, or 1 for a state. If a cost is among them, `(S, A)`: the weight of each step."""
    weights = np.zeros(game.n_states)
    for item in items_of(states):
        if item in game.labels:
            weights = union([weights, game.labels[str(item)]])
        elif item not in game.costs:
            named = _named(game, item)
            weights[named] = np.where(np.abs(weights[named]) > 1, weights[named], 1.0)
    if costs := [game.costs[name] for name in costs_among(game, states)]:
        return union([by_step(weights), *costs])
    return weights


def summed_weights(game: MarkovGame, states: States) -> Floats:
    """The same, where items that overlap add up."""
    return reduce(plus, (state_weights(game, item) for item in dict.fromkeys(items_of(states))))


def union(tables: list[Floats]) -> Floats:
    """Where several overlap, the weight largest in size counts."""
    return reduce(lambda old, new: np.where(np.abs(new) > np.abs(old), new, old), tables)


def by_step(weights: Floats) -> Floats:
    """Weights of either shape, as a table that broadcasts to `(S, A)`."""
    return weights.reshape(len(weights), -1)


def by_state(weights: Floats, policy: Floats) -> Floats:
    """`(S,)`: weights of either shape, as each state's mean under a policy."""
    return weights if weights.ndim == 1 else expectation(policy, weights)


def plus(first: Floats, second: Floats) -> Floats:
    """The sum of weights of either shape."""
    return first + second if first.ndim == second.ndim else by_step(first) + by_step(second)


def costs_among(game: MarkovGame, states: States) -> list[str]:
    return [item for item in items_of(states) if isinstance(item, str) and item in game.costs]


def items_of(states: Any) -> list[Any]:
    return list(states) if is_list(states) else [states]


def _named(game: MarkovGame, item: str | int) -> list[int]:
    try:
        return [game.state_index(item)]
    except ValueError:
        if not isinstance(item, str):
            raise
        if named := at_any_step(game, item):
            return named
        hint = (NOT_READ if game.visits is None else NEVER_REPORTED) * (item == COST)
        message = names.unknown("label or state", item, [*game.labels, *game.costs, *game.state_names])
        raise ValueError(message + hint) from None


def is_list(states: Any) -> bool:
    return isinstance(states, Iterable) and not isinstance(states, str)


def selection(states: Any) -> States:
    """`states` as plain strings and ints, in a tuple if there are several."""
    if isinstance(states, str):
        return str(states)
    if isinstance(states, int | np.integer) and not isinstance(states, bool):
        return int(states)
    if not is_list(states):
        raise ValueError(f"States are labels, names or indices, not {states!r}. For weights, use DensityTarget.")
    items = [selection(item) for item in states]
    if not items or any(map(is_list, items)):
        raise ValueError("A requirement needs a flat list of at least one state.")
    if len(set(items)) < len(items) and set(items) <= {0, 1}:
        raise ValueError(f"{names.listing(items)} looks like a mask. List the states' indices, or use DensityTarget.")
    return tuple(sorted(items, key=repr) if isinstance(states, set | frozenset) else items)  # type: ignore[arg-type]


def in_words(states: Any) -> str:
    return names.listing((item if isinstance(item, str) else f"state {item}" for item in items_of(states)), most=6)


def sum_in_words(states: Any) -> str:
    return names.listing(map(in_words, items_of(states)), most=6, separator=" + ")
