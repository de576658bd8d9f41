"""A sum of terms, such as the error, with the scale and the precision that it has at some policy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.quantities import Occupancies, Quantities
from dbce_solver.problem.terms import Distance, Scale, Term
from dbce_solver.runtime.chunks import places
from dbce_solver.tolerances import FINEST, TOLERANCE


@dataclass(frozen=True)
class Sum:
    """A sum of `terms`, taken at the values `x` of their quantities.

    A curved function can be steeper by many orders of magnitude in one place than in another, and a small chance needs
    more digits than a large one. So whoever needs the `unit` or the `precision` takes the sum `at` the policy in hand.

    Attributes:
        mass: what discounted densities sum to.
        magnification: divides the `unit`, for a sum that no policy brings near its steepest slope.
    """

    terms: tuple[Term, ...]
    x: Floats
    mass: float
    magnification: float = 1.0

    @classmethod
    def of(cls, terms: Sequence[Term], mass: float) -> "Sum":
        """Taken at play that is the same everywhere."""
        return cls(tuple(terms), np.concatenate([term.quantities.even(mass) for term in terms]), mass)

    @classmethod
    def zero(cls, n_states: int, mass: float) -> "Sum":
        return cls.of([Distance.of({DISCOUNTED: np.zeros(n_states)}, 0.0)], mass)

    def near(self, x: Floats) -> "Sum":
        return replace(self, x=x)

    def at(self, play: Occupancies) -> "Sum":
        return self.near(self.quantities.exact(play))

    def of_policy(self, dynamics: Dynamics, policy: Floats, known: Chain | None = None) -> "Sum":
        return self.at(Occupancies(dynamics, policy, known))

    def within(self, states: Ints, pairs: Ints) -> "Sum":
        """The same in a part of the game. See `Quantities.within`."""
        terms = [replace(term, quantities=term.quantities.within(states, pairs)) for term in self.terms]
        return Sum.of(terms, self.mass)

    def by_measure(self) -> list["Sum"]:
        """For each measure, the sum of the terms that have it alone."""
        groups = ([t for t in self.terms if t.quantities.measures == [each]] for each in self.quantities.measures)
        return [Sum.of(terms, self.mass) for terms in groups if terms]

    def by_term(self, x: Floats) -> Iterator[tuple[Term, Floats]]:
        """Each term, with its own part of `x`."""
        own = places(term.quantities.size for term in self.terms)
        return ((term, x[place]) for term, place in zip(self.terms, own, strict=True))

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities.joined([term.quantities for term in self.terms])

    @property
    def is_curved(self) -> bool:
        return any(term.is_curved for term in self.terms)

    @property
    def is_convex(self) -> bool:
        return all(term.is_convex for term in self.terms)

    @property
    def is_constant(self) -> bool:
        """Whether it is plain that no policy can change it."""
        return not self.is_curved and not any(block.largest for block in self.quantities.blocks)

    @property
    def is_discounted(self) -> bool:
        """Whether its one chain is that of the agents' values."""
        return self.quantities.measures == [DISCOUNTED]

    @property
    def least(self) -> float:
        return sum(term.least for term in self.terms)

    @cached_property
    def value(self) -> float:
        return sum(self._values)

    @property
    def slope(self) -> Floats:
        """`(n,)`, in its unit. See `Term.slope`."""
        return np.concatenate([term.slope(own) for term, own in self.by_term(self.x)]) / self.unit

    @property
    def size(self) -> float:
        """What a gain of "1%" is a share of."""
        return sum(scale.size for scale in self._scales)

    @cached_property
    def unit(self) -> float:
        """How much it would vary if all play moved along its steepest slope. Solvers work in this unit."""
        return (max(scale.span for scale in self._scales) or 1.0) / self.magnification

    @cached_property
    def precision(self) -> float:
        """Values that differ by less count as equal.

        Each term is judged by its own size. So one that is met must not blur a much smaller one that is missed.
        """
        misses = np.subtract(self._values, [term.least for term in self.terms])
        is_met = misses <= self.precisions
        if is_met.all():
            return float(self.precisions.max())
        blur = np.maximum(misses[is_met], 0).sum()
        return float(min(self.precisions[~is_met].max() + blur, self.coarse_precision))

    @cached_property
    def precisions(self) -> Floats:
        """That of each term by itself."""
        return np.minimum([scale.fineness for scale in self._scales], self.coarse_precision)

    @cached_property
    def coarse_precision(self) -> float:
        """The `precision`, unless small chances are at stake."""
        grain = min(scale.grain for scale in self._scales)
        rounding = max(scale.rounding for scale in self._scales)
        if grain == math.inf:
            grain = TOLERANCE if self.is_constant else 0.0
        return max(grain, rounding, FINEST / 10 * self.unit)

    @property
    def tie(self) -> float:
        """Values this close are not worth a search: regret within the tolerance can buy about as much."""
        return (10 if self.is_curved else 100) * self.precision

    @cached_property
    def _values(self) -> list[float]:
        return [term.value(own) for term, own in self.by_term(self.x)]

    @cached_property
    def _scales(self) -> list[Scale]:
        return [term.scale(own, self.mass) for term, own in self.by_term(self.x)]
