"""The fixed-Q problem where its quantities count play in different chains, so that it is no linear program.

A mixture of occupancies is then a policy's in one of the chains alone. So policies themselves are mixed, by successive
linear programs in a trust region. Each finds its vertices as the `Master` does, one price at a time. The result is a
local optimum, and every step is judged by the exact quantities.
"""

import math
from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics, distribution, expectation
from dbce_solver.fixed_q.penalty import Penalty, fine_units, weights_for
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.fixed_q.trust_region import Step, descent
from dbce_solver.problem.objective import Epigraph, Objective
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.runtime.lp import Program, Solver
from dbce_solver.tolerances import LP_TOLERANCE, RELATIVE, UNVISITED

MOST_STEPS, MOST_VERTICES = 40, 8
"""Of one descent, and the most new vertices in one step."""


class Point(NamedTuple):
    """A policy's occupancies, with the objective taken there."""

    play: Occupancies
    objective: Objective

    @property
    def policy(self) -> Floats:
        return self.play.policy


class Mix(NamedTuple):
    weights: Floats  # of the vertices
    prices: Floats  # of the pieces
    promise: float  # the gain by the linear model, in the last aim's unit


class Linearised:
    """Descents within the polytopes."""

    def __init__(self, dynamics: Dynamics, objective: Objective, polytopes: Simplices, solver: Solver) -> None:
        self._dynamics, self._objective, self._polytopes, self._solver = dynamics, objective, polytopes, solver

    def least(self, start: Floats, steps: int = MOST_STEPS) -> Point:
        """Where the last aim is locally least, or enough. The limits must hold at the `start`."""
        here = self._at(start)
        return deque([here, *islice(descent(here, self._step, 1.0), steps)], maxlen=1)[0]

    def _at(self, policy: Floats) -> Point:
        quantities = self._objective.quantities
        self._solver.clock.charge(len(quantities.measures) * self._dynamics.work)
        play = Occupancies(self._dynamics, quantities.meant(self._dynamics, policy))
        return Point(play, self._objective.at(play))

    def _step(self, here: Point, radius: float) -> Step[Point] | None:
        cost, enough = here.objective.last
        # Along a curved limit, steps could creep on for ever.
        least_gain = cost.tie if here.objective.limits else cost.precision / 10
        if cost.value <= enough + least_gain or radius < RELATIVE:
            return None
        policy, promise = self._proposal(here, radius)
        # A step that promises nothing may still improve the play in states that are not visited.
        if promise < least_gain and np.abs(policy - here.policy).max() < 10 * RELATIVE:
            return None
        there = self._at(self._within_the_limits(policy))
        is_within = all(own.value <= cap + own.precision / 3 for own, cap in there.objective.limits)
        gain = cost.value - there.objective.last.sum.value if is_within else -math.inf
        return Step(there, promise - 4 * least_gain, gain)

    def _within_the_limits(self, policy: Floats) -> Floats:
        """Their curvature takes a step past them, so a few more steps go back."""
        if not (limits := self._objective.limits):
            return policy
        return Linearised(self._dynamics, Objective(limits), self._polytopes, self._solver).least(policy, 4).policy

    def _proposal(self, here: Point, radius: float) -> tuple[Floats, float]:
        """The best mixture of vertices by the linear model, and the gain that it promises."""
        objective, cost = here.objective, here.objective.last.sum
        epigraph = objective.epigraph(objective.x)
        gradient = objective.quantities.gradient(here.play, epigraph.slopes, UNVISITED)
        gradient -= expectation(here.policy, gradient)[:, None]

        vertices, changes = [here.policy], [np.zeros(len(epigraph.term))]
        mix = self._mix(objective, epigraph, np.array(changes), radius)
        for _ in range(MOST_VERTICES):
            margin = LP_TOLERANCE * min(own.precision / own.coarse_precision for own, _ in objective.aims)
            vertex = self._cheapest(gradient @ mix.prices, here.policy, margin)
            change = np.einsum("sa,sar->r", vertex, gradient)
            if min(mix.prices @ each for each in changes) - mix.prices @ change < cost.precision / cost.unit / 100:
                break
            vertices.append(vertex)
            changes.append(change)
            mix = self._mix(objective, epigraph, np.array(changes), radius)

        policy = np.tensordot(mix.weights, vertices, 1)
        is_visited = np.any([here.play.chain(each).density > 0 for each in objective.quantities.measures], axis=0)
        policy[~is_visited] = vertex[~is_visited]
        return self._polytopes.rounded(distribution(policy), vertex), mix.promise * cost.unit

    def _cheapest(self, costs: Floats, policy: Floats, margin: float) -> Floats:
        """The states are independent, so each one's costs are scaled to a range of 1."""
        costs = np.where(self._polytopes.usable | (policy > 0), costs, 0.0)
        costs /= np.maximum(np.ptp(costs, axis=1, keepdims=True), 1e-300)
        return self._polytopes.cheapest(costs, policy, np.arange(len(policy)), margin)

    def _mix(self, objective: Objective, epigraph: Epigraph, changes: Floats, radius: float) -> Mix:
        """`changes` `(V, P)` are each vertex's to the pieces. All but the first share a weight of at most `radius`."""
        count, program = len(objective.aims), Program()
        levels, units = epigraph.levels(objective.x), fine_units(objective, count)
        penalty = Penalty(program, epigraph, levels, weights_for(objective, count), units)
        in_units = changes[1:] / penalty.row_units
        # Where play may be trapped, slopes are huge, so a weight is counted in smaller units. Only half of the digits
        # of a small chance are taken back in that way, or what the vertex does for another aim could not be seen.
        sizes = np.maximum(np.sqrt(np.abs(in_units * changes[1:]).max(axis=1)), 1.0)
        # A tie is settled by the shortest step. HiGHS drops a tiny coefficient, so the radius is also a bound.
        shares = program.variables(len(sizes), upper=radius * sizes, cost=LP_TOLERANCE / 10)
        program.add(penalty.rows[:, None], shares, in_units.T / sizes)
        program.add(program.rows(1, upper=radius), shares, 1 / sizes)
        answer = self._solver.minimise(program)
        weights, unit = answer.x[shares] / sizes, float(penalty.aim_units[-1])
        promise = -float(answer.x[penalty.changes] @ epigraph.cost) * unit
        return Mix(np.append(1 - weights.sum(), weights), penalty.prices(answer, unit).pieces, promise)
