"""What one decision maker can make of a game, by policy iteration."""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, pure_policy
from dbce_solver.chains.endings import soonest_over
from dbce_solver.runtime.clock import time_left
from dbce_solver.tolerances import LONGEST_PLAY, ROUNDING


class Optimum(NamedTuple):
    """The `chain` of an optimal pure policy, its `q` `(S, A)`, and the values `(S, 1)` of its rewards' `sizes`."""

    chain: Chain
    q: Floats
    sizes: Floats


def optimum(dynamics: Dynamics, rewards: Floats, usable: Bools, unit: float = 1.0) -> Optimum:
    """Policy iteration on `rewards` `(S, A)`, whose ordinary size is the `unit`. Q is -inf where not `usable`."""
    offers, states = np.where(usable, rewards, -np.inf), np.arange(len(rewards))
    choices = soonest_over(dynamics, rewards, usable) if dynamics.may_last_too_long else offers.argmax(axis=1)
    seen = set()
    while True:
        time_left()
        paid = rewards[states, choices]
        chain = Chain(dynamics, pure_policy(choices, dynamics.n_actions))
        values, sizes = chain.solve(np.column_stack([paid, np.abs(paid)]), False).T
        q = dynamics.ahead(values)
        q += offers
        seen.add(hash(choices.tobytes()))
        choices = _improved(dynamics, offers, choices, q, sizes + unit)
        if hash(choices.tobytes()) in seen:
            return Optimum(chain, q, sizes[:, None])


def _improved(dynamics: Dynamics, offers: Floats, choices: Ints, q: Floats, sizes: Floats) -> Ints:
    """The choices, changed for a gain beyond rounding, and again after each sweep of value iteration that shows one.

    News of a far reward travels one state at a time. A sweep carries it at a small part of the cost of a linear solve.
    """
    states = np.arange(len(choices))
    for _ in states:
        time_left()
        best = q.argmax(axis=1)
        values = q[states, best]
        gains = values > q[states, choices] + ROUNDING / 8 * np.maximum(sizes, np.abs(values))
        if not gains.any():
            break
        choices = np.where(gains, best, choices)
        q = dynamics.ahead(q[states, choices])
        q += offers
    return choices


def must_last_too_long(dynamics: Dynamics) -> bool:
    """Whether there is a state, within reach of the start, from which every policy plays for `LONGEST_PLAY`."""
    if not dynamics.may_last_too_long:
        return False
    shortest = -optimum(dynamics, np.full(dynamics.allowed.shape, -1.0), dynamics.allowed).q.max(axis=1)
    return bool(shortest[dynamics.reachable].max() >= LONGEST_PLAY)
