"""The states that a requirement names, and their weights in a game."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Floats
from dbce_envs.model.horizon import at_any_step

States = str | int | Iterable[str | int]
"""A label, a state's name or index, or several of these. Several mean their union."""


def state_weights(game: MarkovGame, states: States) -> Floats:
    """`(S,)`: a label's own weights, or 1 for a state. Where several overlap, the weight largest in size counts."""
    weights = np.zeros(game.n_states)
    items: Any = states if is_list(states) else [states]
    for item in items:
        if item in game.labels:
            weights = np.where(np.abs(game.labels[item]) > np.abs(weights), game.labels[item], weights)
            continue
        try:
            named = [game.state_index(item)]
        except ValueError:
            if not isinstance(item, str):
                raise
            if not (named := at_any_step(game, item)):
                raise ValueError(names.unknown("label or state", item, [*game.labels, *game.state_names])) from None
        weights[named] = np.where(np.abs(weights[named]) > 1, weights[named], 1.0)
    return weights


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
    items = states if is_list(states) else [states]
    return names.listing((item if isinstance(item, str) else f"state {item}" for item in items), most=6)
