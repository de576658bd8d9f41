"""Nash equilibria as the roots of equations, sought from many starts side by side.

For the chances `p` and each seat's value `v`, an equilibrium has in each state

    phi(p(m), v - worth(m)) = 0  for each action m,      each seat's chances sum to 1,

where Fischer and Burmeister's `phi(a, b) = a + b - sqrt(a^2 + b^2 + 2 e)` is 0 just if both are positive and `a b = e`.
The *smoothing* `e` falls to 0. The steps are Levenberg and Marquardt's, which also converge where ties leave a whole
set of roots. Each is taken even if it misses by more than the last, since a descent gets stuck far more often.
"""

import math
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.product import Product
from dbce_solver.runtime.clock import Clock
from dbce_solver.tolerances import DUST, FINEST

MOST_STEPS = 40

SMOOTHING, SMOOTHING_FALL, LEAST_SMOOTHING = 0.01, 0.6, 1e-5
"""Its mean in a state whose start is random, what each step multiplies it by, and below what it is 0."""

DAMPING = 0.01
"""Times a state's squared miss, so that the last steps are Newton's."""


class Roots(NamedTuple):
    """The best `chances` `(B, S, M)` of each start, and `(B,)`: by how much they `miss` the equations."""

    chances: Floats
    misses: Floats

    @property
    def are_found(self) -> Bools:
        return self.misses <= DUST


class Linear(NamedTuple):
    """The equations around some points, with a row for each state of each start.

    If Q stood still, the step would be `-inverse @ residuals`. `by_gap` is each `phi`'s slope by its second argument.
    """

    chances: Floats
    residuals: Floats
    inverse: Floats
    by_gap: Floats


