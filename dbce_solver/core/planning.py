"""What one decision maker can make of a game, and the actions that this rules out of every equilibrium."""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.clock import time_left
from dbce_solver.core.dynamics import LONGEST_PLAY, Chain, Dynamics, pure_policy
from dbce_solver.core.endings import soonest_over
from dbce_solver.core.model import ROUNDING, Model

RUINOUS = 3.0
"""How far, in ranges of the ordinary rewards, an action must fall short whatever anyone does, to be left out."""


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


def without_ruinous(model: Model) -> Bools:
    """The joint actions `(S, A)` that are left when those are struck out that no equilibrium can afford.

    In an equilibrium each agent gets at most its best case, and at least what it can secure alone. The model's seats
    must be its agents. Nothing is struck out if play can be so long that rounding may hide the best case.
    """
    dynamics, deviations, scaled = model.dynamics, model.deviations, model.rescaled()
    usable = dynamics.allowed.copy()
    if np.ptp(scaled.rewards) <= RUINOUS or dynamics.mass >= LONGEST_PLAY:
        return usable
    while True:
        before = np.count_nonzero(usable)
        for agent in np.flatnonzero(deviations.movers.any(axis=0)).tolist():
            rewards, own = scaled.rewards[:, :, agent], deviations.grid(usable, agent)
            hopes = deviations.grid(optimum(dynamics, rewards, usable).q, agent).max(axis=(1, 3))
            secure = _secure(model, rewards, usable, agent, hopes)
            own &= (hopes >= secure - RUINOUS - 1e-9 * np.abs(secure))[:, None, :, None]
        if np.count_nonzero(usable) == before:
            return usable


def _secure(model: Model, rewards: Floats, usable: Bools, agent: int, worth: Floats) -> Floats:
    """`(S, 1)`: a value that the agent gets whatever the others do, by a few rounds of playing safer."""
    dynamics, grid = model.dynamics, model.deviations.grid
    for _ in range(3):
        playing = grid(usable, agent) & (np.arange(worth.shape[1]) == worth.argmax(axis=1)[:, None])[:, None, :, None]
        values = -optimum(dynamics, -rewards, playing.reshape(usable.shape)).q.max(axis=1)
        worth = grid(np.where(usable, rewards + dynamics.ahead(values), np.inf), agent).min(axis=(1, 3))
        worth[np.isinf(worth)] = -np.inf
    return np.asarray(worth.max(axis=1, keepdims=True))
