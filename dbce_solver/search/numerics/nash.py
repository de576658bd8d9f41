"""The equations of a Nash equilibrium in a whole Markov game, in which `Q = rewards + discount * transitions * v`.

A step in one state's values then moves the worth of actions in others. Each state's own step follows from those
changes, which leaves one linear system in them for each start.
"""

import math

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.fixed_q.complementarity import Complementarity, Linear, states_work
from dbce_solver.problem.model import Model
from dbce_solver.search.numerics.assembly import MOST_ENTRIES


def step_work(model: Model, starts: int) -> float:
    """Of one step from so many starts. It is infinite if their dense tables would not fit."""
    states, actions, agents = model.rewards.shape
    width = sum(model.deviations.counts) + agents
    if states * max(actions * states, starts * agents * max(agents * states, actions * width)) > MOST_ENTRIES:
        return math.inf
    coupling = (states * agents) ** 2 * (2e-8 + 2e-10 * actions + 3e-11 * states * agents)
    return float(states_work(model.deviations.product, starts * states) + starts * coupling)


class MarkovComplementarity(Complementarity):
    """For so many `starts`. The transitions are held as a dense table."""

    def __init__(self, model: Model, starts: int) -> None:
        deviations, dynamics = model.deviations, model.dynamics.solvable
        rewards, exists = deviations.seated(model.rewards), np.hstack(deviations.exists)
        super().__init__(
            deviations.product,
            np.broadcast_to(rewards, (starts, *rewards.shape)),
            np.broadcast_to(exists, (starts, *exists.shape)),
        )
        self._model = model
        self._moves = dynamics.discount * dynamics.transitions.toarray().reshape(*dynamics.allowed.shape, -1)
        self._agent_of = np.eye(rewards.shape[2])[deviations.seats]  # (S, seat, agent), one-hot

    def _work(self, starts: int) -> float:
        return step_work(self._model, starts)

    def _q(self, starts: Ints, points: Floats) -> Floats:
        return np.asarray(self._payoffs[starts] + self._ahead(self._by_agent(points[..., self._width :])))

    def _values(self, chances: Floats) -> Floats:
        policies = self._product.odds(chances.reshape(-1, self._width)).reshape(*chances.shape[:2], 1, -1)
        paid = self._by_agent((policies @ self._payoffs)[:, :, 0])
        values = np.linalg.solve(np.eye(self._states) - (policies @ self._moves)[:, :, 0], paid)
        return np.asarray((self._agent_of @ values[..., None])[..., 0])

    def _step(self, linear: Linear) -> Floats:
        product, (states, actions, _), agents = self._product, self._moves.shape, len(self._product.sizes)
        # How each state's step answers a rise in each seat's Q of each joint action: (rows, M + N, seat, A).
        by_worth = linear.inverse[:, :, : self._width] * linear.by_gap[:, None]
        odds = np.stack([product.odds(linear.chances, seat) for seat in range(agents)], axis=1)
        by_q = by_worth[:, :, product.parts.T] * odds[:, None]
        alone = super()._step(linear)

        pull = by_q[:, self._width :].reshape(-1, states, agents * agents, actions) @ self._moves
        pull = pull.reshape(-1, states, agents, agents, states)
        pull = np.einsum("ski,bsklt,slj->bsitj", self._agent_of, pull, self._agent_of, optimize=True)
        system = np.eye(states * agents) - pull.reshape(len(pull), states * agents, -1)
        own = self._by_agent(alone[:, self._width :].reshape(-1, states, agents))
        changes = np.linalg.solve(system, own.reshape(len(own), -1, 1)).reshape(own.shape)
        rises = self._ahead(changes).reshape(-1, actions, agents)
        return np.asarray(alone + np.einsum("rmka,rak->rm", by_q, rises))

    def _by_agent(self, values: Floats) -> Floats:
        """`(B, S, N)`, from the same by seat."""
        return np.asarray((values[:, :, None] @ self._agent_of)[:, :, 0])

    def _ahead(self, values: Floats) -> Floats:
        """`(B, S, A, N)`, by seat: the discounted expectation of the agents' `values` at the next state."""
        ahead = self._moves.reshape(-1, self._states) @ values
        return np.asarray(ahead.reshape(len(values), *self._moves.shape[:2], -1) @ self._agent_of.swapaxes(1, 2))
