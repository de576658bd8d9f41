"""Whether play must end, which is what lets a game do without a discount."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools


class EndlessPlayError(ValueError):
    """A game has a discount of 1, and need not end."""


def endless_states(transitions: sp.csr_array, allowed: Bools, is_end: Bools) -> Bools:
    """`(S,)`: the states from which some policy keeps play away from every state that `is_end`, for ever.

    Ends are struck out first. Then so is each state all of whose joint actions may lead to one that is struck out.
    """
    arrivals, n_actions = sp.csc_array(transitions), allowed.shape[1]
    is_safe = allowed & ~is_end[:, None]  # the pairs that lead to no state struck out so far
    struck = np.flatnonzero(is_end)
    while len(struck):
        pairs = arrivals[:, struck].indices
        pairs = pairs[is_safe.ravel()[pairs]]
        is_safe.ravel()[pairs] = False
        states = np.unique(pairs // n_actions)
        struck = states[~is_safe[states].any(axis=1)]
    return np.asarray(is_safe.any(axis=1))


def check_play_ends(transitions: sp.csr_array, allowed: Bools, is_end: Bools, state_names: Sequence[str]) -> None:
    """Refuse a discount of 1 for a game in which play can go on for ever."""
    endless = np.flatnonzero(endless_states(transitions, allowed, is_end))
    if len(endless):
        raise EndlessPlayError(
            "A discount of 1 needs a game that ends under every policy, but from the state "
            f"{state_names[endless[0]]!r} play can go on for ever. If the game is over there, make it terminal. "
            "Otherwise build the game with a discount below 1 and give it a horizon: "
            "with_horizon(game, 100).replace(discount=1), or on the command line --horizon 100 --discount 1."
        )


def discount_of_estimate(discount: float, transitions: sp.csr_array, playable: Bools) -> float:
    """The `discount`; but a little below 1 if too few steps, or an endless env, leave an estimate that may not end."""
    is_end = np.asarray(~playable.any(axis=1))
    if discount == 1 and endless_states(transitions, playable, is_end).any():
        return 1 - 1e-6
    return discount
