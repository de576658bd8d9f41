"""The fixed-Q problem as a linear program, which it is while all its parts count play in one chain.

It is solved by Dantzig-Wolfe decomposition. A small master LP mixes the occupancies of a few policies and puts a price
on the density. At a fixed price the problem is an MDP whose actions are the polytopes, and policy iteration gives the
next policy to mix. Every step starts from the last policy and moves only for a gain, which breaks ties towards it.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, distribution, expectation
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.problem.error import Error
from dbce_solver.runtime.lp import Program, Solver
from dbce_solver.tolerances import TOLERANCE

MAX_ROUNDS = 200
STAGE_WORK, BOUND_WORK = 0.1, 3.0
"""Tangents close in on a curved function slowly, so its rounds end after this much work; see `Clock`."""

STEEPEST = 1e5
"""A tangent steeper than this, in the error's unit, would ruin the master LP's accuracy."""

LARGEST = 1e12
"""Of the master LP's coefficients. HiGHS refuses those that are much larger."""

MAX_SWEEPS = 1000

Q_ROUNDING = 1e-14
"""Policy iteration does not move for a saving below this share of the values."""


class Mix(NamedTuple):
    chain: Chain
    cost: float  # by the master's model
    piece_prices: Floats
    loss_prices: Floats


class Column(NamedTuple):
    """A policy's occupancy, kept by the pairs that it plays, since a large game may need hundreds."""

    density: Floats
    pairs: Ints
    odds: Floats

    @classmethod
    def of(cls, chain: Chain) -> "Column":
        return cls(chain.density, pairs := np.flatnonzero(chain.policy > 0), chain.policy.ravel()[pairs])

    def total(self, costs: Floats) -> Floats:
        """The sum of `costs` `(S, A, ...)` over the occupancy."""
        states, actions = np.divmod(self.pairs, costs.shape[1])
        return np.asarray((self.density[states] * self.odds) @ costs[states, actions])


