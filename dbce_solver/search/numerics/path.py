"""An equilibrium of any game, by following a smoothed one as the smoothing goes to zero.

Each agent plays each of its actions `m` independently, with a probability `p`. The path is the set of solutions of

    advantage(s, m) + gap(s, m) = temperature,      where      gap = temperature * prior / p,

and the advantage is that of playing `m` once, against the others' probabilities and with `p` played afterwards. At a
high temperature the only solution is close to the prior. For almost every prior it lies on a smooth curve that reaches
temperature 0, although the temperature may have to rise on the way, so the curve is followed by arc length. No regret
on it exceeds the temperature, and a Nash equilibrium is a correlated one.

The curve is followed in the logarithms of `p` and of the temperature. It then looks the same at every scale, so a
penalty of a billion, and the chance of one in a billion that it calls for, only make it longer. Newton's method
eliminates each state's `log p` by a small dense solve, which leaves one sparse system in the changes of the values.
"""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Chain
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model
from dbce_solver.problem.product import Product
from dbce_solver.runtime.clock import Clock
from dbce_solver.search.numerics.assembly import Assembly, check_entries

ACCURACY = 1e-2
"""How close to the path a step must end, as a share of its length or of 1."""

ALIGNMENT = 0.8
"""The least cosine between one step's direction and the next. A sharper turn may be a jump to another curve."""

GROWTH = (2.0, 1.6, 1.3, 1.0, 0.7)
"""What the step length is multiplied by, after a step that took one, two, ... Newton iterations."""

SHORTEST_STEP, LONGEST_STEP = 1e-7, 3.0

COLDEST = 1e-30
"""The temperature at which the path ends. Rounding nearly always ends it sooner."""

PRIORS, MOST_GUESSES = 3, 400
"""How long a small game is tried."""

VANISHING = 0.25
"""An action whose probability falls faster than this power of the temperature is taken to end at 0."""


class Directions(NamedTuple):
    """From a point: back to the path at this temperature, and along it to a log temperature lower by 1."""

    back: Floats
    along: Floats
    orientation: float  # the sign of the Jacobian's determinant, which flips where the temperature turns


