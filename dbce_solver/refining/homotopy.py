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

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import Clock
from dbce_solver.core.dynamics import Chain
from dbce_solver.core.model import Model
from dbce_solver.refining.assembly import Assembly, check_entries

ACCURACY = 1e-3
"""How close to the path a step must end, as a share of its length."""

ALIGNMENT = 0.8
"""The least cosine between one step's direction and the next. A sharper turn may be a jump to another curve."""

GROWTH = (2.0, 1.6, 1.3, 1.0, 0.7)
"""What the step length is multiplied by, after a step that took one, two, ... Newton iterations."""


class Directions(NamedTuple):
    """From a point: back to the path at this temperature, and along it to a log temperature lower by 1."""

    back: Floats
    along: Floats
    orientation: float  # the sign of the Jacobian's determinant, which flips where the temperature turns


class Homotopy:
    """A point is one vector: `u` `(S, M)`, then the log of the temperature, then `V` `(S, N)`."""

    def __init__(self, model: Model, clock: Clock) -> None:
        self._model, self._clock = model, clock
        d, counts = model.dynamics, model.deviations.counts
        n, m = len(counts), sum(counts)
        entries = (d.allowed.size * n + d.n_states * (m + n)) * (m + n) + d.transitions.nnz * n * n
        check_entries(entries)
        self.work = 1e-3 + 1e-8 * entries
        self._agent = np.repeat(np.arange(n), counts)  # (M,): whose each action is
        own = np.arange(d.n_actions)[:, None] // (d.n_actions // np.cumprod(counts)) % counts
        self._parts = own + np.cumsum(counts) - counts  # (A, N): each one's actions
        self._holds = 1.0 * (self._parts[:, self._agent] == np.arange(m))  # (A, M)
        self._owns = np.eye(n)[self._agent]  # (M, N)
        self._exists = d.allowed @ self._holds > 0  # (S, M)
        self._heat = self._exists.size  # where a point has its log temperature
        origin, target = (np.append(end, np.arange(d.n_states)) for end in d.links[1:])
        seats = model.deviations.seats[origin]
        rows, columns = (n * origin[:, None] + seats)[:, :, None], (n * target[:, None] + seats)[:, None]
        self.assembly = Assembly(rows, columns, d.n_states * n)
        self.work += self.assembly.work

    def follow(self, coldest: float, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the policy after each step from a random prior, until the temperature `coldest` or the path is lost."""
        dynamics, heat = self._model.dynamics, self._heat
        prior = self._normalised(self._exists * rng.uniform(0.1, 1, self._exists.shape))
        values = Chain(dynamics, self._joint(prior)).values(self._model.rewards)
        hot = 10 * (1 + np.ptp(values, axis=0).max())
        point = np.concatenate([(prior - hot).ravel(), [np.log(hot)], (values + hot * dynamics.mass).ravel()])
        for _ in range(8):
            start = self._directions(point, prior)
            point = point + start.back
        tangent, length = start.along / self._norm(start.along, point), 0.5
        while point[heat] > np.log(coldest) and length > 1e-9:
            guess, last = point + length * tangent, length
            for growth in GROWTH:  # noqa: B007
                back, along, orientation = self._directions(guess, prior)
                move = back - along * self._dot(tangent, back, point) / self._dot(tangent, along, point)
                guess, size = guess + move, self._norm(move, point)
                if not ACCURACY * length < size < 0.7 * last:
                    break
                last = size
            turned = along * start.orientation * orientation / self._norm(along, point)
            if size <= ACCURACY * length and self._dot(turned, tangent, point) > ALIGNMENT:
                point, tangent, length = guess, turned / self._norm(turned, guess), min(1.0, length * growth)
                yield self._joint(self._normalised(self._split(point, prior)[0]))
            else:
                length /= 2

    def _dot(self, a: Floats, b: Floats, point: Floats) -> float:
        """The inner product of arc length. `u` grows with a high temperature, and `V` follows from the rest."""
        heat = self._heat
        return float(a[:heat] @ b[:heat] / (1 + np.exp(point[heat])) ** 2 + a[heat] * b[heat])

    def _norm(self, a: Floats, point: Floats) -> float:
        return float(np.sqrt(self._dot(a, a, point)))

    def _normalised(self, p: Floats) -> Floats:
        return np.asarray(p / (p @ self._owns)[:, self._agent])

    def _joint(self, p: Floats) -> Floats:
        return np.asarray(p[:, self._parts].prod(axis=2))

    def _split(self, point: Floats, prior: Floats) -> tuple[Floats, Floats]:
        """`p` and `gap`, from their difference and their product."""
        u, product = point[: self._heat].reshape(prior.shape), np.exp(point[self._heat]) * prior
        large = (np.abs(u) + np.sqrt(u**2 + 4 * product)) / 2
        return np.where(u > 0, large, product / large), np.where(u > 0, product / large, large)

    def _directions(self, point: Floats, prior: Floats) -> Directions:
        self._clock.charge(self.work)
        dynamics, agent, owns, exists = self._model.dynamics, self._agent, self._owns, self._exists
        (states, m), n = prior.shape, owns.shape[1]
        p, gap = self._split(point, prior)
        values = point[self._heat + 1 :].reshape(states, n)
        deviations = self._model.deviations
        q = deviations.seated(self._model.rewards + dynamics.ahead(values) - values[:, None])[:, :, agent]
        share = self._normalised(p)
        others = self._joint(share)[:, :, None] * self._holds / np.where(exists, share, 1)[:, None]  # (S, A, M)
        worth = (others * q).sum(axis=1)
        by_log_p = (others * (q - worth[:, None])).transpose(0, 2, 1) @ self._holds  # (S, M, M)

        # With t the log temperature, d(log p) = (du + gap dt) / spread and d(log gap) = (p dt - du) / spread.
        spread = p + gap
        blocks = np.zeros((states, m + n, m + n))
        blocks[:, :m, :m] = (by_log_p - gap[:, :, None] * np.eye(m)) / spread[:, None]
        blocks[:, :m, m:] = -owns * exists[:, :, None]
        blocks[:, m:, :m] = owns.T * (p / spread)[:, None]
        misses = np.hstack([(worth + gap) * exists, p @ owns - 1])
        by_t = np.hstack([np.einsum("smk,sk->sm", by_log_p, gap / spread) + p * gap / spread, p * gap / spread @ owns])
        inverse = np.linalg.inv(blocks)
        alone = inverse @ np.stack([-misses, by_t], axis=2)  # each state's steps, if the future stood still

        pull = ((inverse[:, None, m:, :m] * others[:, :, None]) @ owns).reshape(-1, n, n)[dynamics.links[0]]
        pull *= (dynamics.discount * dynamics.transitions.data)[:, None, None]
        factors = self.assembly.factor(np.concatenate([pull, np.tile(np.eye(n), (states, 1, 1))]))
        d_values = factors.solve(deviations.by_agent(alone[:, m:].swapaxes(1, 2)).swapaxes(1, 2).reshape(-1, 2))
        ahead = dynamics.ahead(d_values.reshape(states, 2 * n)).reshape(states, -1, n, 2)
        ahead = deviations.seated(ahead.swapaxes(2, 3)).swapaxes(2, 3)
        d_u = alone[:, :m] - inverse[:, :m, :m] @ np.einsum("sam,samk->smk", others, ahead[:, :, agent])
        back, along = np.concatenate([d_u.reshape(-1, 2), [[0.0, -1.0]], d_values]).T
        return Directions(back, along, factors.sign() * np.linalg.slogdet(blocks)[0].prod())
