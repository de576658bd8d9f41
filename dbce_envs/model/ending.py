"""Whether play must end, and when a game can do without a discount.

It can if every policy ends it. If one agent makes all the choices, it also can if all endless play either pays nobody
anything, which is to *rest*, or costs that agent without end. Its best total is then finite, and a policy reaches it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from dbce_envs.model.checks import Bools, Floats, Ints

BREAKS_EVEN = 1e-7
"""A cycle breaks even if it loses less in a step than this share of the largest reward on any cycle."""

ADVICE = (
    "If the game is over there, make it terminal. Otherwise give it a discount just below 1, such as 0.9999. Or build "
    "it with any discount below 1 and give it a horizon: with_horizon(game, 100).replace(discount=1), or on the "
    "command line --horizon 100 --discount 1."
)


class EndlessPlayError(ValueError):
    """A game has a discount of 1, and its totals need not be finite."""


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


def end_components(transitions: sp.csr_array, usable: Bools) -> tuple[Bools, Ints]:
    """The `usable` pairs `(S, A)` that some policy repeats for ever, and `(S,)`: a number for each component.

    An *end component* is a largest set of states in which such pairs can keep play, and lead from any to any other.
    """
    pair, target = transitions.nonzero()
    origin, n_states = pair // usable.shape[1], len(usable)
    kept = usable & (np.diff(transitions.indptr) > 0).reshape(usable.shape)
    while True:
        is_link = kept.ravel()[pair]
        links = sp.csr_array((np.ones(is_link.sum()), (origin[is_link], target[is_link])), shape=(n_states, n_states))
        component = connected_components(links, connection="strong")[1].astype(np.intp)
        leaving = pair[is_link & (component[origin] != component[target])]
        if not len(leaving):
            return kept, component
        kept.ravel()[leaving] = False


def resting_pairs(transitions: sp.csr_array, allowed: Bools, rewards: Floats) -> tuple[Bools, Ints]:
    """The `end_components` of the pairs whose `rewards` `(S, A, N)` pay nobody anything."""
    return end_components(transitions, allowed & ~rewards.any(axis=2))


def check_totals_exist(
    transitions: sp.csr_array, allowed: Bools, rewards: Floats, is_end: Bools, choosers: Ints, names: Sequence[str]
) -> None:
    """Refuse a discount of 1 for a game that cannot do without one. `choosers` are the agents who have a choice."""
    endless = endless_states(transitions, allowed, is_end)
    if not endless.any():
        return
    if len(choosers) > 1:
        raise EndlessPlayError(
            "With a discount of 1, a game in which several agents choose must end under every policy, but from the "
            f"state {names[int(endless.argmax())]!r} play can go on for ever. {ADVICE}"
        )
    cycling, _ = end_components(transitions, allowed & endless[:, None])
    paid = cycling & rewards.any(axis=2)
    chooser = int(choosers[0]) if len(choosers) else 0
    pays_others = (paid & (np.delete(rewards, chooser, axis=2) > 0).any(axis=2)).any(axis=1)
    unlosing = _unlosing(transitions, cycling, paid, rewards[..., chooser])
    state = int(pays_others.argmax()) if pays_others.any() else unlosing
    if state is not None:
        raise EndlessPlayError(
            "With a discount of 1, endless play must pay nobody anything, or cost the agent who chooses without end "
            f"and gain the others nothing. But from the state {names[state]!r} play can go on for ever with other "
            f"rewards. {ADVICE}"
        )
    can_stop = is_end | resting_pairs(transitions, allowed, rewards)[0].any(axis=1)
    is_doomed = np.isinf(distances(transitions, allowed, can_stop))
    if is_doomed.any():
        raise EndlessPlayError(
            "With a discount of 1, every state needs a policy whose total is finite. But from the state "
            f"{names[int(is_doomed.argmax())]!r} play must go on for ever, and loses without end. {ADVICE}"
        )


def _unlosing(transitions: sp.csr_array, cycling: Bools, paid: Bools, rewards: Floats) -> int | None:
    """A state on a cycle that has `paid` pairs, and yet does not lose; None if there is none.

    The linear program finds the steady flow through the `cycling` pairs that earns the most for each paid step.
    """
    if (rewards[paid] < 0).all():
        return None
    from scipy.optimize import linprog  # slow to import, and seldom needed

    pairs, n_actions = np.flatnonzero(cycling), cycling.shape[1]
    origins = sp.eye_array(len(cycling), format="csr")[pairs // n_actions]
    balance: Any = sp.vstack([(origins - transitions[pairs]).T, sp.csr_array(1.0 * paid.ravel()[None, pairs])])
    earnings = rewards.ravel()[pairs] / (np.abs(rewards[paid]).max() or 1.0)
    best = linprog(-earnings, A_eq=balance, b_eq=np.append(np.zeros(len(cycling)), 1.0))
    if best.x is None:  # nothing is proved
        return int((paid & (rewards >= 0)).any(axis=1).argmax())
    if earnings @ best.x < -BREAKS_EVEN:
        return None
    return int(pairs[(best.x * paid.ravel()[pairs]).argmax()] // n_actions)


def distances(transitions: sp.csr_array, usable: Bools, targets: Bools, lengths: Floats | float = 1.0) -> Floats:
    """`(S,)`: the shortest way that `usable` pairs may take to one of the `targets`, or infinity if there is none.

    A step from each state has these `lengths`.
    """
    size = len(usable)
    if not targets.any():
        return np.full(size, np.inf)
    pair, target = transitions.nonzero()
    is_link = usable.ravel()[pair]
    ends = target[is_link].astype(np.int32), (pair[is_link] // usable.shape[1]).astype(np.int32)
    backwards = sp.csr_array((np.ones(is_link.sum()), ends), shape=(size, size))
    backwards.data = np.broadcast_to(lengths, size)[backwards.indices]
    return np.asarray(dijkstra(backwards, indices=np.flatnonzero(targets), min_only=True))


def discount_of_estimate(discount: float, transitions: sp.csr_array, playable: Bools) -> float:
    """The `discount`; but a little below 1 if too few steps, or an endless env, leave an estimate that may not end."""
    is_end = np.asarray(~playable.any(axis=1))
    if discount == 1 and endless_states(transitions, playable, is_end).any():
        return 1 - 1e-6
    return discount
