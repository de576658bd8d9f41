"""Games in which one agent makes all the choices.

Such a game is an MDP. Its equilibria are the policies that play only the agent's optimal actions, in any mixture.
So with all other actions left out, the stage problem is the whole problem.
"""

from dataclasses import replace

import numpy as np

from dbce_envs.model.checks import Bools
from dbce_solver.core.model import ROUNDING, Model
from dbce_solver.core.planning import best_q

TIE = 2e-7
"""Actions tie if their worth differs by this share of the agent's rewards, as float32 rounding may make it."""


def optimal_actions(model: Model, agent: int, near_ties: bool) -> tuple[Bools, Model]:
    """The joint actions `(S, A)` that are optimal for the agent, and the model with any `near_ties` made exact."""
    dynamics, scaled = model.dynamics, model.rescaled()
    offset, scale = scaled.units.offset[agent], scaled.units.scale[agent]
    q, sizes = best_q(dynamics, scaled.rewards[:, :, agent], dynamics.allowed)
    gaps = q.max(axis=1, keepdims=True) - q
    is_optimal = gaps <= ROUNDING / 4 * (sizes + 1)
    if not near_ties:
        return is_optimal, model
    lost_digits = 4 * np.spacing(abs(offset)) / scale * min(dynamics.mass, 100)  # to a large shift of the rewards
    is_near = ~is_optimal & (gaps <= lost_digits + TIE * np.minimum(sizes / dynamics.mass, 1))
    if not is_near.any():
        return is_optimal, model
    shift = np.where(np.arange(model.rewards.shape[2]) == agent, offset, 0)
    rewards = model.rewards - shift
    rewards[is_near, agent] += scale * gaps[is_near]
    units = model.units._replace(offset=model.units.offset + shift)
    return is_optimal | is_near, replace(model, rewards=rewards, units=units)
