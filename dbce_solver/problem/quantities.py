"""Quantities: all that an objective sees of a policy.

    x[k] = sum over s, a of  density[measure of k](s) * policy(s, a) * feature[k](s, a).

A label's density is one, and so is an agent's return. Under one measure they are linear in the *occupancy*, which is
`density * policy`. A *price* on each quantity is therefore a cost of each step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, without_traces
from dbce_solver.problem.measures import DISCOUNTED, Measure
from dbce_solver.runtime.chunks import places


class Occupancies:
    """One policy's chain under each measure. Its discounted chain under these `dynamics` may be `known` already."""

    def __init__(self, dynamics: Dynamics, policy: Floats, known: Chain | None = None) -> None:
        self.dynamics, self.policy = dynamics, policy
        self._chains = {} if known is None else {DISCOUNTED: known}

    def chain(self, measure: Measure) -> Chain:
        if measure not in self._chains:
            self._chains[measure] = measure.chain(self.dynamics, self.policy)
        return self._chains[measure]


class Features(NamedTuple):
    """Those of `n` quantities that have one measure.

    Attributes:
        table: `(n, S * width)`. It may be sparse.
        width: the number of joint actions; or 1 if the features depend on the state alone, which keeps them cheap.
    """

    measure: Measure
    table: Floats | sp.csr_array
    width: int = 1

    @classmethod
    def of_steps(cls, measure: Measure, table: Floats) -> "Features":
        """From a table `(S, A, n)`."""
        return cls(measure, table.reshape(-1, table.shape[2]).T, table.shape[1])

    @property
    def n_states(self) -> int:
        return int(self.table.shape[1] // self.width)

    @property
    def largest(self) -> float:
        """The size of the largest feature."""
        return float(max(self.table.max(), -self.table.min()))

    def totals(self, density: Floats, policy: Floats) -> Floats:
        """`(n,)`."""
        occupancy = density if self.width == 1 else (density[:, None] * policy).ravel()
        return np.asarray(self.table @ occupancy)

    def under_random_play(self, density: Floats) -> Floats:
        """`(n,)`: the totals if each state has this density, and plays all joint actions alike."""
        return self.totals(density, np.full((1, self.width), 1 / self.width))

    def costs(self, prices: Floats) -> Floats:
        """`(S, width, P)`, for prices `(P, n)`."""
        return np.asarray(self.table.T @ prices.T).reshape(-1, self.width, len(prices))

    def within(self, states: Ints, pairs: Ints) -> "Features":
        measure = self.measure.within(states, pairs)
        if self.width == 1:
            return Features(measure, self.table[:, states])
        return Features(measure, self.table[:, pairs.ravel()], pairs.shape[1])


@dataclass(frozen=True)
class Quantities:
    """A vector of them: those of each of the `blocks` in turn."""

    blocks: tuple[Features, ...]

    @classmethod
    def joined(cls, parts: list["Quantities"]) -> "Quantities":
        return cls(tuple(block for part in parts for block in part.blocks))

    @cached_property
    def size(self) -> int:
        return sum(block.table.shape[0] for block in self.blocks)

    @cached_property
    def measures(self) -> list[Measure]:
        return list(dict.fromkeys(block.measure for block in self.blocks))

    def totals(self, densities: Mapping[Measure, Floats], policy: Floats) -> Floats:
        """`(n,)`: their values, from each measure's density."""
        return np.concatenate([block.totals(densities[block.measure], policy) for block in self.blocks])

    def exact(self, play: Occupancies) -> Floats:
        """The values that are compared and reported."""
        return self.totals({each: play.chain(each).exact_density for each in self.measures}, play.policy)

    def smooth(self, play: Occupancies) -> Floats:
        """The values that guide the search. They differ only where play may never end; see `measures`."""
        return self.totals({each: play.chain(each).density for each in self.measures}, play.policy)

    def even(self, mass: float) -> Floats:
        """`(n,)`: their values if all states and joint actions were played alike."""
        shares = (np.full(block.n_states, block.measure.total(mass) / block.n_states) for block in self.blocks)
        return np.concatenate([block.under_random_play(own) for block, own in zip(self.blocks, shares, strict=True)])

    def costs(self, prices: Floats) -> dict[Measure, Floats]:
        """For prices `(P, n)`: what each step costs in each measure, as `(S, A, P)` or, if it can be, `(S, 1, P)`."""
        costs = {measure: np.zeros((self.blocks[0].n_states, 1, len(prices))) for measure in self.measures}
        for block, own in zip(self.blocks, self._places, strict=True):
            if prices[:, own].any():
                costs[block.measure] = costs[block.measure] + block.costs(prices[:, own])
        return costs

    def rough_costs(self, prices: Floats, mass: float) -> Floats:
        """The same, roughly as costs of discounted steps alone."""
        scaled = (measure.total(mass) / mass * own for measure, own in self.costs(prices).items())
        return np.asarray(sum(scaled))

    def gradient(self, play: Occupancies, prices: Floats, floor: float = 0.0) -> Floats:
        """`(S, A, P)`: the slopes of `prices @ smooth` by the policy, by the policy gradient theorem.

        With a `floor` under the densities, a state that is never visited has a slope too.
        """
        gradient = np.zeros((*play.policy.shape, len(prices)))
        for measure, costs in self.costs(prices).items():
            chain = play.chain(measure)
            gradient += (chain.density + floor)[:, None, None] * chain.q(np.broadcast_to(costs, gradient.shape))
        return gradient

    def meant(self, dynamics: Dynamics, policy: Floats) -> Floats:
        """The policy that the search means: without its dust, if play can last long enough for that to decide it."""
        is_smooth = all(measure.is_smooth(dynamics) for measure in self.measures)
        return policy if is_smooth else without_traces(policy)

    def within(self, states: Ints, pairs: Ints) -> "Quantities":
        """The same in a game of these states alone, whose joint actions stand for these `pairs` of the whole."""
        return Quantities(tuple(block.within(states, pairs) for block in self.blocks))

    @cached_property
    def _places(self) -> list[slice]:
        return places(block.table.shape[0] for block in self.blocks)
