"""The objective: one or more aims, in order of importance.

    minimise    the last aim's sum,
    subject to  each earlier aim's sum <= its `enough`.

Every solver reads this as an `Epigraph`, and knows nothing of what the terms stand for.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.quantities import Occupancies, Quantities
from dbce_solver.problem.sums import Sum
from dbce_solver.runtime.chunks import places


class Aim(NamedTuple):
    """To bring a sum down to `enough`."""

    sum: Sum
    enough: float = -math.inf

    @property
    def is_met(self) -> bool:
        return self.sum.value <= self.enough + self.sum.precision / 2

    def held(self) -> "Aim":
        """As a limit that holds where the sum is taken."""
        return Aim(self.sum, max(self.enough, self.sum.value))


class Epigraph(NamedTuple):
    """An objective's pieces, each in its aim's unit. With a variable `t` for each term, the problem is

        minimise    the sum of the last aim's t,
        subject to  slopes[p] . x + offsets[p] <= t[term[p]]    for each piece p,
                    the sum of aim k's t <= caps[k]             for each earlier aim k.

    Attributes:
        aim: `(T,)`: whose each term is.
    """

    slopes: Floats
    offsets: Floats
    term: Ints
    aim: Ints
    caps: Floats

    @property
    def cost(self) -> Floats:
        """`(T,)`: of the variables."""
        return np.asarray(self.aim == len(self.caps) - 1, float)

    @property
    def by_variables(self) -> Floats:
        """`(P + K - 1, T)`: their coefficients in the rows of the pieces, and then of the limits."""
        return np.vstack([-np.eye(len(self.aim))[self.term], self.aim == np.arange(len(self.caps) - 1)[:, None]])

    def levels(self, x: Floats) -> Floats:
        """`(P,)`."""
        return np.asarray(self.slopes @ x + self.offsets)

    def highest(self, levels: Floats) -> Floats:
        """`(T,)`: the largest of each term's `levels` `(P,)`."""
        highest = np.full(len(self.aim), -np.inf)
        np.maximum.at(highest, self.term, levels)
        return highest

    def of_terms(self, is_kept: Bools) -> "Epigraph":
        """With the pieces of these terms `(T,)` alone."""
        kept = is_kept[self.term]
        return self._replace(slopes=self.slopes[kept], offsets=self.offsets[kept], term=self.term[kept])

    def sorted(self) -> "Epigraph":
        """With the pieces in order of their terms."""
        order = np.argsort(self.term, kind="stable")
        return self._replace(slopes=self.slopes[order], offsets=self.offsets[order], term=self.term[order])

    def joined(self, other: "Epigraph") -> "Epigraph":
        """With the pieces of the same objective around another point."""
        return self._replace(
            slopes=np.vstack([self.slopes, other.slopes]),
            offsets=np.append(self.offsets, other.offsets),
            term=np.append(self.term, other.term),
        )


@dataclass(frozen=True)
class Objective:
    """Like its sums, it is taken at some values `x` of its quantities, which are those of each aim in turn."""

    aims: tuple[Aim, ...]

    @classmethod
    def of(cls, only: Sum, enough: float = -math.inf) -> "Objective":
        return cls((Aim(only, enough),))

    @property
    def last(self) -> Aim:
        return self.aims[-1]

    @property
    def limits(self) -> tuple[Aim, ...]:
        return self.aims[:-1]

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities.joined([aim.sum.quantities for aim in self.aims])

    @property
    def x(self) -> Floats:
        return np.concatenate([aim.sum.x for aim in self.aims])

    @property
    def is_curved(self) -> bool:
        return any(aim.sum.is_curved for aim in self.aims)

    @property
    def curved_terms(self) -> Bools:
        """`(T,)`."""
        return np.array([term.is_curved for aim in self.aims for term in aim.sum.terms])

    def near(self, x: Floats) -> "Objective":
        return Objective(tuple(Aim(aim.sum.near(own), aim.enough) for aim, own in self._by_aim(x)))

    def at(self, play: Occupancies) -> "Objective":
        return self.near(self.quantities.exact(play))

    def held(self) -> "Objective":
        """With limits that hold where it is taken."""
        return Objective((*(aim.held() for aim in self.limits), self.last))

    def penalised(self, x: Floats, weights: Floats) -> float:
        """At `x`, the weighted sum of each aim's excess over `enough`; or where nothing is enough, of its value."""
        total = 0.0
        for weight, (aim, own) in zip(weights, self._by_aim(x), strict=True):
            value = aim.sum.near(own).value
            total += weight * (value if aim.enough == -math.inf else max(value - aim.enough, 0.0)) / aim.sum.unit
        return float(total)

    def is_better_than(self, other: "Objective") -> bool:
        """The first aim on which the two differ decides. Both meeting it is no difference, and nor is a tie."""
        for own, rival in zip(self.aims, other.aims, strict=True):
            if own.is_met != rival.is_met:
                return own.is_met
            if not own.is_met and abs(own.sum.value - rival.sum.value) > min(own.sum.tie, rival.sum.tie):
                return own.sum.value < rival.sum.value
        return False

    def epigraph(self, x: Floats) -> Epigraph:
        """Pieces that are right around `x`, in the units that the aims have where the objective is taken."""
        terms = [(k, term) for k, aim in enumerate(self.aims) for term in aim.sum.terms]
        slopes, offsets, aims = [], [], []
        for (k, term), own in zip(terms, places(term.quantities.size for _, term in terms), strict=True):
            unit, (slope, offset) = self.aims[k].sum.unit, term.pieces(x[own])
            spread = np.zeros((len(slope), len(x)))
            spread[:, own] = slope / unit
            slopes.append(spread)
            offsets.append(offset / unit)
            aims.append(k)
        owners = np.repeat(np.arange(len(aims)), [len(own) for own in offsets])
        caps = np.array([aim.enough / aim.sum.unit for aim in self.aims])
        return Epigraph(np.vstack(slopes), np.concatenate(offsets), owners, np.array(aims), caps)

    def levels(self, x: Floats) -> Floats:
        """`(P,)`: those of the `epigraph` around `x`, which here need no tangents."""
        return np.concatenate(
            [
                term.levels(argument) / aim.sum.unit
                for aim, own in self._by_aim(x)
                for term, argument in aim.sum.by_term(own)
            ]
        )

    def _by_aim(self, x: Floats) -> Iterator[tuple[Aim, Floats]]:
        own = places(len(aim.sum.x) for aim in self.aims)
        return ((aim, x[place]) for aim, place in zip(self.aims, own, strict=True))