class Homotopy:
    """A point is one vector: `log p` `(S, M)`, then the log of the temperature. `M` counts all seats' actions."""

    def __init__(self, model: Model, clock: Clock) -> None:
        self._model, self._clock = model, clock
        d, counts = model.dynamics, model.deviations.counts
        n, m = len(counts), sum(counts)
        entries = (d.allowed.size * n + d.n_states * (m + n)) * (m + n) + d.transitions.nnz * n * n
        check_entries(entries)
        self._product = product = Product(counts)
        self._holds = 1.0 * (product.parts[:, product.factor] == np.arange(m))  # (A, M)
        self._exists = product.chances(d.allowed) > 0
        origin, target = (np.append(end, np.arange(d.n_states)) for end in d.links[1:])
        seats = model.deviations.seats[origin]
        rows, columns = (n * origin[:, None] + seats)[:, :, None], (n * target[:, None] + seats)[:, None]
        self._assembly = Assembly(rows, columns, d.n_states * n)
        self.work = 3e-4 + 1e-8 * entries + d.work + self._assembly.work

    def follow(self, rng: np.random.Generator) -> Iterator[Floats]:
        """From a random prior, yield a guess at the path's end after each step, until it ends or is lost."""
        prior = self._product.normalised(self._exists * rng.uniform(0.1, 1, self._exists.shape))
        point, start = self._start(prior)
        tangent, length = start.along / _size(start.along), 1.0
        while point[-1] > np.log(COLDEST) and length > SHORTEST_STEP:
            with np.errstate(all="ignore"):  # a step that overflows is one that diverges
                corrected = self._corrected(point + length * tangent, tangent, length, prior)
            if corrected is not None:
                there, directions, growth = corrected
                turned = directions.along * start.orientation * directions.orientation / _size(directions.along)
                if turned @ tangent > ALIGNMENT * np.linalg.norm(turned) * np.linalg.norm(tangent):
                    point, tangent, length = there, turned, min(LONGEST_STEP, length * growth)
                    yield from self._guesses(point, directions.along)
                    continue
            length /= 2

    def _start(self, prior: Floats) -> tuple[Floats, Directions]:
        """The point of the path at a temperature above any advantage that play near the prior can have."""
        q = Chain(self._model.dynamics, self._product.odds(prior)).q(self._model.rewards)
        hot = 100 * (1 + np.ptp(q, axis=(0, 1)).max())
        point = np.append(np.log(np.where(self._exists, prior, 1)), np.log(hot))
        for _ in range(3):
            directions = self._directions(point, prior)
            point = point + directions.back
        return point, directions

    def _corrected(
        self, guess: Floats, tangent: Floats, length: float, prior: Floats
    ) -> tuple[Floats, Directions, float] | None:
        """Newton's method, across the tangent. Gives the point, its directions and the growth, unless it diverges."""
        last = max(length, 0.1)
        for growth in GROWTH:
            try:
                directions = self._directions(guess, prior)
            except np.linalg.LinAlgError:
                return None
            back, along, _ = directions
            move = back - along * (tangent @ back) / (tangent @ along)
            guess, size = guess + move, _size(move)
            if size <= ACCURACY * min(length, 1.0):
                return guess, directions, growth
            if not size < 0.7 * last:
                return None
            last = size
        return None

    def _guesses(self, point: Floats, along: Floats) -> Iterator[Floats]:
        """The policy at a point, first without the actions that are on their way out, and then with them.

        A trace of such an action spoils an equilibrium where nothing else is at stake. But if it is ruinous for
        another agent, the trace may be what keeps that agent obedient.
        """
        p, powers = self._probabilities(point), -along[:-1].reshape(self._exists.shape)
        is_vanishing = (powers > VANISHING) & (p < 0.01 / p.shape[1])
        if is_vanishing.any():
            at_zero = p * np.clip(1 - powers, 0.5, 2)
            yield self._product.policy(np.where(is_vanishing, 0, at_zero))
        yield self._product.odds(p)

    def _probabilities(self, point: Floats) -> Floats:
        return self._product.normalised(self._exists * np.exp(point[:-1].reshape(self._exists.shape)))

    def _directions(self, point: Floats, prior: Floats) -> Directions:
        self._clock.charge(self.work)
        dynamics, deviations = self._model.dynamics, self._model.deviations
        seat, owns, exists = self._product.factor, self._product.membership, self._exists
        (states, m), n = prior.shape, owns.shape[1]
        p, temperature = self._probabilities(point), np.exp(point[-1])
        policy, divisor = self._product.odds(p), np.where(exists, p, 1)
        gap = np.where(exists, temperature * prior / divisor, 1)
        q = deviations.seated(_advantages(self._model, policy))[:, :, seat]
        others = policy[:, :, None] * self._holds / divisor[:, None]  # (S, A, M): the odds of the rest, given m
        advantage = (others * q).sum(axis=1)
        by_log_p = (others * (q - advantage[:, None])).transpose(0, 2, 1) @ self._holds  # (S, M, M)
        by_log_p *= seat[:, None] != seat

        # A state's unknowns are its changes of log p and of the values. The last rows keep each sum of p at 1.
        blocks = np.zeros((states, m + n, m + n))
        blocks[:, :m, :m] = by_log_p - gap[:, :, None] * np.eye(m)
        blocks[:, :m, m:] = -owns * exists[:, :, None]
        blocks[:, m:, :m] = owns.T * p[:, None]
        sizes = np.abs(blocks[:, :, :m]).max(axis=2)
        inverse = np.linalg.inv(blocks / sizes[:, :, None]) / sizes[:, None]
        by_log_temperature = (gap - temperature) * exists
        misses = advantage + by_log_temperature
        alone = inverse[:, :, :m] @ np.stack([-misses, by_log_temperature], axis=2)  # if the future stood still

        pull = ((inverse[:, None, m:, :m] * others[:, :, None]) @ owns).reshape(-1, n, n)[dynamics.links[0]]
        pull *= (dynamics.discount * dynamics.transitions.data)[:, None, None]
        factors = self._assembly.factor(np.concatenate([pull, np.tile(np.eye(n), (states, 1, 1))]))
        d_values = factors.solve(deviations.by_agent(alone[:, m:].swapaxes(1, 2)).swapaxes(1, 2).reshape(-1, 2))
        ahead = dynamics.ahead(d_values.reshape(states, 2 * n)).reshape(states, -1, n, 2)
        ahead = deviations.seated(ahead.swapaxes(2, 3)).swapaxes(2, 3)
        d_log_p = alone[:, :m] - inverse[:, :m, :m] @ np.einsum("sam,samk->smk", others, ahead[:, :, seat])
        back, along = np.vstack([d_log_p.reshape(-1, 2), [0.0, -1.0]]).T
        return Directions(back, along, factors.sign() * np.linalg.slogdet(blocks / sizes[:, :, None])[0].prod())


def _advantages(model: Model, policy: Floats) -> Floats:
    """`(S, A, N)`. Patient agents' values dwarf their rewards, so a second pass corrects what rounding did to them."""
    dynamics, advantages = model.dynamics, model.rewards
    evaluate = Chain(dynamics, policy).values
    pair, origin, target = dynamics.links
    for _ in range(2):
        values = evaluate(advantages)
        changes = dynamics.transitions.data[:, None] * (values[target] - values[origin])
        onward = np.stack([np.bincount(pair, own, policy.size) for own in changes.T], axis=1).reshape(advantages.shape)
        advantages = advantages + dynamics.discount * onward - dynamics.ending[:, None, None] * values[:, None]
    return advantages


def _size(move: Floats) -> float:
    return float(np.abs(move).max())


def equilibrium_by_homotopy(model: Model, tolerance: float, clock: Clock) -> Floats:
    """For a small game: the first equilibrium on the paths from a few priors, or else the guess of least regret."""
    homotopy, rng = Homotopy(model, clock), np.random.default_rng(0)
    best = Estimate.of(model, model.dynamics.uniform_policy())
    with np.errstate(all="ignore"):
        for guess in chain.from_iterable(islice(homotopy.follow(rng), MOST_GUESSES) for _ in range(PRIORS)):
            estimate = Estimate.of(model, guess)
            if estimate.is_equilibrium(tolerance):
                return guess
            best = min(best, estimate, key=lambda each: each.regret)
    return best.policy
