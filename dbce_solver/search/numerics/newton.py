"""The Newton step of the descent, at the cost of one linear system with two unknowns for each state and agent.

A step `dx` in the policy moves the values, and through them the gains. To first order,

    (I - discount P) dV = sum over a of dx(s, a) * advantage(s, a),        dr = D dx + G dV,

for the regrets `r`. The step makes least

    g . dx + y . dr + (dx' C dx + dr' W dr) / 2,      with each state's dx summing to 0,

where `C` and `W` are diagonal. Given `dV` and its multipliers, each state's `dx` follows from a small dense solve,
so only those two are left to solve for. A state's rows involve only its own multipliers and its neighbours' `dV`.
"""

from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.model import Model
from dbce_solver.search.numerics.assembly import Assembly, check_entries, dense_factors


class Neighbourhoods:
    """Each state's transitions as a dense table over the `L` states it can lead to, itself included.

    Attributes:
        wide: whether `L` is taken to be all states. That is faster once it is a good share of them, because the states'
            parts of the system then add up in one matrix product.
        ahead: `(S, A, L)`, discounted.
        itself: `(S, L)`, one-hot.
        unknowns: `(S, N * L + N)`: where its neighbours' `dV`, and then its own multipliers, stand in the system.
    """

    def __init__(self, model: Model, wide: bool | None = None) -> None:
        d, agents, rows = model.dynamics, model.rewards.shape[2], sum(n * (n - 1) for n in model.deviations.counts)
        check_entries(d.n_states * (d.n_actions + rows) ** 2)
        widest = int(np.diff(d.transitions.indptr).max())  # at most `L`, and known without sorting the links
        check_entries(d.n_states * widest * (d.n_actions + agents * rows))
        (pairs, origins, targets), states, n = d.links, np.arange(d.n_states), d.n_states
        links, link = np.unique(np.append(origins * n + targets, states * (n + 1)), return_inverse=True)
        origin, target = np.divmod(links, n)
        slot = np.arange(len(links)) - np.searchsorted(origin, origin)
        self.size, width = 2 * n * agents, int(slot.max()) + 1
        self._narrow_work = 2e-8 * n * agents * (width + 1) * (agents * (width + 1) + rows / 2)
        self._wide_work = n * rows * n * agents * (2e-8 + 8e-11 * n * agents) + 1.5e-8 * self.size**2
        self._own_work = 1.5e-3 + n * (d.n_actions + rows) ** 2 * (6e-9 + 1.5e-10 * d.n_actions)
        self.wide = self._wide_work < self._narrow_work if wide is None else wide
        slot, width = (target, n) if self.wide else (slot, width)
        check_entries(n * width * (d.n_actions + agents * (rows + (4 if self.wide else width) * agents)))
        if not self.wide:
            check_entries(n * (agents * (width + 1)) ** 2)  # the blocks of the `assembly`

        neighbours = np.tile(states, (n, 1)) if self.wide else np.repeat(states[:, None], width, axis=1)
        neighbours[origin, slot] = target
        self.ahead = np.zeros((n, d.n_actions, width))
        self.ahead[origins, pairs % d.n_actions, slot[link[: len(pairs)]]] = d.discount * d.transitions.data
        self.itself = np.zeros((n, width))
        self.itself[states, slot[link[len(pairs) :]]] = 1.0
        values = (agents * neighbours[:, None, :] + np.arange(agents)[:, None]).reshape(n, -1)
        self.unknowns = np.hstack([values, np.arange(self.size // 2, self.size).reshape(n, agents)])

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.unknowns[:, :, None], self.unknowns[:, None, :], self.size)

    @cached_property
    def work(self) -> float:
        """The cost of one Newton step, in the clock's units."""
        if self.wide:
            return float(self._own_work + self._wide_work + 3e-11 * self.size**3)
        return float(self._own_work + self._narrow_work + self.assembly.work)


class Newton:
    """The factorised system at one policy, for the diagonals `curvature` `(S, A)` and `weights` `(S, K)`.

    An infinite curvature keeps a probability as it is.
    """

    def __init__(self, around: Neighbourhoods, estimate: Estimate, curvature: Floats, weights: Floats) -> None:
        deviations, movable, policy = estimate.deviations, np.isfinite(curvature), estimate.policy
        row_seat, _, row, told, played = deviations.entries
        (states, actions, agents), rows = estimate.q.shape, len(row_seat)
        self._around, self._advantages = around, estimate.advantages

        self._d = np.zeros((states, rows, actions))
        self._d[:, row, told] = estimate.gains
        moved, shift = policy[:, told] * deviations.possible, np.zeros(self._d.shape)
        shift[:, row, played], shift[:, row, told] = moved, -moved
        whose = np.eye(agents)[deviations.seats[:, row_seat], :, None]
        self._g = (whose * (shift @ around.ahead)[:, :, None]).reshape(states, rows, agents * around.ahead.shape[2])

        self._weighted = self._d * weights[:, :, None]
        block, free = np.zeros((states, actions + 1, actions + 1)), movable[:, None] & movable[:, :, None]
        block[:, :-1, :-1] = _t(self._weighted) @ self._d * free
        block[:, np.arange(actions), np.arange(actions)] += np.where(movable, curvature, 1)
        block[:, -1, :-1] = block[:, :-1, -1] = movable
        self._inverse = np.linalg.inv(block)[:, :-1, :-1] * free

        # A state's part of the system: its neighbours' values by themselves, by its multipliers, and those alone.
        response = self._weighted @ self._inverse
        stiffened = weights[:, :, None] * self._g - response @ _t(self._weighted) @ self._g
        bellman = around.itself - np.einsum("sa,sal->sl", policy, around.ahead)
        mixed = (np.eye(agents)[:, :, None] * bellman[:, None, None]).reshape(states, agents, -1)
        mixed += _t(response @ self._advantages) @ self._g
        own = -_t(self._advantages) @ self._inverse @ self._advantages
        if around.wide:
            values, half = around.unknowns[0, :-agents], around.size // 2
            matrix, order, flat = np.zeros((around.size,) * 2), np.argsort(values), (states * rows, half)
            matrix[:half, :half] = (self._g.reshape(flat).T @ stiffened.reshape(flat))[order][:, order]
            matrix[half:, :half] = mixed.reshape(half, half)[:, order]
            matrix[:half, half:] = matrix[half:, :half].T
            matrix[around.unknowns[:, -agents:, None], around.unknowns[:, None, -agents:]] = own
            self._factors = dense_factors(matrix)
        else:
            top = np.concatenate([_t(self._g) @ stiffened, _t(mixed)], axis=2)
            self._factors = around.assembly.factor(np.concatenate([top, np.concatenate([mixed, own], axis=2)], axis=1))

    def solve(self, g: Floats, y: Floats) -> tuple[Floats, Floats]:
        """`dx` `(S, A, R)` and `dr` `(S, K, R)`, for `R` pairs of slopes `g` and `y` of those shapes."""
        unknowns, n = self._around.unknowns, self._g.shape[2]
        alone = self._inverse @ (g + _t(self._d) @ y)
        local = np.concatenate([_t(self._g) @ (self._weighted @ alone - y), -_t(self._advantages) @ alone], axis=1)
        right = [np.bincount(unknowns.ravel(), part.ravel(), self._around.size) for part in local.transpose(2, 0, 1)]
        found = self._factors.solve(np.array(right, float).T)[unknowns]
        by_values = self._g @ found[:, :n]
        dx = -alone - self._inverse @ (_t(self._weighted) @ by_values - self._advantages @ found[:, n:])
        return dx, self._d @ dx + by_values


def _t(blocks: Floats) -> Floats:
    return blocks.transpose(0, 2, 1)
