"""The fixed-Q problem as a linear program, which it is while all its quantities count play in one chain.

It is solved by Dantzig-Wolfe decomposition. A small master LP mixes the occupancies of a few policies and puts a price
on the quantities. At a fixed price the problem is an MDP whose actions are the polytopes, and policy iteration gives
the next policy to mix. Every step starts from the last policy and moves only for a gain, which breaks ties towards it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, distribution, expectation
from dbce_solver.fixed_q.penalty import Penalty, fine_units, weights_for
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.problem.objective import Objective
from dbce_solver.problem.sums import Sum
from dbce_solver.runtime.lp import Program, Solver
from dbce_solver.tolerances import DUST, ROUNDING, UNVISITED

MOST_ROUNDS = 200
"""Of the master LP, and of policy iteration five times as many."""

STEEPEST = 1e5
"""A tangent steeper than this, in its aim's unit, would ruin the master LP's accuracy."""


class Point(NamedTuple):
    """A policy's chain, and its quantities."""

    chain: Chain
    x: Floats


class Column(NamedTuple):
    """A policy's quantities and occupancy. That is kept by the pairs that it plays, since there may be hundreds."""

    x: Floats
    density: Floats
    pairs: Ints
    odds: Floats

    @classmethod
    def of(cls, point: Point) -> "Column":
        policy = point.chain.policy
        pairs = np.flatnonzero(policy > 0)
        return cls(point.x, point.chain.density, pairs, policy.ravel()[pairs])


class Mix(NamedTuple):
    """The master LP's answer. By its prices, no policy within the limits costs less than `price . x + constant`."""

    point: Point
    price: Floats
    constant: float