class Complementarity:
    """The equations of `B` starts in games of `S` states. A *point* has each state's chances, and then its values.

    Args:
        payoffs: `(B, S, A, N)`, by seat, with a range of about 1. Here they are all there is to Q.
        exists: `(B, S, M)`: the actions that may be played.
    """

    def __init__(self, product: Product, payoffs: Floats, exists: Bools) -> None:
        self._product, self._payoffs, self._exists = product, payoffs, exists
        _, self._states, self._width = exists.shape

    def roots(self, chances: Floats, is_random: Bools, clock: Clock) -> Roots:
        """From these `chances` `(B, S, M)`. Those that are not `is_random` `(B, S)` are kept as near as can be."""
        product, starts = self._product, np.arange(len(chances))
        smoothing = SMOOTHING * is_random[..., None] * chances * np.array(product.sizes)[product.factor]
        points = np.concatenate([chances, self._values(chances)], axis=2)
        best, misses = chances.copy(), np.full(len(starts), np.inf)
        for _ in range(MOST_STEPS):
            clock.charge(self._work(len(starts)))
            q = self._q(starts, points[starts])
            gaps = self._gaps(starts, points[starts], q)
            miss = np.abs(self._residuals(points[starts], gaps, 0.0)).max(axis=(1, 2))
            is_better = miss < misses[starts]
            best[starts[is_better]] = points[starts[is_better], :, : self._width]
            misses[starts[is_better]] = miss[is_better]
            if not (goes_on := (miss > FINEST) & (is_better | (misses[starts] > DUST))).any():
                break
            starts = starts[goes_on]
            step = self._step(self._linear(starts, points[starts], q[goes_on], gaps[goes_on], smoothing[starts]))
            points[starts] += self._shortened(step.reshape(len(starts), self._states, -1))
            smoothing = SMOOTHING_FALL * smoothing * (smoothing > LEAST_SMOOTHING)

        played = best * (best > DUST) * self._exists
        is_lost = (played @ product.membership == 0)[..., product.factor]
        return Roots(np.where(is_lost, self._exists, played), misses)

    def _work(self, starts: int) -> float:
        return states_work(self._product, starts * self._states)

    def _q(self, starts: Ints, points: Floats) -> Floats:
        return np.asarray(self._payoffs[starts])

    def _values(self, chances: Floats) -> Floats:
        """`(B, S, N)`: those to start from."""
        return np.asarray((chances * self._worth(chances, self._payoffs)) @ self._product.membership)

    def _step(self, linear: Linear) -> Floats:
        return np.asarray(-(linear.inverse @ linear.residuals[..., None])[..., 0])

    def _shortened(self, step: Floats) -> Floats:
        """So that no chance changes by more than 1."""
        return np.asarray(step / np.maximum(np.abs(step[..., : self._width]).max(axis=2, keepdims=True), 1.0))

    def _worth(self, chances: Floats, q: Floats) -> Floats:
        """Of each action, against the others' chances."""
        product, rows, q = self._product, _rows(chances), _rows(q)
        worth = [product.summed(product.odds(rows, seat) * q[:, :, seat], seat) for seat in range(q.shape[2])]
        return np.hstack(worth).reshape(chances.shape)

    def _gaps(self, starts: Ints, points: Floats, q: Floats) -> Floats:
        """`v - worth`. An action that does not exist has a gap of 1, which keeps its chance at 0."""
        chances, values = np.split(points, [self._width], axis=2)
        return np.where(self._exists[starts], values[..., self._product.factor] - self._worth(chances, q), 1.0)

    def _residuals(self, points: Floats, gaps: Floats, smoothing: Floats | float) -> Floats:
        chances = points[..., : self._width]
        phi = chances + gaps - np.sqrt(chances**2 + gaps**2 + 2 * smoothing)
        return np.concatenate([phi, chances @ self._product.membership - 1], axis=2)

    def _linear(self, starts: Ints, points: Floats, q: Floats, gaps: Floats, smoothing: Floats) -> Linear:
        product, width, size = self._product, self._width, points.shape[2]
        residuals, chances = _rows(self._residuals(points, gaps, smoothing)), _rows(points)[:, :width]
        radii = np.maximum(np.sqrt(chances**2 + _rows(gaps**2 + 2 * smoothing)), FINEST)
        by_chance, by_gap = 1 - chances / radii, (1 - _rows(gaps) / radii) * _rows(self._exists[starts])

        slopes = np.zeros((len(chances), size, size))
        slopes[:, :width, :width] = -by_gap[:, :, None] * self._worth_slopes(chances, _rows(q))
        slopes[:, np.arange(width), np.arange(width)] = by_chance
        slopes[:, :width, width:] = by_gap[:, :, None] * product.membership
        slopes[:, width:, :width] = product.membership.T

        transposed, damping = slopes.swapaxes(1, 2), DAMPING * (residuals**2).sum(axis=1) + DUST
        normal = transposed @ slopes + damping[:, None, None] * np.eye(size)
        return Linear(chances, residuals, np.linalg.solve(normal, transposed), by_gap)

    def _worth_slopes(self, chances: Floats, q: Floats) -> Floats:
        """`(rows, M, M)`: of each action's worth, by each chance."""
        product, slopes = self._product, np.zeros((len(chances), self._width, self._width))
        for seat, other in permutations(np.flatnonzero(np.array(product.sizes) > 1).tolist(), 2):
            paid = product.odds(chances, seat, other) * q[:, :, seat]
            slopes[:, product.places[seat], product.places[other]] = product.by_pair(paid, seat, other)
        return slopes


def states_work(product: Product, count: int) -> float:
    """Of one step in so many states, if Q stands still."""
    pairs, width = math.prod(product.sizes) * len(product.sizes) ** 2, len(product.factor)
    return 2e-4 + count * (2e-6 + 1e-8 * pairs + 5e-8 * width**2 + 3e-10 * width**3)


def _rows(table: NDArray[Any]) -> NDArray[Any]:
    """`(B, S, ...)` as `(B * S, ...)`."""
    return table.reshape(-1, *table.shape[2:])
