"""The Newton step of the descent, at the cost of one linear system with two unknowns for each state and agent.

A step `dx` in the policy moves the values, and through them the gains. To first order,

    (I - discount P) dV = sum over a of dx(s, a) * advantage(s, a),        dr = D dx + G dV,

for the regrets `r`. The step makes least

    g . dx + y . dr + (dx' C dx + dr' W dr) / 2,      with each state's dx summing to 0,

where `C` and `W` are diagonal. Given `dV` and its multipliers, each state's `dx` follows from a small dense solve,
so only those two are left to solve for. A state's rows involve only its own multipliers and its neighbours' `dV`.
"""

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.model import Model
from dbce_solver.refining.assembly import Assembly, check_entries


class Neighbourhoods:
    """Each state's transitions as a dense table over the `L` states it can lead to, itself included.

    Attributes:
        ahead: `(S, A, L)`, discounted.
        itself: `(S, L)`, one-hot.
        unknowns: `(S, N * L + N)`: where its neighbours' `dV`, and then its own multipliers, stand in the system.
        work: the cost of one Newton step, in the clock's units.
    """

    def __init__(self, model: Model) -> None:
        d, agents, rows = model.dynamics, model.rewards.shape[2], sum(n * (n - 1) for n in model.deviations.counts)
        check_entries(d.n_states * d.n_actions * (d.n_actions + rows))
        pairs, origins, targets = d.links
        states = np.arange(d.n_states)
        links, link = np.unique(
            np.append(origins * d.n_states + targets, states * (d.n_states + 1)), return_inverse=True
        )
        origin, target = np.divmod(links, d.n_states)
        slot = np.arange(len(links)) - np.searchsorted(origin, origin)
        width = int(slot.max()) + 1
        local = d.n_actions + agents * (width + 1)
        check_entries(d.n_states * local * (local + rows))

        neighbours = np.repeat(states[:, None], width, axis=1)
        neighbours[origin, slot] = target
        self.ahead = np.zeros((d.n_states, d.n_actions, width))
        self.ahead[origins, pairs % d.n_actions, slot[link[: len(pairs)]]] = d.discount * d.transitions.data
        self.itself = np.zeros((d.n_states, width))
        self.itself[states, slot[link[len(pairs) :]]] = 1.0
        values = (agents * neighbours[:, None, :] + np.arange(agents)[:, None]).reshape(d.n_states, -1)
        self.size = 2 * d.n_states * agents
        self.unknowns = np.hstack([values, np.arange(self.size // 2, self.size).reshape(d.n_states, agents)])
        self.assembly = Assembly(self.unknowns[:, :, None], self.unknowns[:, None, :], self.size)
        self.work = 2.2e-3 + 2e-8 * d.n_states * local * (local + rows) + self.assembly.work


class Newton:
    """The factorised system at one policy, for the diagonals `curvature` `(S, A)` and `weights` `(S, K)`.

    An infinite curvature keeps a probability as it is.
    """

    def __init__(self, around: Neighbourhoods, estimate: Estimate, curvature: Floats, weights: Floats) -> None:
        deviations, allowed, policy = estimate.deviations, np.isfinite(curvature), estimate.policy
        (states, actions, agents), rows = estimate.q.shape, len(deviations.entries.row_seat)
        row_seat, _, row, told, played = deviations.entries
        self._around = around

        self._d = np.zeros((states, rows, actions))
        self._d[:, row, told] = estimate.gains
        moved, shift = policy[:, told] * deviations.possible, np.zeros(self._d.shape)
        shift[:, row, played], shift[:, row, told] = moved, -moved
        whose = np.eye(agents)[deviations.seats[:, row_seat], :, None]
        self._g = (whose * (shift @ around.ahead)[:, :, None]).reshape(states, rows, agents * around.ahead.shape[2])

        weighted = self._d.transpose(0, 2, 1) * weights[:, None]
        block, free = np.zeros((states, actions + 1, actions + 1)), allowed[:, None] & allowed[:, :, None]
        block[:, :-1, :-1] = weighted @ self._d * free + np.where(allowed, curvature, 1)[:, :, None] * np.eye(actions)
        block[:, -1, :-1] = block[:, :-1, -1] = allowed
        self._inverse = np.linalg.inv(block)[:, :-1, :-1] * free
        self._coupling = np.concatenate([weighted @ self._g, -estimate.advantages], axis=2)
        self._response = self._inverse @ self._coupling

        bellman = around.itself - np.einsum("sa,sal->sl", policy, around.ahead)
        bellman = (np.eye(agents)[:, :, None] * bellman[:, None, None]).reshape(states, agents, -1)
        local = -self._coupling.transpose(0, 2, 1) @ self._response
        local[:, :-agents, :-agents] += (self._g.transpose(0, 2, 1) * weights[:, None]) @ self._g
        local[:, -agents:, :-agents] += bellman
        local[:, :-agents, -agents:] += bellman.transpose(0, 2, 1)
        self._factors = around.assembly.factor(local)

    def solve(self, g: Floats, y: Floats) -> tuple[Floats, Floats]:
        """`dx` `(S, A, R)` and `dr` `(S, K, R)`, for `R` pairs of slopes `g` and `y` of those shapes."""
        unknowns, n = self._around.unknowns, self._g.shape[2]
        alone = self._inverse @ (g + self._d.transpose(0, 2, 1) @ y)
        local = self._coupling.transpose(0, 2, 1) @ alone
        local[:, :n] -= self._g.transpose(0, 2, 1) @ y
        right = [np.bincount(unknowns.ravel(), part.ravel(), self._around.size) for part in local.transpose(2, 0, 1)]
        found = self._factors.solve(np.array(right, float).T)[unknowns]
        dx = -alone - self._response @ found
        return dx, self._d @ dx + self._g @ found[:, :n]
