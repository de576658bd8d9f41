"""What one decision maker can make of a game, and the actions that this rules out of every equilibrium."""

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.core.clock import time_left
from dbce_solver.core.dynamics import Chain, Dynamics, pure_policy
from dbce_solver.core.model import ROUNDING, Model

RUINOUS = 3.0
"""How far, in ranges of the ordinary rewards, an action must fall short whatever anyone does, to be left out."""


def best_q(dynamics: Dynamics, rewards: Floats, usable: Bools) -> tuple[Floats, Floats]:
    """The optimal Q `(S, A)` of rescaled rewards, -inf where not `usable`, and the sum of their sizes `(S, 1)`."""
    offers, states = np.where(usable, rewards, -np.inf), np.arange(len(rewards))
    choices, seen = offers.argmax(axis=1), set()
    while True:
        time_left()
        paid = rewards[states, choices]
        chain = Chain(dynamics, pure_policy(choices, dynamics.n_actions))
        values, sizes = chain.solve(np.column_stack([paid, np.abs(paid)]), False).T
        q = dynamics.ahead(values)
        q += offers
        best = q.argmax(axis=1)
        seen.add(hash(choices.tobytes()))
        choices = np.where(q[states, best] > q[states, choices] + ROUNDING / 8 * (sizes + 1), best, choices)
        if hash(choices.tobytes()) in seen:
            return q, sizes[:, None]


def without_ruinous(model: Model) -> Bools:
    """The joint actions `(S, A)` that are left when those are struck out that no equilibrium can afford.

    In an equilibrium each agent gets at most its best case, and at least what it can secure alone. The model's seats
    must be its agents.
    """
    dynamics, deviations, scaled = model.dynamics, model.deviations, model.rescaled()
    usable = dynamics.allowed.copy()
    if np.ptp(scaled.rewards) <= RUINOUS:
        return usable
    while True:
        before = np.count_nonzero(usable)
        for agent in np.flatnonzero(deviations.movers.any(axis=0)).tolist():
            rewards, own = scaled.rewards[:, :, agent], deviations.grid(usable, agent)
            hopes = deviations.grid(best_q(dynamics, rewards, usable)[0], agent).max(axis=(1, 3))
            secure = _secure(model, rewards, usable, agent, hopes)
            own &= (hopes >= secure - RUINOUS - 1e-9 * np.abs(secure))[:, None, :, None]
        if np.count_nonzero(usable) == before:
            return usable


def _secure(model: Model, rewards: Floats, usable: Bools, agent: int, worth: Floats) -> Floats:
    """`(S, 1)`: a value that the agent gets whatever the others do, by a few rounds of playing safer."""
    dynamics, grid = model.dynamics, model.deviations.grid
    for _ in range(3):
        playing = grid(usable, agent) & (np.arange(worth.shape[1]) == worth.argmax(axis=1)[:, None])[:, None, :, None]
        values = -best_q(dynamics, -rewards, playing.reshape(usable.shape))[0].max(axis=1)
        worth = grid(np.where(usable, rewards + dynamics.ahead(values), np.inf), agent).min(axis=(1, 3))
        worth[np.isinf(worth)] = -np.inf
    return np.asarray(worth.max(axis=1, keepdims=True))
