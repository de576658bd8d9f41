"""What to change in arrays that are laid out as other libraries have them.

QuantEcon's `DiscreteDP` takes rewards `(S, A)` and transitions `(S, A, S)`, or a row of each for every pair that is
allowed. pymdptoolbox takes transitions `(A, S, S)`, and rewards `(S, A)`, `(S,)` or `(A, S, S)`.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import numbers

FORBIDDEN = (
    "A reward of -inf cannot forbid an action. Leave the action out of the state: give MarkovGame "
    "state_actions={state: [[name, None, ...], ...]}, with each agent's names and None for what is forbidden. "
)
ORDER = " MarkovGame takes transitions, rewards, action_counts, initial and discount, in that order."


def advice(transitions: Any, rewards: Any, n_actions: int, n_agents: int) -> str:
    """Sentences, each with a space before it, for arrays of the wrong shape; nothing if the layout is unknown."""
    moves, paid = shape_of("transitions", transitions), shape_of("rewards", rewards)
    if len(moves) == 2 and paid == (moves[0], n_actions, moves[0]) and moves[1] == n_actions:
        return ORDER + " QuantEcon has the rewards first: pass Q, then R[:, :, None]."
    if len(moves) == 2 and paid == moves[:1]:
        return (
            " For QuantEcon's state-action pairs, take the product form: with p = ddp.to_product_form(), pass p.Q and "
            "p.R[:, :, None], and name the actions that each state has in state_actions."
        )
    words, states = "", moves[-1] if moves else 0
    if moves == (n_actions, states, states):
        stacked = "np.stack([p.toarray() for p in P], axis=1)" if is_by_action(transitions) else "np.stack(P, axis=1)"
        words += f" If the transitions P have the action first, as in pymdptoolbox, pass {stacked}."
    if n_agents == 1 and paid == (states, n_actions):
        words += " QuantEcon's and pymdptoolbox's rewards lack the agent's axis: pass R[:, :, None]."
    elif n_agents == 1 and paid == (states,):
        words += f" For a reward for each state, pass np.tile(R[:, None, None], (1, {n_actions}, 1))."
    elif n_agents == 1 and paid == (n_actions, states, states) and states > 1:
        words += " For pymdptoolbox's rewards by next state, pass (P * R).sum(axis=2).T[:, :, None]."
    return words


def is_by_action(given: Any) -> bool:
    """Whether `given` lists sparse matrices, as pymdptoolbox takes one for each action."""
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.dtype == object and given.ndim)
    return bool(listed) and len(given) > 0 and sp.issparse(given[0])


def shape_of(what: str, given: Any) -> tuple[int, ...]:
    if is_by_action(given):
        return (len(given), *given[0].shape)
    array: Any = given if sp.issparse(given) or isinstance(given, np.ndarray) else numbers(what, given)
    return tuple(array.shape)
