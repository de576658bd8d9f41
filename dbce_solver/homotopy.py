"""An equilibrium of any game, by following a smoothed one as the smoothing goes to zero.

Each agent plays each action `m` independently, with a probability `p`, and that action is worth `gap` less than
the agent's value `V`. The path is the set of solutions of

    Q(s, m) + gap(s, m) = V(s),      sum over an agent's m of p(s, m) = 1,      p * gap = temperature * prior,

where `Q(s, m)` averages over the other agents and uses `V` for the future. At a high temperature the only solution
is close to the prior. For almost every prior it lies on a smooth curve that reaches temperature 0, although the
temperature may have to rise on the way, so the curve is followed by arc length. No regret on it exceeds the
temperature, and a Nash equilibrium is a correlated one.

One variable `u = p - gap` holds both `p` and `gap`, keeps them positive, and stays bounded. Newton's method
eliminates each state's `u` by a small dense solve, which leaves one sparse system in `V`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dbce_envs.checks import Floats, Ints
from dbce_solver.dynamics import Chain
from dbce_solver.estimate import Model
import os

ACC = float(os.environ.get("ACC", 1e-3))
COS = float(os.environ.get("COS", 0.8))
TW = float(os.environ.get("TW", 1))
count = [0]


class Newton(NamedTuple):
    """Two directions from a point: back to the path at this temperature, and along it, one unit colder."""

    back: Floats
    along: Floats
    orientation: float  # the sign of the Jacobian's determinant, which flips where the path turns back
    miss: float


class Path:
    """A point is one vector: `u` `(S, M)`, then the log of the temperature, then `V` `(S, N)`."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._model = model
        counts, joint = model.deviations.action_counts, model.deviations.joint_actions
        self._agent = np.repeat(np.arange(len(counts)), counts)  # (M,): whose each action is
        self._parts = joint + np.cumsum(counts) - counts  # (A, N): the actions in each joint action
        self._holds = 1.0 * (self._parts[:, self._agent] == np.arange(len(self._agent)))  # (A, M)
        self._owns = np.eye(len(counts))[self._agent]  # (M, N)
        self._exists = model.dynamics.allowed @ self._holds > 0  # (S, M)
        self._prior = self._normalised(self._exists * rng.uniform(0.1, 1, self._exists.shape))
        self._cut = self._prior.size + 1  # V follows from the rest, so it has no part in arc length

    def follow(self, coldest: float) -> Iterator[Floats]:
        """Yield the policy after each step. Ends at the temperature `coldest`, or early if the path is lost."""
        values = Chain(self._model.dynamics, self._joint(self._prior)).values(self._model.rewards)
        hot = 10 * (1 + np.ptp(values, axis=0).max())
        point = np.concatenate(
            [(self._prior - hot).ravel(), [np.log(hot)], (values + hot * self._model.dynamics.mass).ravel()]
        )
        tangent = np.zeros(len(point))
        tangent[self._cut - 1] = -1.0
        for _ in range(20):
            newton = self._newton(point)
            point = point + newton.back
            if newton.miss < 1e-9:
                break
        first, length = newton.orientation, 0.5
        tangent = newton.along / self._norm(newton.along, point)
        while point[self._cut - 1] > np.log(coldest) and length > 1e-9:
            guess, last = point + length * tangent, np.inf
            for iteration in range(5):
                newton = self._newton(guess)
                shift = self._dot(tangent, newton.back, point) / self._dot(tangent, newton.along, point)
                move = newton.back - shift * newton.along
                guess, size = guess + move, self._norm(move, point)
                if not ACC * length < size < 0.7 * min(last, length):
                    break
                last = size
            turned = newton.along * (first * newton.orientation / self._norm(newton.along, guess))
            if size <= ACC * length and self._dot(turned, tangent, guess) > COS:
                point, tangent, length = guess, turned, min(1.0, length * (2.0, 1.6, 1.3, 1.0, 0.7)[iteration])
                self.t = point[self._cut - 1]
                yield self._joint(self._normalised(self._split(point)[0]))
            else:
                length /= 2

    def _dot(self, a: Floats, b: Floats, point: Floats) -> float:
        n = self._cut - 1
        return float(a[:n] @ b[:n] / (1 + np.exp(point[n])) ** 2 + TW * a[n] * b[n])

    def _norm(self, a: Floats, point: Floats) -> float:
        return float(np.sqrt(self._dot(a, a, point)))

    def _normalised(self, p: Floats) -> Floats:
        return np.asarray(p / (p @ self._owns)[:, self._agent])

    def _joint(self, p: Floats) -> Floats:
        return np.asarray(p[:, self._parts].prod(axis=2))

    def _split(self, point: Floats) -> tuple[Floats, Floats]:
        """`p` and `gap`, from their difference and their product."""
        u, product = point[: self._cut - 1].reshape(self._prior.shape), np.exp(point[self._cut - 1]) * self._prior
        large = (np.abs(u) + np.sqrt(u**2 + 4 * product)) / 2
        small = product / large
        return np.where(u > 0, large, small), np.where(u > 0, small, large)

    def _newton(self, point: Floats) -> Newton:
        count[0] += 1
        dynamics, agent, owns, exists = self._model.dynamics, self._agent, self._owns, self._exists
        (states, m), n = self._prior.shape, owns.shape[1]
        p, gap = self._split(point)
        values = point[self._cut :].reshape(states, n)
        q = self._model.rewards + dynamics.ahead(values) - values[:, None]
        share = self._normalised(p)
        others = self._joint(share)[:, :, None] * self._holds / np.where(exists, share, 1)[:, None]  # (S, A, M)
        worth = (others * q[:, :, agent]).sum(axis=1)
        by_log_p = (others * (q[:, :, agent] - worth[:, None])).transpose(0, 2, 1) @ self._holds  # (S, M, M)

        spread = p + gap  # d log p = (du + gap * d log temperature) / spread, and d gap = gap * (p * dlt - du) / spread
        blocks = np.zeros((states, m + n, m + n))
        blocks[:, :m, :m] = (by_log_p - gap[:, :, None] * np.eye(m)) / spread[:, None]
        blocks[:, :m, m:] = -owns * exists[:, :, None]
        blocks[:, m:, :m] = owns.T * (p / spread)[:, None]
        misses = np.concatenate([(worth + gap) * exists, p @ owns - 1], axis=1)
        both = p * gap / spread
        by_heat = np.concatenate([np.einsum("smk,sk->sm", by_log_p, gap / spread) + both, both @ owns], axis=1)
        inverse = np.linalg.inv(blocks)
        local = inverse @ np.stack([-misses, by_heat], axis=2)  # the steps, if other states' values stood still

        pull = (inverse[:, None, m:, :m] * others[:, :, None]) @ owns  # (S, A, N, N)
        entries = pull.reshape(-1, n, n)[dynamics.pair] * (dynamics.discount * dynamics.transitions.data)[:, None, None]
        rows, columns = np.broadcast_arrays(
            (n * dynamics.origin)[:, None, None] + np.arange(n)[:, None],
            (n * dynamics.target)[:, None, None] + np.arange(n),
        )
        size = states * n
        if size <= 1000:
            matrix = np.eye(size) + np.bincount((rows * size + columns).ravel(), entries.ravel(), size**2).reshape(
                size, size
            )
            from scipy.linalg import lu_factor, lu_solve

            lu, piv = lu_factor(matrix, check_finite=False)
            d_values = lu_solve((lu, piv), local[:, m:].reshape(size, 2), check_finite=False)
            sign = np.prod(np.sign(lu.diagonal())) * (-1) ** (piv != np.arange(size)).sum()
        else:
            matrix = sp.csc_array(
                (entries.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size)
            ) + sp.eye_array(size, format="csc")
            factors = splu(matrix)
            d_values = factors.solve(local[:, m:].reshape(size, 2))
            sign = np.prod(np.sign(factors.U.diagonal())) * _parity(factors.perm_r) * _parity(factors.perm_c)
        ahead = dynamics.ahead(d_values.reshape(states, 2 * n)).reshape(states, -1, n, 2)
        d_u = local[:, :m] - inverse[:, :m, :m] @ np.einsum("sam,samk->smk", others, ahead[:, :, agent])
        back, along = np.concatenate([d_u.reshape(-1, 2), [[0.0, -1.0]], d_values]).T
        return Newton(back, along, sign * np.prod(np.linalg.slogdet(blocks)[0]), float(np.abs(misses).max()))


def _parity(permutation: Ints) -> int:
    n = len(permutation)
    cycles, _ = connected_components(sp.csr_array((np.ones(n), permutation, np.arange(n + 1))))
    return -1 if (n - cycles) % 2 else 1
