"""The Newton step of the descent, at the cost of one linear system with an unknown for each state and agent.

A step `dx` in the policy moves the values, and through them the gains. To first order,

    dr = D dx + G dV  for the regrets,      0 = (I - discount P) dV - sum over a of dx(s, a) * advantage(s, a).

The step makes least

    g . dx + y . dr + (dx' C dx + dr' W dr) / 2,      with each state's dx summing to 0,

where `C` and `W` are diagonal. Write a state's two kinds of row as one, `E dx + F dV`, and give the Bellman rows an
all but infinite weight. Each state's `dx` then follows from `dV` by a small system,

    (C + E' W E) dx = -g - E' y - E' W F dV,      so that  dx = alone + X dV.

What is left is a problem of least squares in `dV`, with the rows `Z = [W^1/2 (E X + F), C^1/2 X]`. A state's rows
involve only its neighbours' `dV`, and those only through `F dV`. So `Z = M W^1/2 F` for a matrix `M` that does not grow
with the number of neighbours.

`x` are the chances of the policy's `Product`, which for a mediator are the policy itself. Each factor's `dx` sums to 0.
"""

from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model
from dbce_solver.runtime.heap import keep_freed_memory
from dbce_solver.search.numerics.assembly import Assembly, Factors, check_entries, dense_factors

BELLMAN_WEIGHT = 1e9
"""Enough to keep the error of the values below the last barrier, and not so much that rounding hides `C`."""


class Neighbourhoods:
    """Each state's transitions as a dense table over the `L` states it can lead to, itself included.

    Attributes:
        wide: whether `L` is taken to be all states. That is faster once it is a good share of them, because the states'
            parts of the system then add up in one matrix product.
        ahead: `(S, A, L)`, discounted.
        itself: `(S, L)`, one-hot.
        unknowns: `(S, N * L)`: where its neighbours' `dV` stand in the system.
    """

    def __init__(self, model: Model, wide: bool | None = None) -> None:
        keep_freed_memory()
        dynamics = model.dynamics
        n, actions, agents = model.rewards.shape
        rows = agents + model.deviations.n_rows
        check_entries(n * (actions + rows) * agents * actions)
        widest = int(np.diff(dynamics.transitions.indptr).max())  # at most `L`, and known without sorting the links
        check_entries(n * widest * agents * (actions + rows))

        pairs, origins, targets = dynamics.links
        states = np.arange(n)
        links, link = np.unique(np.append(origins * n + targets, states * (n + 1)), return_inverse=True)
        origin, target = np.divmod(links, n)
        slot = np.arange(len(links)) - np.searchsorted(origin, origin)
        width = int(slot.max()) + 1

        self.size = n * agents
        self._own_work = 9e-4 + n * actions * (actions + rows) * (2e-8 + 1e-10 * actions)
        self._narrow_work = n * agents * width * (7e-9 * (actions + rows) + 3e-9 * agents * width)
        self._wide_work = n * (actions + rows) * self.size * (9e-9 + 6e-11 * self.size)
        if wide is None:
            wide = self._wide_work < self._narrow_work + 1e-8 * n * (agents * width) ** 2
        self.wide = wide
        if wide:
            slot, width = target, n
            neighbours = np.tile(states, (n, 1))
        else:
            check_entries(n * (agents * width) ** 2)  # the blocks of the `assembly`
            neighbours = np.repeat(states[:, None], width, axis=1)
            neighbours[origin, slot] = target
        check_entries(n * width * agents * (actions + rows))

        self.ahead = np.zeros((n, actions, width))
        self.ahead[origins, pairs % actions, slot[link[: len(pairs)]]] = dynamics.discount * dynamics.transitions.data
        self.itself = np.zeros((n, width))
        self.itself[states, slot[link[len(pairs) :]]] = 1.0
        self.unknowns = (neighbours[:, None, :] + n * np.arange(agents)[:, None]).reshape(n, -1)

    @cached_property
    def work(self) -> float:
        """The cost of one Newton step, in the clock's units."""
        if self.wide:
            return float(self._own_work + self._wide_work + 3e-11 * self.size**3)
        return float(self._own_work + self._narrow_work + self._assembly.work)

    @property
    def is_sparse(self) -> bool:
        """Whether the system has sparse factors, as it does if a large game's moves only lead to states nearby."""
        return not self.wide and not self._assembly.is_dense

    def factors(self, left: Floats, right: Floats) -> Factors:
        """Of the sum over the states of `left' right`, which is symmetric. Both are `(S, rows, N * L)`."""
        if self.wide:
            return dense_factors((left.reshape(-1, self.size).T @ right.reshape(-1, self.size)).T)
        return self._assembly.factor(_t(left) @ right)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.unknowns[:, :, None], self.unknowns[:, None, :], self.size)


