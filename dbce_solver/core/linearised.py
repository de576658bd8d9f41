"""The stage problem where its parts count play in different chains, so that it is no linear program.

That is so if the error has several measures, or if a preference has the agents' discount and the error has none. A
mixture of occupancies is then a policy's in one of the chains alone. So policies themselves are mixed, by successive
linear programs in a trust region. Each finds its vertices as the `Master` does, one price at a time. The result is a
local optimum, and every step is judged by the exact densities.
"""

import math
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.dynamics import Chain, Dynamics, distribution, expectation
from dbce_solver.core.lp import Program, Solver
from dbce_solver.core.measures import Densities
from dbce_solver.core.polytopes import Simplices
from dbce_solver.core.terms import Error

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


class Proposal(NamedTuple):
    policy: Floats
    promise: float  # the gain by the linear model


class Linearised:
    """The `best` policy so far, within the polytopes."""

    def __init__(self, dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> None:
        self._dynamics, self._error, self._polytopes, self._solver = dynamics, error, polytopes, solver
        self.best = self._at(start)
        self._error = error.near(self.best.densities.exact)
        self._gap = self._error.precision / self._error.unit / 10

    def reduce_error(self, enough: float) -> None:
        """Make the error locally least, or at most `enough`."""
        self.best = self._lowered(self.best, enough, MOST_STEPS)

    def reduce_loss(self, losses: Floats, cap: float) -> None:
        """Lower the largest of the discounted sums of `losses` `(S, A, L)`, at an error up to `cap`."""

        def loss_of(point: Measured) -> float:
            return float((self._dynamics.initial @ Chain(self._dynamics, point.policy).values(losses)).max())

        radius, loss = 1.0, loss_of(self.best)
        for _ in range(MOST_STEPS):
            step = self._step(self.best, radius, losses, cap)
            if radius < LEAST_RADIUS or (step.promise < self._gap and _is_same(step.policy, self.best.policy)):
                return
            there = self._lowered(self._at(step.policy), cap, 4)  # the error's curvature takes a step past the cap
            gain = loss - loss_of(there) if there.error <= cap + 3 * self._gap * self._error.unit else -math.inf
            if gain >= 0:
                self.best, loss = there, loss - gain
            radius = _resized(radius, gain, step.promise, self._gap)

    def _lowered(self, here: Measured, enough: float, steps: int) -> Measured:
        radius, unit = 1.0, self._error.unit
        for _ in range(steps):
            if here.error <= enough + self._gap * unit or radius < LEAST_RADIUS:
                break
            step = self._step(here, radius, None, enough)
            if step.promise < self._gap and _is_same(step.policy, here.policy):
                break
            there = self._at(step.policy)
            gain = (here.error - there.error) / unit
            if gain >= 0:
                here = there
            radius = _resized(radius, gain, step.promise, self._gap)
        return here

    def _at(self, policy: Floats) -> Measured:
        self._solver.clock.charge(len(self._error.measures) * self._dynamics.work)
        densities = self._error.densities(self._dynamics, policy)
        return Measured(policy, densities, self._error(densities.exact))

    def _step(self, here: Measured, radius: float, losses: Floats | None, cap: float) -> Proposal:
        """The best mixture of vertices by the linear model. Those other than `here` get at most the share `radius`."""
        slopes, offsets, term = self._error.pieces(here.densities.exact)
        levels = slopes @ here.densities.exact + offsets
        gradient = here.densities.gradient(slopes, UNVISITED)
        is_unvisited = ~np.any([chain.density > 0 for chain in here.densities.chains], axis=0)
        if losses is not None:
            chain = Chain(self._dynamics, here.policy)
            q = chain.q(losses)
            levels = np.append(levels, self._dynamics.initial @ expectation(here.policy, q))
            gradient = np.concatenate([gradient, (chain.density + UNVISITED)[:, None, None] * q], axis=2)
        gradient -= expectation(here.policy, gradient)[:, None]

        vertices, changes = [here.policy], [np.zeros(len(levels))]
        weights, prices, cost = self._mix(levels, np.array(changes), term, radius, cap)
        first_cost = cost
        for _ in range(MOST_VERTICES):
            vertex = self._cheapest(gradient @ prices, here.policy)
            change = np.einsum("sa,sar->r", vertex, gradient)
            if min(prices @ each for each in changes) - prices @ change < self._gap / 10:
                break
            vertices.append(vertex)
            changes.append(change)
            weights, prices, cost = self._mix(levels, np.array(changes), term, radius, cap)

        policy = np.tensordot(weights, vertices, 1)
        policy[is_unvisited] = vertex[is_unvisited]
        return Proposal(distribution(policy), first_cost - cost)

    def _cheapest(self, costs: Floats, policy: Floats) -> Floats:
        """The states are independent, so each one's costs are scaled to a range of 1."""
        costs = np.where(self._polytopes.usable | (policy > 0), costs, 0.0)
        costs /= np.maximum(np.ptp(costs, axis=1, keepdims=True), 1e-300)
        return self._polytopes.cheapest(costs, policy, np.arange(len(policy)), 1e-9)

    def _mix(
        self, levels: Floats, changes: Floats, term: Ints, radius: float, cap: float
    ) -> tuple[Floats, Floats, float]:
        """The vertices' weights, the rows' prices and the cost. Rows past the pieces of the error are losses."""
        pieces, has_losses = len(term), len(levels) > len(term)
        sizes = np.maximum(np.abs(changes).max(axis=1), 1.0)  # where play may be trapped, slopes are huge
        program = Program()
        shares = program.variables(len(changes) - 1, cost=self._gap / 100)  # a tie is settled by the shortest step
        terms = program.variables(term.max() + 1, lower=-np.inf)
        rows = program.rows(len(levels), upper=-levels)
        program.add(rows[:, None], shares, changes[1:].T / sizes[1:])
        program.add(rows[:pieces], terms[term], -1.0)
        program.add(program.rows(1, upper=radius), shares, 1 / sizes[1:])
        # The cost is what the error passes the cap by. With no cap to speak of, it is the error itself.
        has_cap = cap > -math.inf
        total = program.rows(1, upper=cap / self._error.unit if has_cap else 0.0)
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