class Master:
    """The policies found so far, the `best` mixture of their occupancies, and the `lower_bound` that prices prove.

    The error must have one measure, and only the discounted one can be given losses.
    """

    def __init__(self, dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> None:
        self._dynamics, self._polytopes, self._solver = dynamics, polytopes, solver
        (self._measure,) = error.measures
        self._chain = partial(self._measure.chain, dynamics)
        self._mass = self._measure.most(dynamics)
        self.best, self.error = self._chain(start), error
        self._begin()

    def reduce_error(self, enough: float, work: float) -> None:
        """Make the error least, or at most `enough`."""
        self._descend(enough, work)
        # An answer and its bound are only as precise as the scale that they were found at.
        while (finer := self.error.near(self.best.density)).precision < self.error.precision / 3:
            if finer(self.best.density) <= enough + finer.precision / 4:
                return
            self._begin()
            self._descend(enough, work)

    def _begin(self) -> None:
        """From the best mixture alone, at the scale that the error has there."""
        self.error, self.lower_bound = self.error.near(self.best.density), -np.inf
        self._columns, self._latest = [Column.of(self.best)], self.best
        self._pieces = self.error.pieces(self.best.density)
        self._gap = self.error.precision / self.error.unit / 10

    def _descend(self, enough: float, work: float) -> None:
        error, margin = self.error, self._gap * self.error.unit
        for _ in self._rounds(work):
            if error(self.best.density) <= max(enough, self.lower_bound) + margin:
                break
            mix = self._mix(None, np.inf)
            if error(mix.chain.density) < error(self.best.density) - margin / 10:
                self.best = mix.chain
            if error(self.best.density) <= max(enough, self.lower_bound) + margin:
                break
            price = mix.piece_prices @ self._pieces.slopes
            column, shortfall = self._cheapest(np.broadcast_to(price[:, None], mix.chain.policy.shape), mix.chain)
            priced = float(price @ column.density + mix.piece_prices @ self._pieces.offsets)
            proved = priced - shortfall - self._measure.slack(self._dynamics, column, price)
            self.lower_bound = max(self.lower_bound, proved * error.unit)
            if not self._extend(mix, column, mix.cost - priced):
                break

    def reduce_loss(self, losses: Floats, cap: float) -> float:
        """Make the loss least among the mixtures with an error up to `cap`. Returns a loss that none can beat."""
        if (self.error.near(self.best.density).precisions < self.error.precisions / 3).any():
            self._begin()
        least, bound = float(Column.of(self.best).total(losses).max()), -np.inf
        for _ in self._rounds(STAGE_WORK):
            mix = self._mix(losses, cap)
            if mix.cost < least - 1e-9 * min(1.0, 100 / self._mass) and self._is_within(mix.chain, cap):
                self.best, least = mix.chain, mix.cost
            costs = (mix.piece_prices @ self._pieces.slopes)[:, None] + losses @ mix.loss_prices
            column, shortfall = self._cheapest(costs, mix.chain)
            saving = float(Column.of(mix.chain).total(costs) - Column.of(column).total(costs))
            bound = max(bound, mix.cost - saving - shortfall)
            if not self._extend(mix, column, saving):
                break
        return bound

    def _is_within(self, chain: Chain, cap: float) -> bool:
        scale = self.error.near(chain.density) if self.error.exact else self.error
        return self.error(chain.density) <= cap + scale.precision / 3

    def _rounds(self, work: float) -> Iterator[None]:
        clock, began = self._solver.clock, self._solver.clock.work
        for done in range(MAX_ROUNDS):
            if not self.error.exact and done >= 4 and clock.work - began > work:
                return
            yield

    def _extend(self, mix: Mix, column: Chain, saving: float) -> bool:
        """Add the column if it saves anything, and tangents if the model is too low at the mixture."""
        if saving > self._gap:
            self._columns.append(Column.of(column))
            self._latest = column
        if not self.error.exact:
            density = mix.chain.density
            for _ in range(30):
                tangents = self.error.pieces(density)
                if np.abs(tangents.slopes).max() * self._mass <= STEEPEST:
                    break
                density = (density + self.best.density) / 2
            model = np.full(len(self.error.terms), -np.inf)
            np.maximum.at(model, self._pieces.term, self._pieces.slopes @ density + self._pieces.offsets)
            if (tangents.slopes @ density + tangents.offsets > model[tangents.term] + self._gap / 2).any():
                self._pieces = self._pieces.joined(tangents)
                return True
        return saving > self._gap

    def _mix(self, losses: Floats | None, cap: float) -> Mix:
        """The master LP: the least error, or with `losses` the least loss at an error up to `cap`."""
        slopes, offsets, term = self._pieces
        densities = np.array([column.density for column in self._columns])
        levels = slopes @ densities.T + offsets[:, None]
        # HiGHS's tolerances are absolute, and in a patient game that ends, all levels and losses are tiny.
        unit = float(np.clip(np.abs(levels).max(), self._gap, 1 / self.error.zoom))
        loss_unit = min(1.0, 100 / self._mass)
        units = np.full(len(self.error.terms), unit)
        if losses is not None:  # under a cap, a small limit must hold beside large ones
            own = self.error.precisions / TOLERANCE / self.error.unit
            units = np.minimum(units, np.maximum(own, np.abs(levels).max() / LARGEST))

        program = Program()
        shares = program.variables(len(densities))
        terms = program.variables(len(units), lower=-np.inf, cost=float(losses is None))
        program.add(program.rows(1, 1.0, 1.0), shares, 1.0)
        pieces, loss_rows = program.rows(len(term)), program.rows(0 if losses is None else losses.shape[2])
        program.add(pieces[:, None], shares, levels / units[term, None])
        program.add(pieces, terms[term], -1.0)
        if losses is not None:
            cap_unit = float(np.clip(cap / self.error.unit, units.min(), unit))
            capped = program.rows(1, upper=cap / self.error.unit / cap_unit)
            program.add(capped, terms, units / cap_unit)
            # The cap is elastic, since tangents may overshoot a function that is not convex.
            program.add(capped, program.variables(1, cost=1e5), -1.0)
            totals = np.array([column.total(losses) for column in self._columns]).T
            program.add(loss_rows[:, None], shares, (totals - (base := totals[:, 0].max())) / loss_unit)
            program.add(loss_rows, program.variables(1, lower=-np.inf, cost=1.0), -1.0)
        answer = self._solver.minimise(program)

        weights = distribution(answer.x[shares])
        chain = self._latest if weights[-1] == 1 else self._chain(self._mixed(weights))
        prices = np.maximum(answer.prices, 0)
        if losses is None:
            return Mix(chain, answer.cost * unit, prices[pieces], prices[loss_rows])
        return Mix(chain, answer.cost * loss_unit + base, prices[pieces] * loss_unit / units[term], prices[loss_rows])

    def _mixed(self, weights: Floats) -> Floats:
        """The policy of a mixture of occupancies. A state that none visits gets the plain average of their play."""
        mixed = np.zeros(self._dynamics.allowed.shape)
        for weight, (density, pairs, odds) in zip(weights, self._columns, strict=True):
            if weight:
                mixed.ravel()[pairs] += weight * (density[pairs // self._dynamics.n_actions] + 1e-30) * odds
        return distribution(mixed)

    def _cheapest(self, costs: Floats, chain: Chain) -> tuple[Chain, float]:
        """Policy iteration from `chain`. Also returns how much cheaper any policy at all could be."""
        usable, policy, seen = self._polytopes.usable, chain.policy, np.full(costs.shape, np.inf)
        for _ in range(MAX_SWEEPS):
            self._solver.clock.charge(self._dynamics.work)
            q = chain.q(costs)
            now = expectation(policy, q)
            least = self._gap / self._mass / 100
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
            chain = self._chain(policy)
        return chain, max(float(savings.max()), 0.0) * self._mass

    def _rounding(self, costs: Floats, values: Floats, chain: Chain, enough: float) -> Floats:
        """`(S,)`: that of each state's Q. If the largest value's is not small `enough`, each state has its own."""
        largest = Q_ROUNDING * np.abs(values).max()
        if largest <= enough:
            return np.full(len(values), largest)
        sizes = np.abs(chain.values(np.abs(costs)) if costs.min() < 0 < costs.max() else values)  # costs may cancel
        own = Q_ROUNDING * expectation(chain.policy, np.abs(costs) + chain.dynamics.ahead(sizes))
        return np.asarray(np.minimum(own, largest))

    def _shortfall(self, savings: Floats, rounding: Floats) -> float:
        """What the `savings` `(S,)` that are left can add up to.

        Those within `rounding` are a share of their own states' values, so they add up to that share of the start's.
        """
        is_rounding = savings <= rounding
        share = np.divide(savings, rounding, out=np.zeros(len(savings)), where=is_rounding & (rounding > 0)).max()
        return float(share * (self._dynamics.initial @ rounding) + savings[~is_rounding].max(initial=0.0)) * self._mass
