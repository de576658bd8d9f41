"""The fixed-Q problem where its parts count play in different chains, so that it is no linear program.

That is so if the error has several measures, or if a preference has the agents' discount and the error has none. A
mixture of occupancies is then a policy's in one of the chains alone. So policies themselves are mixed, by successive
linear programs in a trust region. Each finds its vertices as the `Master` does, one price at a time. The result is a
local optimum, and every step is judged by the exact densities.
"""

import math
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Dynamics, distribution, expectation
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.problem.error import Error
from dbce_solver.problem.measures import DISCOUNTED, Densities
from dbce_solver.runtime.lp import Program, Solver

MOST_STEPS, MOST_VERTICES = 40, 8
"""Of one descent, and the most new vertices in one step."""

LEAST_RADIUS = 1e-4

UNVISITED = 1e-30
"""The density of a state that is never visited, so that its play improves too."""

CAP_PRICE = 1e3
"""What passing the cap costs a linear program, in the units of the error and of the loss."""


class Measured(NamedTuple):
    policy: Floats
    densities: Densities
    error: float
    scale: Error  # the error, at the scale that it has here

    @property
    def unit(self) -> float:
        """Of the error, in the linear programs from here."""
        return self.scale.unit / self.scale.zoom

    @property
    def gap(self) -> float:
        """The least gain that counts, in that unit."""
        return self.scale.precision / self.unit / 10


class Proposal(NamedTuple):
    policy: Floats
    promise: float  # the gain by the linear model


