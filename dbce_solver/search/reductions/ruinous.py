"""Leaving out the actions that no equilibrium can afford."""

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.planning import optimum
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.search.reductions.chain import Reduced, Reduction, ruling_out
from dbce_solver.tolerances import LONGEST_PLAY, LP_TOLERANCE

RUINOUS = 3.0
"""How far, in ranges of the ordinary rewards, an action must fall short whatever anyone does, to be left out."""


class Ruinous(Reduction):
    """In an equilibrium each agent gets at most its best case, and at least what it can secure by disobeying."""

    def applies(self, problem: Problem) -> bool:
        """Not if play can be so long that rounding may hide the best case."""
        model = problem.model
        is_plain = model.kind.hears_advice and not model.deviations.is_reseated
        return is_plain and model.dynamics.mass < LONGEST_PLAY

    def reduce(self, problem: Problem) -> Reduced:
        return ruling_out(problem, without_ruinous(problem.model))


def without_ruinous(model: Model) -> Bools:
    """The joint actions `(S, A)` that are left when those are struck out that no equilibrium can afford."""
    dynamics, deviations, scaled = model.dynamics, model.deviations, model.rescaled()
    usable = dynamics.allowed.copy()
    if np.ptp(scaled.rewards) <= RUINOUS:
        return usable
    while True:
        before = np.count_nonzero(usable)
        for agent in np.flatnonzero(deviations.movers.any(axis=0)).tolist():
            rewards, own = scaled.rewards[:, :, agent], deviations.grid(usable, agent)
            hopes = deviations.grid(optimum(dynamics, rewards, usable).q, agent).max(axis=(1, 3))
            secure = _secure(model, rewards, usable, agent, hopes) - dynamics.mass * scaled.deviations.slack[0, agent]
            own &= (hopes >= secure - RUINOUS - LP_TOLERANCE * np.abs(secure))[:, None, :, None]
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