class Newton:
    """The factorised system at one policy, for the diagonals `curvature` `(S, M)` and `weights` `(S, K)`.

    An infinite curvature keeps a probability as it is.
    """

    def __init__(self, around: Neighbourhoods, estimate: Estimate, curvature: Floats, weights: Floats) -> None:
        deviations, policy, product = estimate.deviations, estimate.policy, estimate.deviations.product
        row, _, told, played = deviations.entries
        states, actions, agents = estimate.q.shape
        regrets = deviations.n_rows
        rows = regrets + agents
        self._around = around
        self._roots = np.sqrt(np.hstack([weights, np.full((states, agents), BELLMAN_WEIGHT)]))[:, :, None]

        by_policy = np.zeros((states, rows, actions))
        by_policy[:, row, told] = estimate.gains
        by_policy[:, regrets:] = -_t(estimate.advantages)
        by_chances = _t(product.slopes(_t(by_policy), product.chances(policy)))
        self._by_policy = self._roots * by_chances  # W^1/2 E

        moved = policy[:, told] * deviations.possible
        places = (rows * np.arange(states)[:, None] + row) * actions + played  # several swaps may lead to one
        by_q = np.bincount(places.ravel(), moved.ravel(), by_policy.size).astype(float).reshape(by_policy.shape)
        by_q[:, row, told] -= moved
        by_q[:, regrets:] = -policy[:, None]
        by_own_values = by_q @ around.ahead
        by_own_values[:, regrets:] += around.itself[:, None]
        owner = np.hstack([deviations.row_agents, np.broadcast_to(np.arange(agents), (states, agents))])
        by_values = np.zeros((states, rows, agents, by_own_values.shape[2]))
        by_values[np.arange(states)[:, None], np.arange(rows), owner] = self._roots * by_own_values
        self._by_values = by_values.reshape(states, rows, -1)  # W^1/2 F

        # Multiplying the heavy rows by an inverse would lose all digits, so they are solved for beside it.
        width = curvature.shape[1]
        right = np.concatenate([np.broadcast_to(np.eye(width), (states, width, width)), _t(self._by_policy)], 2)
        solved = -_solved_on_simplices(_t(self._by_policy) @ self._by_policy, curvature, right, product.membership)
        self._answer_to_g, self._answer_to_rows = solved[:, :, :width], solved[:, :, width:]
        self._factors = self._normal_factors(curvature)

    def solve(self, g: Floats, y: Floats) -> tuple[Floats, Floats]:
        """`dx` `(S, M, R)` and `dr` `(S, K, R)`, for `R` pairs of slopes `g` and `y` of those shapes."""
        around, regrets = self._around, y.shape[1]
        roots, by_policy = self._roots[:, :regrets], self._by_policy[:, :regrets]
        scaled_y = y / roots
        alone = self._answer_to_g @ g + self._answer_to_rows[:, :, :regrets] @ scaled_y

        # `X` makes the quadratic part least for any `dV`, so `alone` adds nothing to the slope by `dV`.
        by_rows = _t(self._answer_to_rows) @ (g + _t(by_policy) @ scaled_y)
        by_rows[:, :regrets] += scaled_y
        parts = (_t(self._by_values) @ by_rows).transpose(2, 0, 1)
        totals = np.array([np.bincount(around.unknowns.ravel(), part.ravel(), around.size) for part in parts], float)

        shifts = self._by_values @ -self._factors.solve(totals.T)[around.unknowns]  # W^1/2 F dV
        dx = alone + self._answer_to_rows @ shifts
        return dx, (by_policy @ dx + shifts[:, :regrets]) / roots

    def _normal_factors(self, curvature: Floats) -> Factors:
        """Of `Z' Z`, with the products in whichever order keeps the tables smaller."""
        _, rows, unknowns = self._by_values.shape
        curvature_roots = np.sqrt(np.where(np.isfinite(curvature), curvature, 0.0))
        diagonals = curvature_roots[:, None] * np.eye(curvature.shape[1])
        stacked = np.concatenate([self._by_policy, diagonals], axis=1)  # [W^1/2 E, C^1/2]

        def times_m(shifts: Floats) -> Floats:
            product = stacked @ (self._answer_to_rows @ shifts)
            product[:, :rows] += shifts
            return np.asarray(product)

        if rows < unknowns:
            m = times_m(np.eye(rows))
            return self._around.factors(self._by_values, _t(m) @ m @ self._by_values)
        z = times_m(self._by_values)
        return self._around.factors(z, z)


def _solved_on_simplices(blocks: Floats, diagonal: Floats, right: Floats, membership: Floats) -> Floats:
    """Solve each block plus its `diagonal`, for steps that sum to 0 in each factor and are 0 where that is infinite."""
    states, width = diagonal.shape
    size, is_movable = sum(membership.shape), np.isfinite(diagonal)
    bordered = np.zeros((states, size, size))
    bordered[:, :width, :width] = blocks * (is_movable[:, None] & is_movable[:, :, None])
    bordered[:, np.arange(width), np.arange(width)] += np.where(is_movable, diagonal, 1)
    bordered[:, :width, width:] = is_movable[:, :, None] * membership
    bordered[:, width:, :width] = _t(bordered[:, :width, width:])
    padded = np.zeros((states, size, right.shape[2]))
    padded[:, :width] = right * is_movable[:, :, None]
    return np.asarray(np.linalg.solve(bordered, padded)[:, :width])


def _t(blocks: Floats) -> Floats:
    return blocks.transpose(0, 2, 1)