class Linearised:
    """The `best` policy so far, within the polytopes."""

    def __init__(self, dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> None:
        self._dynamics, self._polytopes, self._solver = dynamics, polytopes, solver
        self._error = error.near(error.densities(dynamics, start).exact)
        self.best = self._at(start)

    def reduce_error(self, enough: float) -> None:
        """Make the error locally least, or at most `enough`."""
        self.best = self._lowered(self.best, enough, MOST_STEPS)

    def reduce_loss(self, losses: Floats, cap: float) -> None:
        """Lower the largest of the discounted sums of `losses` `(S, A, L)`, at an error up to `cap`."""

        def loss_of(point: Measured) -> float:
            chain = DISCOUNTED.chain(self._dynamics, point.policy)
            return float((self._dynamics.initial @ chain.values(losses)).max())

        losses = losses / max(abs(loss_of(self.best)), 1.0)  # a huge reward would ruin the linear programs
        radius, loss, gap = 1.0, loss_of(self.best), self.best.gap
        for _ in range(MOST_STEPS):
            step = self._step(self.best, radius, losses, cap)
            if radius < LEAST_RADIUS or (step.promise < gap and _is_same(step.policy, self.best.policy)):
                return
            there = self._lowered(self._at(step.policy), cap, 4)  # the error's curvature takes a step past the cap
            gain = loss - loss_of(there) if there.error <= cap + there.scale.precision / 3 else -math.inf
            if gain >= 0:
                self.best, loss = there, loss - gain
            radius = _resized(radius, gain, step.promise, gap)

    def _lowered(self, here: Measured, enough: float, steps: int) -> Measured:
        radius = 1.0
        for _ in range(steps):
            unit, gap = here.unit, here.gap
            if here.error <= enough + gap * unit or radius < LEAST_RADIUS:
                break
            step = self._step(here, radius, None, enough)
            if step.promise < gap and _is_same(step.policy, here.policy):
                break
            there = self._at(step.policy)
            gain = (here.error - there.error) / unit
            if gain >= 0:
                here = there
            radius = _resized(radius, gain, step.promise, gap)
        return here

    def _at(self, policy: Floats) -> Measured:
        self._solver.clock.charge(len(self._error.measures) * self._dynamics.work)
        policy = self._error.meant(self._dynamics, policy)
        densities = self._error.densities(self._dynamics, policy)
        scale = self._error.near(densities.exact) if self._error.exact else self._error
        return Measured(policy, densities, self._error(densities.exact), scale)

    def _step(self, here: Measured, radius: float, losses: Floats | None, cap: float) -> Proposal:
        """The best mixture of vertices by the linear model. Those other than `here` get at most the share `radius`."""
        slopes, offsets, term = self._error.pieces(here.densities.exact)
        levels = here.scale.zoom * (slopes @ here.densities.exact + offsets)
        gradient = here.scale.zoom * here.densities.gradient(slopes, UNVISITED)
        is_unvisited = ~np.any([chain.density > 0 for chain in here.densities.chains], axis=0)
        if losses is not None:
            chain = DISCOUNTED.chain(self._dynamics, here.policy)
            q = chain.q(losses)
            levels = np.append(levels, self._dynamics.initial @ expectation(here.policy, q))
            gradient = np.concatenate([gradient, (chain.density + UNVISITED)[:, None, None] * q], axis=2)
        gradient -= expectation(here.policy, gradient)[:, None]

        vertices, changes = [here.policy], [np.zeros(len(levels))]
        weights, prices, cost = self._mix(here, levels, np.array(changes), term, radius, cap)
        first_cost = cost
        for _ in range(MOST_VERTICES):
            vertex = self._cheapest(gradient @ prices, here.policy, 1e-9 / here.scale.zoom)
            change = np.einsum("sa,sar->r", vertex, gradient)
            if min(prices @ each for each in changes) - prices @ change < here.gap / 10:
                break
            vertices.append(vertex)
            changes.append(change)
            weights, prices, cost = self._mix(here, levels, np.array(changes), term, radius, cap)

        policy = np.tensordot(weights, vertices, 1)
        policy[is_unvisited] = vertex[is_unvisited]
        return Proposal(distribution(policy), first_cost - cost)

    def _cheapest(self, costs: Floats, policy: Floats, margin: float) -> Floats:
        """The states are independent, so each one's costs are scaled to a range of 1."""
        costs = np.where(self._polytopes.usable | (policy > 0), costs, 0.0)
        costs /= np.maximum(np.ptp(costs, axis=1, keepdims=True), 1e-300)
        return self._polytopes.cheapest(costs, policy, np.arange(len(policy)), margin)

    def _mix(
        self, here: Measured, levels: Floats, changes: Floats, term: Ints, radius: float, cap: float
    ) -> tuple[Floats, Floats, float]:
        """The vertices' weights, the rows' prices and the cost. Rows past the pieces of the error are losses."""
        pieces, has_losses = len(term), len(levels) > len(term)
        # Where play may be trapped, slopes are huge, so a weight is counted in smaller units. Only half of the zoom's
        # digits are taken back in that way, or what the vertex does for the loss would be too small to see.
        sizes = np.maximum(np.abs(changes).max(axis=1) / math.sqrt(here.scale.zoom), 1.0)
        program = Program()
        # A tie is settled by the shortest step. HiGHS drops a tiny coefficient, so the radius is also a bound.
        shares = program.variables(len(changes) - 1, upper=radius * sizes[1:], cost=here.gap / 100)
        terms = program.variables(term.max() + 1, lower=-np.inf)
        rows = program.rows(len(levels), upper=-levels)
        program.add(rows[:, None], shares, changes[1:].T / sizes[1:])
        program.add(rows[:pieces], terms[term], -1.0)
        program.add(program.rows(1, upper=radius), shares, 1 / sizes[1:])
        # The cost is what the error passes the cap by. With no cap to speak of, it is the error itself.
        has_cap = cap > -math.inf
        total = program.rows(1, upper=cap / here.unit if has_cap else 0.0)
        excess = program.variables(1, lower=0.0 if has_cap else -np.inf, cost=CAP_PRICE if has_losses else 1.0)
        program.add(total, terms, 1.0)
        program.add(total, excess, -1.0)
        if has_losses:
            program.add(rows[pieces:], program.variables(1, lower=-np.inf, cost=1.0), -1.0)
        answer = self._solver.minimise(program)
        weights = answer.x[shares] / sizes[1:]
        return np.append(1 - weights.sum(), weights), np.maximum(answer.prices[rows], 0), answer.cost


def _is_same(policy: Floats, other: Floats) -> bool:
    """A step that promises nothing may still improve the play in states that are not visited."""
    return bool(np.abs(policy - other).max() < 1e-3)


def _resized(radius: float, gain: float, promise: float, gap: float) -> float:
    if gain < promise / 4 - gap:
        return radius / 4
    return min(2 * radius, 1.0) if gain > promise * 3 / 4 else radius
