"""The terms that an objective is made of. Each is a function of a few `quantities`, whose values are called `x`.

A solver sees each term as the largest of some affine *pieces*. They are exact, except for a user's function, which
has tangents.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs.model.checks import Floats, numbers, real_number
from dbce_solver.chains.state_reduction import is_infinite
from dbce_solver.problem.measures import DISCOUNTED, Measure
from dbce_solver.problem.quantities import Features, Quantities
from dbce_solver.tolerances import FINEST, RELATIVE, TOLERANCE


class Scale(NamedTuple):
    """How large a term is at some `x`, and how exact.

    Attributes:
        span: how much it would vary if all play moved along its steepest slope.
        size: what a gain of "1%" is a share of.
        rounding: the error that computing and minimising it may make.
        grain: a change that is too small to matter in any case; infinite if the term has no say in that.
        fineness: the least change that matters here, if that is less, as it is for a small chance.
    """

    span: float
    size: float
    rounding: float
    grain: float = math.inf
    fineness: float = math.inf


@dataclass(frozen=True)
class Term(ABC):
    quantities: Quantities

    is_curved: ClassVar[bool] = False

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def least(self) -> float:
        """A value that it never goes below."""
        return -math.inf

    @abstractmethod
    def pieces(self, x: Floats) -> tuple[Floats, Floats]:
        """The slopes `(P, n)` and offsets `(P,)` of pieces that are right around `x`."""

    @abstractmethod
    def scale(self, x: Floats, mass: float) -> Scale:
        """`mass` is what discounted densities sum to."""

    def levels(self, x: Floats) -> Floats:
        """The value of each of the `pieces` there."""
        slopes, offsets = self.pieces(x)
        return np.asarray(slopes @ x + offsets)

    def value(self, x: Floats) -> float:
        return float(self.levels(x).max()) + 0.0

    def slope(self, x: Floats) -> Floats:
        """`(n,)`: one direction to lower it in, for a method that cannot follow several pieces."""
        slopes, offsets = self.pieces(x)
        return np.asarray(slopes[(slopes @ x + offsets).argmax()])


@dataclass(frozen=True)
class Distance(Term):
    """`|weights . density - target|`; if `one_sided`, only the excess over the target.

    Each measure has two quantities, from its positive weights and its negative ones. Their sizes decide the rounding.
    """

    target: float
    one_sided: bool

    @classmethod
    def of(cls, weights: Mapping[Measure, Floats], target: float, one_sided: bool = False) -> "Distance":
        """Each measure's `weights` are `(S,)`, for its density, or `(S, A)`, for its occupancy."""
        blocks = []
        for measure, own in weights.items():
            sides = np.maximum([own, -own], 0.0).reshape(2, -1)
            blocks.append(Features(measure, sides, own.size // len(own)))
        return cls(Quantities(tuple(blocks)), target, one_sided)

    @property
    def weights(self) -> dict[Measure, Floats]:
        """Flattened."""
        return {block.measure: block.table.T @ np.array([1.0, -1.0]) for block in self.quantities.blocks}

    @property
    def least(self) -> float:
        return 0.0

    def pieces(self, x: Floats) -> tuple[Floats, Floats]:
        return self._pieces

    def scale(self, x: Floats, mass: float) -> Scale:
        """The fineness goes by the largest of the things that are compared.

        They are the value itself, the smaller of two sides that are to balance, and the target. A target of nearly all
        play is as small as the share that it leaves.
        """
        total, target, value = self.quantities.measures[0].total(mass), abs(self.target), self.value(x)
        lightest, heaviest = self._extreme_weights
        above, below = float(x[0::2].sum()), float(x[1::2].sum())
        sides = above + below
        # A limit that is met with room to spare adds nothing to the error, and so no rounding either.
        has_room = self.one_sided and above - below - self.target < -TOLERANCE * sides
        compared = max(value, min(above, below), min(target, abs(total * heaviest - target)))
        lost_digits = 10 * FINEST * max(total, 100) * sides  # a linear solve loses them with the length of play
        fineness = max(RELATIVE * compared, lost_digits, FINEST * lightest)
        if self.one_sided:
            fineness = min(fineness, _after_cancelling(sides, max(value, target, heaviest)))
        return Scale(
            span=max(total * heaviest, TOLERANCE * target),
            size=value,
            rounding=0.0 if has_room else TOLERANCE / 100 * sides + 10 * FINEST * target,
            grain=TOLERANCE * lightest if heaviest else math.inf,
            fineness=fineness,
        )

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats]:
        signs = np.array([1.0, 0.0 if self.one_sided else -1.0])
        return np.outer(signs, np.tile([1.0, -1.0], len(self.quantities.blocks))), -signs * self.target

    @cached_property
    def _extreme_weights(self) -> tuple[float, float]:
        return _extremes(np.concatenate(list(self.weights.values())))


@dataclass(frozen=True)
class Spread(Term):
    """The widest gap between some discounted totals, less `within`; or 0.

    Its quantities are each total's lead over the first, and then the size of those leads, which decides the rounding.
    """

    within: float

    @classmethod
    def of(cls, table: Floats, within: float) -> "Spread":
        """`table` `(S, A, n)` has what each step adds to each total."""
        leads = table[:, :, 1:] - table[:, :, :1]
        features = np.concatenate([leads, np.abs(leads).max(axis=2, keepdims=True)], axis=2)
        return cls(Quantities((Features.of_steps(DISCOUNTED, features),)), within)

    @property
    def least(self) -> float:
        return 0.0

    def pieces(self, x: Floats) -> tuple[Floats, Floats]:
        return self._pieces

    def scale(self, x: Floats, mass: float) -> Scale:
        """As for a `Distance` between two sides that are to balance."""
        (lightest, heaviest), sides = self._extreme_leads, float(x[-1])
        has_room = self.levels(x)[1:].max() < -TOLERANCE * sides
        fineness = max(RELATIVE * sides, FINEST * lightest)
        return Scale(
            span=max(mass * heaviest, TOLERANCE * self.within),
            size=self.value(x),
            rounding=0.0 if has_room else TOLERANCE / 100 * sides + 10 * FINEST * self.within,
            grain=TOLERANCE * lightest if heaviest else math.inf,
            fineness=min(fineness, _after_cancelling(sides, max(self.value(x), self.within, heaviest))),
        )

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats]:
        """One that is 0, and one for each total against each other."""
        count = self.quantities.size
        leads = np.eye(count, k=-1)
        gaps = (leads[:, None] - leads)[~np.eye(count, dtype=bool)]
        return np.vstack([np.zeros(count), gaps]), np.append(0.0, np.full(len(gaps), -self.within))

    @cached_property
    def _extreme_leads(self) -> tuple[float, float]:
        return _extremes(np.asarray(self.quantities.blocks[0].table)[-1])