class Master:
    """The policies found so far, and the `best` mixture of their occupancies. The objective must have one measure.

    Attributes:
        lower_bound: on the aim in hand, within the limits before it.
    """

    def __init__(
        self, dynamics: Dynamics, objective: Objective, polytopes: Simplices, start: Floats, solver: Solver
    ) -> None:
        self._dynamics, self._objective, self._polytopes, self._solver = dynamics, objective, polytopes, solver
        (self._measure,) = objective.quantities.measures
        self._mass = self._measure.most(dynamics)
        self._place = 0
        self.best = self._at(self._measure.chain(dynamics, start))
        self._begin()

    def minimise(self, place: int, work: float) -> None:
        """Make the aim in this place least, or enough. Those before it stay where they are, or enough.

        Tangents close in on a curve slowly, so their rounds end after so much `work`.
        """
        self._place, self.lower_bound = place, -np.inf
        here = self._objective.near(self.best.x).aims
        limits = list(zip(self._objective.aims[:place], here, strict=False))
        held = [old._replace(enough=now.held().enough) for old, now in limits]
        self._objective = Objective((*held, *self._objective.aims[place:]))
        if any((now.sum.precisions < old.sum.precisions / 3).any() for old, now in limits):
            self._begin()
        self._descend(work)
        # An answer and its bound are only as precise as the scale that they were found at.
        while (finer := self._cost_at(self.best)).precision < self._cost.precision / 3:
            if finer.value <= self._objective.aims[place].enough + finer.precision / 4:
                return
            self._begin()
            self._descend(work)

    @property
    def _cost(self) -> Sum:
        """The sum that is being made least, at the scale that the master works at."""
        return self._objective.aims[self._place].sum

    @property
    def _least_saving(self) -> float:
        """In the cost's unit."""
        return self._cost.precision / self._cost.unit / 10

    def _cost_at(self, point: Point) -> Sum:
        return self._objective.near(point.x).aims[self._place].sum

    def _at(self, chain: Chain) -> Point:
        return Point(chain, self._objective.quantities.totals({self._measure: chain.density}, chain.policy))

    def _begin(self) -> None:
        """From the best mixture alone, at the scale that the objective has there."""
        self._objective, self.lower_bound = self._objective.near(self.best.x), -np.inf
        self._columns, self._latest = [Column.of(self.best)], self.best
        self._epigraph = self._objective.epigraph(self.best.x)

    def _descend(self, work: float) -> None:
        for _ in self._rounds(work):
            if self._is_done():
                return
            mix = self._mix()
            rounded = self._rounded(mix.point)
            if self._is_better(rounded):
                self.best = rounded
            if self._is_done():
                return
            costs = self._objective.quantities.costs(mix.price[None])[self._measure][..., 0]
            costs = np.broadcast_to(costs, self._dynamics.allowed.shape)
            chain, shortfall = self._cheapest(costs, rounded.chain)
            column = self._at(chain)
            priced = float(mix.price @ column.x) + mix.constant
            proved = priced - shortfall - self._measure.slack(self._dynamics, chain, costs)
            self.lower_bound = max(self.lower_bound, proved * self._cost.unit)

            if saves := float(mix.price @ (mix.point.x - column.x)) > self._least_saving:
                self._columns.append(Column.of(column))
                self._latest = column
            if not self._add_tangents(mix.point.x) and not saves:
                return

    def _rounds(self, work: float) -> Iterator[None]:
        clock, began = self._solver.clock, self._solver.clock.work
        for done in range(MOST_ROUNDS):
            if self._objective.is_curved and done >= 4 and clock.work - began > work:
                return
            yield

    def _is_done(self) -> bool:
        enough = max(self._objective.aims[self._place].enough, self.lower_bound)
        return self._cost_at(self.best).value <= enough + self._cost.precision / 10

    def _is_better(self, point: Point) -> bool:
        limits = zip(self._objective.aims[: self._place], self._objective.near(point.x).aims, strict=False)
        for (old, cap), (now, _) in limits:
            if now.value > cap + (old if old.is_curved else now).precision / 3:
                return False
        return self._cost_at(point).value < self._cost_at(self.best).value - self._cost.precision / 100

    def _add_tangents(self, x: Floats) -> bool:
        """If the model of a curve is too low there. Returns whether it was."""
        objective, epigraph = self._objective, self._epigraph
        if not objective.is_curved:
            return False
        for _ in range(30):
            tangents = objective.epigraph(x).of_terms(objective.curved_terms)
            if np.abs(tangents.slopes).max() * self._mass <= STEEPEST:
                break
            x = (x + self.best.x) / 2
        gaps = tangents.highest(tangents.levels(x)) - epigraph.highest(epigraph.levels(x))
        least_gaps = np.array([own.precision / own.unit / 20 for own, _ in objective.aims])
        if is_too_low := bool((gaps > least_gaps[epigraph.aim]).any()):
            self._epigraph = epigraph.joined(tangents)
        return is_too_low

    def _mix(self) -> Mix:
        """The master LP. It is written in changes from the best mixture."""
        objective, epigraph, place = self._objective, self._epigraph, self._place
        caps = np.array([enough / own.unit for own, enough in objective.aims])
        caps[place] = -np.inf
        levels = epigraph.levels(self.best.x)
        changes = epigraph.slopes @ np.array([column.x - self.best.x for column in self._columns]).T
        # HiGHS refuses coefficients that are far above 1 / DUST.
        largest = np.abs(changes).max(axis=1)
        units = np.maximum(fine_units(objective, place + 1), DUST * epigraph.highest(largest))

        program = Program()
        penalty = Penalty(program, epigraph._replace(caps=caps), levels, weights_for(objective, place + 1), units)
        shares = program.variables(len(self._columns))
        program.add(program.rows(1, 1.0, 1.0), shares, 1.0)
        program.add(penalty.rows[:, None], shares, changes[penalty.is_used] / penalty.row_units[:, None])
        answer = self._solver.minimise(program)

        weights = distribution(answer.x[shares])
        point = (
            self._latest if weights[-1] == 1 else self._at(self._measure.chain(self._dynamics, self._mixed(weights)))
        )
        prices = penalty.prices(answer, penalty.aim_units[place])
        constant = prices.pieces @ epigraph.offsets - prices.aims[:place] @ caps[:place]
        return Mix(point, prices.pieces @ epigraph.slopes, float(constant))

    def _rounded(self, mixture: Point) -> Point:
        policy = self._polytopes.rounded(mixture.chain.policy, self._latest.chain.policy)
        return mixture if policy is mixture.chain.policy else self._at(self._measure.chain(self._dynamics, policy))

    def _mixed(self, weights: Floats) -> Floats:
        """The policy of a mixture of occupancies. A state that none visits gets the plain average of their play."""
        mixed = np.zeros(self._dynamics.allowed.shape)
        for weight, (_, density, pairs, odds) in zip(weights, self._columns, strict=True):
            if weight:
                mixed.ravel()[pairs] += weight * (density[pairs // self._dynamics.n_actions] + UNVISITED) * odds
        return distribution(mixed)

    def _cheapest(self, costs: Floats, chain: Chain) -> tuple[Chain, float]:
        """Policy iteration from `chain`. Also returns how much cheaper any policy at all could be."""
        usable, policy, seen = self._polytopes.usable, chain.policy, np.full(costs.shape, np.inf)
        least = self._least_saving / self._mass / 100
        for _ in range(5 * MOST_ROUNDS):
            self._solver.clock.charge(self._dynamics.work)
            q = chain.q(costs)
            now = expectation(policy, q)
            rounding = self._rounding(costs, now, chain, least)
            margin = np.maximum(rounding, least)
            q -= now[:, None]
            savings = -np.where(usable, q, np.inf).min(axis=1)
            states = np.flatnonzero(savings > margin)
            # A state whose costs are as they were when it was last solved has nothing to gain.
            extra = (q[states] + savings[states, None]) * usable[states]
            changed = np.abs(extra - seen[states]).max(axis=1) > margin[states]
            states, extra = states[changed], extra[changed]
            seen[states] = extra
            found = self._polytopes.cheapest(q[states] / margin[states, None], policy[states], states, 1.0)
            if np.array_equal(found, policy[states]):  # no state's polytope has anything cheaper by the margin
                return chain, self._shortfall(np.clip(savings, 0, 3 * margin), 3 * rounding)
            policy = policy.copy()
            policy[states] = found
            chain = self._measure.chain(self._dynamics, policy)
        return chain, max(float(savings.max()), 0.0) * self._mass

    def _rounding(self, costs: Floats, values: Floats, chain: Chain, enough: float) -> Floats:
        """`(S,)`: that of each state's Q. If the largest value's is not small `enough`, each state has its own."""
        largest = ROUNDING / 10 * np.abs(values).max()
        if largest <= enough:
            return np.full(len(values), largest)
        sizes = np.abs(chain.values(np.abs(costs)) if costs.min() < 0 < costs.max() else values)  # costs may cancel
        own = ROUNDING / 10 * expectation(chain.policy, np.abs(costs) + chain.dynamics.ahead(sizes))
        return np.asarray(np.minimum(own, largest))

    def _shortfall(self, savings: Floats, rounding: Floats) -> float:
        """What the `savings` `(S,)` that are left can add up to.

        Those within `rounding` are a share of their own states' values, so they add up to that share of the start's.
        """
        is_rounding = savings <= rounding
        share = np.divide(savings, rounding, out=np.zeros(len(savings)), where=is_rounding & (rounding > 0)).max()
        return float(share * (self._dynamics.initial @ rounding) + savings[~is_rounding].max(initial=0.0)) * self._mass
