"""The error: a sum of terms, with its piecewise linear models and the scale and precision that it has at a density.

It is a function of the densities of all its terms' `measures`, one after another.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, without_traces
from dbce_solver.problem.measures import DISCOUNTED, Densities, Measure
from dbce_solver.problem.terms import Distance, Term
from dbce_solver.tolerances import FINEST, RELATIVE, TOLERANCE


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
        steepest = float(max((self._totals * np.abs(slopes)).max(), 1e-6 * np.abs(offsets).max()))
        return (steepest or 1.0) / self.magnification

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
            return TOLERANCE * self.unit
        slopes, offsets, term = self._nearby
        levels, sizes = slopes @ self.reference + offsets, np.abs(slopes) @ self.reference
        # A limit that is met with room to spare adds nothing to the error, and so no rounding either.
        felt = levels >= np.array([levels[term == k].max() for k in range(len(self.terms))])[term] - 1e-6 * sizes
        least = np.abs(slopes[slopes != 0]).min() if slopes.any() else 1.0
        return float(max(TOLERANCE * least, (1e-8 * sizes + 1e-14 * np.abs(offsets))[felt].max(), 1e-16 * self.unit))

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