@dataclass(frozen=True)
class Largest(Term):
    """The largest of `slopes @ x + offsets`, for discounted quantities whose features have a range of about 1."""

    slopes: Floats
    offsets: Floats

    def pieces(self, x: Floats) -> tuple[Floats, Floats]:
        return self.slopes, self.offsets

    def slope(self, x: Floats) -> Floats:
        """Lowering only the highest piece would soon make another the highest."""
        return np.asarray(self.slopes.mean(axis=0))

    def scale(self, x: Floats, mass: float) -> Scale:
        """It has no natural zero, so its size is a tenth of its span. A patient game may end long before its `mass`."""
        rounding = max(TOLERANCE / 1000 * min(mass, 100), FINEST * max(mass, 100 * abs(self.value(x))))
        return Scale(span=mass, size=mass / 10, rounding=rounding)


@dataclass(frozen=True)
class Function(Term):
    """`weight * function(x[:-1])`. The last quantity is the sum of the density, which sets the scale."""

    function: Callable[[Floats], float]
    gradient: Callable[[Floats], ArrayLike] | None
    weight: float
    is_said_convex: bool
    minimum: float

    is_curved: ClassVar[bool] = True

    @staticmethod
    def arguments(groups: Features) -> Quantities:
        """The quantities of a function of the totals of these `groups`."""
        return Quantities((groups, Features(DISCOUNTED, np.ones((1, groups.n_states)))))

    @property
    def is_convex(self) -> bool:
        return self.is_said_convex

    @property
    def least(self) -> float:
        return self.weight * self.minimum

    def levels(self, x: Floats) -> Floats:
        point = x[:-1]
        if not is_infinite(point).any():
            return np.array([self.weight * self._at(point)])
        with np.errstate(all="ignore"):  # play never ends, so the function may well have no finite value
            value = float(self.function(np.where(is_infinite(point), np.copysign(np.inf, point), point)))
        return np.array([self.weight * value if math.isfinite(value) else math.inf])

    def pieces(self, x: Floats) -> tuple[Floats, Floats]:
        point, visits = x[:-1], float(x[-1])
        if self.gradient is None:
            point, slope = self._differences(point, visits)
        else:
            slope = numbers("The gradient", self.gradient(point.copy()))
            if slope.shape != point.shape or not np.isfinite(slope).all():
                raise ValueError(f"The gradient must be {len(point)} finite numbers, but at {point} it is {slope}.")
        offset = self._at(point) - slope @ point
        return self.weight * np.append(slope, 0.0)[None], self.weight * np.array([offset])

    def scale(self, x: Floats, mass: float) -> Scale:
        """From a tangent a little aside, since a minimum has no slope. Tangents give a small chance one digit less.

        With no discount, the `mass` is that of the longest play. The scale must be that of the play in hand.
        """
        size, visits = abs(self.value(x)), float(x[-1])
        if visits > 2 * mass:  # endless visits give no scale
            return Scale(span=1.0, size=size, rounding=TOLERANCE, fineness=FINEST)
        groups, visits = self.quantities.blocks[0], min(visits, mass)
        shares = np.random.default_rng(0).dirichlet(np.ones(groups.n_states))
        aside = visits * np.append(groups.under_random_play(shares), 1.0)
        slopes, offsets = self.pieces(0.999 * x + 0.001 * aside)
        span = float(max(visits * np.abs(groups.costs(slopes[:, :-1])).max(), TOLERANCE * abs(offsets[0]))) or 1.0
        at_stake = float(np.abs(slopes[0]) @ np.abs(x))
        fineness = 10 * RELATIVE * at_stake if at_stake > FINEST * span else math.inf
        return Scale(span=span, size=size, rounding=TOLERANCE * span, fineness=fineness)

    def _at(self, point: Floats) -> float:
        value = self.function(point.copy())
        try:
            return real_number("The value of the requirement's function", value)
        except ValueError as error:
            raise ValueError(f"{error} Its argument was {point}.") from None

    def _differences(self, point: Floats, visits: float) -> tuple[Floats, Floats]:
        """A point close by, and the central differences there.

        Differences across a kink are no subgradient, and optima lie on kinks. So they are taken a little aside,
        upwards to stay among non-negative densities, at the smoothest of a few places.
        """
        rng, step = np.random.default_rng(0), 1e-8 * visits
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


def _after_cancelling(sides: float, size: float) -> float:
    """The fineness of a limit of this `size`, on a total whose parts have sizes that add up to `sides`.

    In long play the parts can cancel, and leave far less. The limit must then still hold, as far as floats can tell.
    """
    return max(RELATIVE * size, 10 * FINEST * sides) or math.inf


def _extremes(weights: Floats) -> tuple[float, float]:
    """The least size of a weight that is not 0, and the largest."""
    sizes = np.abs(weights)
    return (float(sizes[sizes > 0].min()), float(sizes.max())) if sizes.any() else (1.0, 0.0)
