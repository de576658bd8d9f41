"""The terms that an error is a sum of. Each is a function of the densities of its `measures`, one after another.

A linear program sees each term as the largest of some affine *pieces*: two exact ones for a distance from a target, and
tangents for a user's function.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs.model.checks import Floats, numbers, real_number
from dbce_solver.chains.state_reduction import is_infinite
from dbce_solver.problem.measures import DISCOUNTED, Measure
from dbce_solver.tolerances import FINEST, RELATIVE, TOLERANCE


@dataclass(frozen=True)
class Distance:
    """`|weights . rho - target|`; if `one_sided`, only the excess over the target."""

    weights: Floats
    target: float
    one_sided: bool = False
    measures: tuple[Measure, ...] = (DISCOUNTED,)
    convex: ClassVar[bool] = True
    least: ClassVar[float] = 0.0

    def centred(self, total: float) -> "Distance":
        """For densities that sum to `total`. What all weights share is a constant, and must not set the scale."""
        shared = float(np.clip(0, self.weights.min(), self.weights.max()))
        return replace(self, weights=self.weights - shared, target=self.target - shared * total)

    def by_the_rest(self, total: float) -> "Distance":
        """The same. If the target is nearly all play, it is put in terms of the rest, which keeps its digits."""
        extreme = float(self.weights[np.abs(self.weights).argmax()])
        rest = self.target - extreme * total
        if abs(rest) >= TOLERANCE / RELATIVE * abs(self.target):
            return self
        return replace(self, weights=self.weights - extreme, target=rest)

    def __call__(self, density: Floats) -> float:
        return max(self.levels(density)) + 0.0

    def fineness(self, density: Floats, total: float) -> float:
        """The least change in its value that matters at this density, if a share of 100% is the `total`.

        That goes by the largest of the things that are compared: the value itself, the smaller of two sides that are
        to balance, and the target. A target of nearly all play is as small as the share that it leaves.
        """
        sizes, target = np.abs(self.weights), abs(self.target)
        sides = np.maximum(self.weights, 0) @ density, np.maximum(-self.weights, 0) @ density
        compared = max(self(density), min(sides), min(target, abs(total * sizes.max() - target)))
        rounding = 10 * FINEST * max(total, 100) * sum(sides)  # a linear solve loses digits with the length of play
        return float(max(RELATIVE * compared, rounding, FINEST * (sizes[sizes > 0].min() if sizes.any() else 1.0)))

    def miss(self, gaps: Floats) -> Floats:
        """The term's value at each of these `weights . rho - target`."""
        return np.maximum(gaps, 0.0 if self.one_sided else -gaps)

    def levels(self, density: Floats) -> list[float]:
        gap = float(self.weights @ density) - self.target
        return [gap, 0.0 if self.one_sided else -gap]

    def pieces(self, density: Floats) -> tuple[Floats, Floats]:
        signs = np.array([1.0, 0.0 if self.one_sided else -1.0])
        return signs[:, None] * self.weights, -signs * self.target


@dataclass(frozen=True)
class Function:
    """`weight * function(groups @ rho)`; without `groups`, of `rho` itself."""

    function: Callable[[Floats], float]
    gradient: Callable[[Floats], ArrayLike] | None
    groups: Floats | None
    weight: float
    convex: bool
    minimum: float
    measures: ClassVar[tuple[Measure, ...]] = (DISCOUNTED,)

    @property
    def least(self) -> float:
        return self.weight * self.minimum

    def __call__(self, density: Floats) -> float:
        point = self._argument(density)
        if not is_infinite(point).any():
            return self.weight * self._at(point)
        with np.errstate(all="ignore"):  # play never ends, so the function may well have no finite value
            value = float(self.function(np.where(is_infinite(point), np.copysign(np.inf, point), point)))
        return self.weight * value if math.isfinite(value) else math.inf

    def levels(self, density: Floats) -> list[float]:
        return [self(density)]

    def pieces(self, density: Floats) -> tuple[Floats, Floats]:
        point = self._argument(density)
        if self.gradient is None:
            point, slope = self._differences(point, float(density.sum()))
        else:
            slope = numbers("The gradient", self.gradient(point.copy()))
            if slope.shape != point.shape or not np.isfinite(slope).all():
                raise ValueError(f"The gradient must be {len(point)} finite numbers, but at {point} it is {slope}.")
        offset = self._at(point) - slope @ point
        slope = slope if self.groups is None else slope @ self.groups
        return self.weight * slope[None], self.weight * np.array([offset])

    def _argument(self, density: Floats) -> Floats:
        return density if self.groups is None else self.groups @ density

    def _at(self, point: Floats) -> float:
        value = self.function(point.copy())
        try:
            return real_number("The value of the requirement's function", value)
        except ValueError as error:
            raise ValueError(f"{error} Its argument was {point}.") from None

    def _differences(self, point: Floats, mass: float) -> tuple[Floats, Floats]:
        """A point close by, and the central differences there.

        Differences across a kink are no subgradient, and optima lie on kinks. So they are taken a little aside,
        upwards to stay among non-negative densities, at the smoothest of a few places.
        """
        rng, step = np.random.default_rng(0), 1e-8 * mass
        tries = []
        for _ in range(4):
            near = point + step * rng.uniform(2, 100, len(point))
            index = np.arange(len(point))
            up, down = (np.array([self._at(near + h * (index == k)) for k in index]) for h in (step, -step))
            bend = np.abs(up + down - 2 * self._at(near)).max()
            tries.append((bend, near, (up - down) / (2 * step)))
            if bend <= 1e-5 * np.abs(up - down).max():
                break
        return min(tries, key=lambda attempt: attempt[0])[1:]


Term = Distance | Function
