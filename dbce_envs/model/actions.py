"""Actions that differ from state to state.

Each agent has a fixed number of *slots*, and a state's *menu* says which action, if any, is in each.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dbce_envs.model import names
from dbce_envs.model.checks import Bools, Ints

Menu = tuple[tuple[str | None, ...], ...]
"""Each agent's action names in one state, with None for an action that it does not have there."""


def checked_menu(state: object, given: Sequence[Sequence[str | None]], counts: Mapping[str, int]) -> Menu:
    """`given`, padded to each agent's number of slots."""
    if len(given) != len(counts):
        raise ValueError(f"state_actions[{state!r}] must hold a list for each of the {len(counts)} agents.")
    for (agent, count), actions in zip(counts.items(), given, strict=True):
        real = [action for action in actions if action is not None]
        names.check_distinct(f"The actions of {agent} in state {state!r}", real)
        if not real or len(actions) > count or isinstance(actions, str):
            raise ValueError(f"{agent} must have a list of 1 to {count} actions in state {state!r}.")
    return tuple((*row, *[None] * (n - len(row))) for row, n in zip(given, counts.values(), strict=True))


def allowed_pairs(n_states: int, joint_actions: Ints, menus: Mapping[int, Menu]) -> Bools:
    """`(S, A)`: whether every part of a joint action exists in a state. States without a menu have them all."""
    allowed = np.ones((n_states, len(joint_actions)), dtype=bool)
    for i, slots in enumerate(joint_actions.T if menus else ()):
        exists = np.array([[action is not None for action in menu[i]] for menu in menus.values()], dtype=bool)
        allowed[list(menus)] &= exists[:, slots]
    return allowed


def seated(actions: Sequence[str], slots: Sequence[str]) -> tuple[str | None, ...]:
    """One agent's row of a menu: an action takes the slot of its own name if there is one, else the first free one."""
    present, named = set(actions), set(slots)
    others = (action for action in actions if action not in named)
    return tuple(slot if slot in present else next(others, None) for slot in slots)


def stand_ins(allowed: Bools) -> Ints:
    """`(S * A,)`: each pair itself; or if it does not exist, the first of its state that does."""
    pairs = np.arange(allowed.size).reshape(allowed.shape)
    return np.where(allowed, pairs, pairs[:, :1] + allowed.argmax(axis=1)[:, None]).ravel()
