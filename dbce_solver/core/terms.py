"""The error as a function of the density, and its piecewise linear models.

The error is a sum of terms. A linear program sees each term as the largest of some affine *pieces*: two exact
ones for a distance from a target, and tangents for a user's function.

A term is a function of the densities of its `measures`, one after another, and the error of those of all its terms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs.model.checks import Bools, Floats, Ints, numbers, real_number
from dbce_solver.core.dynamics import Chain, Dynamics, without_traces
from dbce_solver.core.measures import DISCOUNTED, Densities, Measure
from dbce_solver.core.state_reduction import is_infinite

ABSOLUTE = 1e-6
"""An error of ordinary size is exact to this much of the density of one state."""

RELATIVE = 1e-4
"""A small chance, or a small limit on one, is exact to this share of itself."""

FINEST = 1e-15
"""No chance is told from another that is closer than this, which is rounding beside a chance of 1."""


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
        if abs(rest) >= ABSOLUTE / RELATIVE * abs(self.target):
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


class Pieces(NamedTuple):
    """Piece `p` is `slopes[p] . rho + offsets[p]`, and belongs to term `term[p]`."""

    slopes: Floats
    offsets: Floats
    term: Ints

    def joined(self, other: "Pieces") -> "Pieces":
        return Pieces._make(map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Error:
    """A sum of terms, with the scale that it has at the `reference` density.

    A curved function can be steeper by many orders of magnitude in one place than in another, so whoever needs its
    `unit` or `precision` asks `near` the density in hand.

    Attributes:
        mass: what discounted densities sum to.
        states: if densities are given for some states alone, `(S,)`: which. All others have none.
        magnification: divides the `unit`, for an error that no policy brings near its steepest slope.
    """

    terms: list[Term]
    reference: Floats
    mass: float
    states: Bools | None = None
    magnification: float = 1.0

    @classmethod
    def of(cls, terms: list[Term], n_states: int, mass: float) -> "Error":
        terms = terms or [Distance(np.zeros(n_states), 0.0)]
        return cls(terms, _even(terms, n_states, mass), mass)

    def near(self, density: Floats) -> "Error":
        return replace(self, reference=density)

    def within(self, states: Bools) -> "Error":
        """The same error, of densities over these states alone."""
        if states.all():
            return self
        return Error(self.terms, _even(self.terms, int(states.sum()), self.mass), self.mass, states)

    def by_measure(self) -> list["Error"]:
        """For each measure, the sum of the terms that have it alone."""
        n_states = len(self.reference) // len(self.measures)
        groups = [[term for term in self.terms if term.measures == (measure,)] for measure in self._named]
        return [Error(terms, _even(terms, n_states, self.mass), self.mass, self.states) for terms in groups if terms]

    @cached_property
    def measures(self) -> list[Measure]:
        return [measure if self.states is None else measure.within(self.states) for measure in self._named]

    @property
    def is_discounted(self) -> bool:
        """Whether its one chain is that of the agents' values."""
        return self._named == [DISCOUNTED]

    def densities(self, dynamics: Dynamics, policy: Floats, known: Chain | None = None) -> Densities:
        """A policy's. Its discounted chain under these `dynamics` may be `known` already."""
        return Densities(
            [known if known and measure == DISCOUNTED else measure.chain(dynamics, policy) for measure in self.measures]
        )

    def meant(self, dynamics: Dynamics, policy: Floats) -> Floats:
        """The policy that the search means: without its dust, if play can last long enough for that to decide it."""
        is_smooth = all(measure.is_smooth(dynamics) for measure in self.measures)
        return policy if is_smooth else without_traces(policy)

    def of_policy(self, dynamics: Dynamics, policy: Floats) -> float:
        return self(self.densities(dynamics, policy).exact)

    def by_state(self, price: Floats) -> Floats:
        """`(S,)`: a `price` on the densities of all measures, roughly as one on discounted visits alone."""
        return np.asarray((price * self._totals / self.mass).reshape(len(self.measures), -1).sum(axis=0))

    @cached_property
    def exact(self) -> bool:
        """Whether the pieces are the same everywhere."""
        return all(isinstance(term, Distance) for term in self.terms)

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    @property
    def least(self) -> float:
        return sum(term.least for term in self.terms)

    @cached_property
    def unit(self) -> float:
        """How much the error would vary if all the density moved along its steepest slope. LPs work in this unit."""
        slopes, offsets, _ = self._nearby
        return (
            float(max((self._totals * np.abs(slopes)).max(), 1e-6 * np.abs(offsets).max()) or 1.0) / self.magnification
        )

    @cached_property
    def precision(self) -> float:
        """Errors that differ by less count as equal.

        Each term is judged by its own size. So one that is met must not blur a much smaller one that is missed.
        """
        if not self.exact:
            return self._precision_of_tangents
        values = np.array([term(self._own(term, self.reference)) for term in self.terms])
        precisions = self.precisions
        is_met = values <= precisions
        if is_met.all():
            return float(precisions.max())
        return float(min(precisions[~is_met].max() + values[is_met].sum(), self.coarse_precision))

    @cached_property
    def precisions(self) -> Floats:
        """That of each term by itself."""
        if not self.exact:
            return np.full(len(self.terms), self.precision)
        distances = [term for term in self.terms if isinstance(term, Distance)]
        own = [term.fineness(self._own(term, self.reference), term.measures[0].total(self.mass)) for term in distances]
        return np.minimum(own, self.coarse_precision)

    @cached_property
    def coarse_precision(self) -> float:
        """The `precision`, unless small chances are at stake. A large weight or density counts only where they meet."""
        if not self.exact:
            return ABSOLUTE * self.unit
        slopes, offsets, term = self._nearby
        levels, sizes = slopes @ self.reference + offsets, np.abs(slopes) @ self.reference
        # A limit that is met with room to spare adds nothing to the error, and so no rounding either.
        felt = levels >= np.array([levels[term == k].max() for k in range(len(self.terms))])[term] - 1e-6 * sizes
        least = np.abs(slopes[slopes != 0]).min() if slopes.any() else 1.0
        return float(max(ABSOLUTE * least, (1e-8 * sizes + 1e-14 * np.abs(offsets))[felt].max(), 1e-16 * self.unit))

    @property
    def zoom(self) -> float:
        """By how much a linear program must magnify the error, so that its fixed tolerances do for the `precision`."""
        return max(self.coarse_precision / self.precision / self.magnification, 1.0)

    @property
    def tie(self) -> float:
        """Errors this close are not worth a search: regret within the tolerance can buy about as much."""
        return (100 if self.exact else 10) * self.precision

    def __call__(self, density: Floats) -> float:
        return sum(term(self._own(term, density)) for term in self.terms)

    def levels(self, density: Floats) -> Floats:
        """The value at `density` of each of the `pieces` there."""
        return np.array([level / self.unit for term in self.terms for level in term.levels(self._own(term, density))])

    def pieces(self, density: Floats) -> Pieces:
        """A model of the error, in its `unit`, that is right around `density`."""
        slopes, offsets, term = self._nearby if self.exact else self._pieces(density)
        return Pieces(slopes / self.unit, offsets / self.unit, term)

    def slope(self, density: Floats) -> Floats:
        """`(M * S,)`: by the densities, in the `unit`."""
        slopes, offsets, term = self.pieces(density)
        levels = slopes @ density + offsets
        return np.asarray(slopes[[np.where(term == k, levels, -np.inf).argmax() for k in set(term)]].sum(axis=0))

    @property
    def _precision_of_tangents(self) -> float:
        """They are less exact than targets, so a small chance gets one digit less. Endless visits give no scale."""
        if self.reference.max() > 2 * self.mass:
            return FINEST
        size = float((np.abs(self._nearby.slopes) @ self.reference).sum())
        is_nothing = size <= FINEST * self.unit
        return self.coarse_precision if is_nothing else min(10 * RELATIVE * size, self.coarse_precision)

    @cached_property
    def _nearby(self) -> Pieces:
        if self.exact:
            return self._pieces(self.reference)
        aside = np.random.default_rng(0).dirichlet(np.ones(len(self.reference)))  # a minimum has no slope
        return self._pieces(0.999 * self.reference + 0.001 * self._totals * aside)

    @cached_property
    def _named(self) -> list[Measure]:
        """The measures as the terms have them, which is over all states."""
        return _measures(self.terms)

    @cached_property
    def _totals(self) -> Floats:
        """`(M * S,)`: the density that stands for a share of 100%.

        With no discount, the `mass` is that of the longest play. A curve's scale must be that of the play in hand.
        """
        totals = [measure.total(self.mass) for measure in self._named]
        if not self.exact:
            sums = self.reference.reshape(len(totals), -1).sum(axis=1)
            totals = [min(total, float(own)) for total, own in zip(totals, sums, strict=True)]
        return np.repeat(totals, len(self.reference) // len(totals))

    def _own(self, term: Term, density: Floats) -> Floats:
        """The term's argument."""
        if len(self._named) > 1:
            density = density.reshape(len(self._named), -1)[self._places(term)].ravel()
        if self.states is None:
            return density
        whole = np.zeros(len(term.measures) * len(self.states))
        whole[np.tile(self.states, len(term.measures))] = density
        return whole

    def _places(self, term: Term) -> list[int]:
        return [self._named.index(measure) for measure in term.measures]

    def _pieces(self, density: Floats) -> Pieces:
        kept = slice(None) if self.states is None else self.states
        slopes, offsets = [], []
        for term in self.terms:
            own, offset = term.pieces(self._own(term, density))
            spread = np.zeros((len(own), len(self._named), len(density) // len(self._named)))
            spread[:, self._places(term)] = own.reshape(len(own), len(term.measures), -1)[:, :, kept]
            slopes.append(spread.reshape(len(own), -1))
            offsets.append(offset)
        owner = np.repeat(np.arange(len(self.terms)), [len(part) for part in offsets])
        return Pieces(np.concatenate(slopes), np.concatenate(offsets), owner)


def _measures(terms: list[Term]) -> list[Measure]:
    return list(dict.fromkeys(measure for term in terms for measure in term.measures))


def _even(terms: list[Term], n_states: int, mass: float) -> Floats:
    """Densities that are the same in all states."""
    return np.repeat([measure.total(mass) / n_states for measure in _measures(terms)], n_states)
