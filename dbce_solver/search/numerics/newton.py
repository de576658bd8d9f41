"""The Newton step of the descent, at the cost of one linear system with an unknown for each state and agent.

A step `dx` in the policy moves the values, and through them the gains. To first order,

    dr = D dx + G dV  for the regrets,      0 = (I - discount P) dV - sum over a of dx(s, a) * advantage(s, a).

The step makes least

    g . dx + y . dr + (dx' C dx + dr' W dr) / 2,      with each state's dx summing to 0,

where `C` and `W` are diagonal. Write a state's two kinds of row as one, `E dx + F dV`, and give the Bellman rows an
all but infinite weight. The rows' multipliers `p` then follow from `dV` by a small system in each state,

    (1 / W + E C^-1 E') p = F dV + y / W - E C^-1 g,

and `dV` is what makes the sum of `F' p` zero. With `L L'` the matrix on the left, that is a problem of least squares
in the rows `Z = L^-1 F`. A state's rows involve only its neighbours' `dV`.
"""

from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.model import Model
from dbce_solver.search.numerics.assembly import Assembly, Factors, check_entries, dense_factors

BELLMAN_WEIGHT = 1e11

ROUNDING = 1e-13
"""A state's system is singular to rounding if more rows bind than it has actions. This share of the diagonal is added."""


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
        dynamics = model.dynamics
        n, actions, agents = model.rewards.shape
        rows = agents + sum(count * (count - 1) for count in model.deviations.counts)
        check_entries(n * (actions + rows) * agents * rows)
        widest = int(np.diff(dynamics.transitions.indptr).max())  # at most `L`, and known without sorting the links
        check_entries(n * widest * (actions + agents * rows))

        pairs, origins, targets = dynamics.links
        states = np.arange(n)
        links, link = np.unique(np.append(origins * n + targets, states * (n + 1)), return_inverse=True)
        origin, target = np.divmod(links, n)
        slot = np.arange(len(links)) - np.searchsorted(origin, origin)
        width = int(slot.max()) + 1

        self.size = n * agents
        self._own_work = 1.2e-3 + n * rows * (actions + rows) * (2e-8 + 1.5e-10 * rows)
        self._narrow_work = n * agents * width * (1e-8 * rows + 3e-9 * agents * width)
        self._wide_work = n * rows * self.size * (1e-8 + 3e-11 * self.size)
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
        check_entries(n * width * (actions + agents * rows))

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

    def normal_factors(self, rows: Floats) -> Factors:
        """Of `Z' Z`, for the `rows` `(S, R, N * L)` of `Z`."""
        if self.wide:
            flat = rows.reshape(-1, self.size)
            return dense_factors((flat.T @ flat).T)
        return self._assembly.factor(_t(rows) @ rows)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.unknowns[:, :, None], self.unknowns[:, None, :], self.size)


class Newton:
    """The factorised system at one policy, for the diagonals `curvature` `(S, A)` and `weights` `(S, K)`.

    An infinite curvature keeps a probability as it is.
    """

    def __init__(self, around: Neighbourhoods, estimate: Estimate, curvature: Floats, weights: Floats) -> None:
        deviations, policy = estimate.deviations, estimate.policy
        row_seat, _, row, told, played = deviations.entries
        states, actions, agents = estimate.q.shape
        regrets = len(row_seat)
        rows = regrets + agents
        self._around = around
        self._give = 1 / curvature[:, :, None]
        self._softness = np.full((states, rows, 1), 1 / BELLMAN_WEIGHT)
        self._softness[:, :regrets, 0] = 1 / weights

        by_policy = np.zeros((states, actions, rows))
        by_policy[:, told, row] = estimate.gains
        by_policy[:, :, regrets:] = -estimate.advantages
        self._by_policy = self._centred(by_policy)  # E'

        by_q = np.zeros((states, rows, actions))
        moved = policy[:, told] * deviations.possible
        by_q[:, row, played] = moved
        by_q[:, row, told] = -moved
        by_q[:, regrets:] = -policy[:, None]
        by_values = by_q @ around.ahead  # F, with each row over its own agent's values alone
        by_values[:, regrets:] += around.itself[:, None]
        is_own = np.zeros((states, agents, rows))
        is_own[:, :, :regrets] = deviations.seats[:, None, row_seat] == np.arange(agents)[:, None]
        is_own[:, :, regrets:] = np.eye(agents)

        local = _t(self._by_policy) @ (self._give * self._by_policy)
        diagonal = np.arange(rows)
        local[:, diagonal, diagonal] = (1 + ROUNDING) * local[:, diagonal, diagonal] + self._softness[:, :, 0]
        self._whitening = np.linalg.inv(np.linalg.cholesky(local))  # L^-1
        by_agent = (self._whitening[:, :, None] * is_own[:, None]).reshape(states, -1, rows)
        self._rows = (by_agent @ by_values).reshape(states, rows, -1)  # Z
        self._factors = around.normal_factors(self._rows)

    def solve(self, g: Floats, y: Floats) -> tuple[Floats, Floats]:
        """`dx` `(S, A, R)` and `dr` `(S, K, R)`, for `R` pairs of slopes `g` and `y` of those shapes."""
        around, regrets, g = self._around, y.shape[1], self._centred(g)
        right = -_t(self._by_policy) @ (self._give * g)
        right[:, :regrets] += self._softness[:, :regrets] * y
        right = self._whitening @ right

        parts = (_t(self._rows) @ right).transpose(2, 0, 1)
        totals = np.array([np.bincount(around.unknowns.ravel(), part.ravel(), around.size) for part in parts], float)
        values = -self._factors.solve(totals.T)

        multipliers = _t(self._whitening) @ (self._rows @ values[around.unknowns] + right)
        dx = -self._give * (g + self._by_policy @ multipliers)
        return dx, self._softness[:, :regrets] * (multipliers[:, :regrets] - y)

    def _centred(self, slopes: Floats) -> Floats:
        """Slopes `(S, A, R)` by the policy, less the mean that keeps a step along them on the simplex."""
        return np.asarray(slopes - _t(self._give) @ slopes / self._give.sum(axis=1, keepdims=True))


def _t(blocks: Floats) -> Floats:
    return blocks.transpose(0, 2, 1)
