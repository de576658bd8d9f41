"""A game with one state, from a payoff array for each player."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Floats, check_size, numbers

STATE = "play"
"""The name of the one state."""

_UNPACK = "If each cell lists every player's payoff, pass *np.moveaxis(payoffs, -1, 0)."


def from_payoffs(
    *payoffs: ArrayLike,
    discount: float = 0.0,
    name: str = "game",
    agent_names: Sequence[str] | None = None,
    action_names: Sequence[Sequence[str]] | None = None,
) -> MarkovGame:
    """The game in strategic form in which player `i` gets `payoffs[i][a_0, a_1, ...]`.

    Args:
        payoffs: an array for each player, or one list of them. Each has an axis for each player, in the same order.
        discount: at 0 the game is played once, and values are payoffs. Above 0 it is repeated.
        action_names: a list of names for each player.
    """
    arrays = _unpacked(payoffs[0]) if len(payoffs) == 1 else [numbers("Payoffs", array) for array in payoffs]
    _check_shapes([array.shape for array in arrays])
    check_size(1, arrays[0].size, len(arrays))
    return one_state_game(
        np.stack([array.ravel() for array in arrays], axis=1),
        arrays[0].shape,
        discount=discount,
        name=name,
        agent_names=agent_names,
        action_names=action_names,
    )


def one_state_game(rewards: Floats, action_counts: Sequence[int], **details: Any) -> MarkovGame:
    """The game that pays `rewards`, `(A, N)`, and stays where it is."""
    return MarkovGame(np.ones((1, len(rewards), 1)), rewards[None], action_counts, state_names=[STATE], **details)


def _unpacked(given: Any) -> list[Floats]:
    """The players' arrays in a lone argument."""
    listed = isinstance(given, list | tuple)
    if listed and any(isinstance(item, np.ndarray) and item.ndim for item in given):
        arrays = [numbers("Payoffs", item) for item in given]
        if arrays[0].ndim == len(arrays):
            return arrays
    stack = numbers("Payoffs", given)
    if stack.ndim == 1:
        return [stack]
    players = stack.ndim - 1
    if stack.shape[:1] != (players,):
        hint = _UNPACK if stack.ndim > 2 else "For a zero-sum game, pass A and -A."
        raise ValueError(f"from_payoffs needs an array for each player, not one of shape {stack.shape}. {hint}")
    if players > 1 and stack.shape[-1] == players and stack.size and _may_be_by_cell(given):
        warnings.warn(f"The first axis of this {stack.shape} array was taken for the player. {_UNPACK}", stacklevel=3)
    return list(stack)


def _may_be_by_cell(given: Any) -> bool:
    """Whether `given` is one array, or lists that end in tuples as `[[(3, 3), (0, 5)], ...]` does."""
    if not isinstance(given, list | tuple):
        return True
    kinds = []
    while isinstance(given, list | tuple):
        kinds.append(type(given))
        given = given[0]
    return kinds[-2:] == [list, tuple]


def _check_shapes(shapes: list[tuple[int, ...]]) -> None:
    if not shapes:
        raise TypeError("from_payoffs needs an array for each player, as in from_payoffs(A, B).")
    if len(set(shapes)) > 1 or len(shapes[0]) != len(shapes) or 0 in shapes[0]:
        turned = len(set(shapes)) > 1 and all(shape == shapes[0][i:] + shapes[0][:i] for i, shape in enumerate(shapes))
        raise ValueError(
            f"The payoffs of {len(shapes)} players need one shape, with an axis of at least one action for each "
            f"player, not {names.listing(shapes)}."
            + " These put each player's own action first, as QuantEcon does: for two players, pass A and B.T."
            * turned
        )
