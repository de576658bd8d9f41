"""The stage problem: the best occupancy when each state's mixture must lie in a fixed polytope.

This is the paper's Problem 1, a linear program over all states at once. It is solved here by Dantzig-Wolfe
decomposition. A small master LP mixes the occupancies of a few policies and puts a price on the density. At a
fixed price the problem is an MDP whose actions are the polytopes, and policy iteration gives the next policy to mix.
Every step starts from the last policy and moves only for a gain, which breaks ties towards it.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.clock import OutOfTime
from dbce_solver.core.dynamics import Chain, Dynamics, distribution, expectation, pure_policy
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.lp import Program, Solver, surviving
from dbce_solver.core.polytopes import Equilibria, Simplices
from dbce_solver.core.terms import Error

MAX_ROUNDS = 200
STAGE_WORK, BOUND_WORK = 0.1, 3.0
"""Tangents close in on a curved function slowly, so its rounds end after this much work; see `Clock`."""

STEEPEST = 1e5
"""A tangent steeper than this, in the error's unit, would ruin the master LP's accuracy."""

MAX_SWEEPS = 1000


def solve_stage(goal: Goal, estimate: Estimate, solver: Solver) -> Floats:
    """The policy that best serves the goal among the equilibria of the stage games of `estimate`."""
    polytopes = Equilibria(estimate, solver)
    start = estimate.policy if estimate.is_equilibrium(goal.tolerance) else polytopes.nearest()
    return best_within(goal, estimate, polytopes, start, solver)


def best_within(goal: Goal, estimate: Estimate, polytopes: Simplices, start: Floats, solver: Solver) -> Floats:
    """The policy within the polytopes that best serves the goal, from `start`. Any `estimate` of the game will do."""
    master = Master(goal.dynamics, goal.error, polytopes, start, solver)
    master.reduce_error(goal.enough, STAGE_WORK)
    if goal.prefer is not None:
        master.reduce_loss(step_losses(goal, estimate), max(goal.enough, goal.error(master.best.density)))
    return master.best.policy


def lower_bound(dynamics: Dynamics, error: Error, solver: Solver) -> float:
    """An error that no policy at all can beat: the stage problem without its regret rows."""
    if not error.convex:
        return error.least
    if error.exact and not error.pieces(error.reference).slopes.any():
        return error(error.reference)
    first = pure_policy(dynamics.allowed.argmax(axis=1), dynamics.n_actions)
    start = first if error.exact else dynamics.uniform_policy()  # a curve may be steep at the edges
    return least_error(dynamics, error, Simplices(dynamics.allowed), start, solver).bound


class Least(NamedTuple):
    policy: Floats
    bound: float


def least_error(dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> Least:
    """The policy of least error within the polytopes, from `start`, and an error that none within them can beat.

    If time runs out or an LP fails, the bound so far still holds.
    """
    master = None
    with suppress(OutOfTime), surviving("The lower bound"):
        master = Master(dynamics, error, polytopes, start, solver)
        master.reduce_error(error.least, BOUND_WORK)
        # A bound is only as precise as the scale that it was found at, so start again where that has shrunk.
        while error.near(master.best.density).precision < master.error.precision / 3 and not master.is_proved:
            master = Master(dynamics, error, polytopes, master.best.policy, solver)
            master.reduce_error(error.least, BOUND_WORK)
    if master is None:
        return Least(start, error.least)
    return Least(master.best.policy, max(error.least, master.lower_bound) if error.convex else error.least)


def step_losses(goal: Goal, estimate: Estimate) -> Floats:
    """`(S, A, L)`: costs whose sums over an occupancy are the pieces of the preference's loss.

    A policy's value is that of the estimate's policy plus the advantages that it collects, so no reward is needed.
    """
    slopes, _ = goal.losses(estimate.units)
    return np.asarray(estimate.advantages @ slopes.T + Candidate(goal, estimate).losses / goal.dynamics.mass)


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
    """The policies found so far, the `best` mixture of their occupancies, and the `lower_bound` that prices prove."""

    def __init__(self, dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> None:
        self._dynamics, self._polytopes, self._solver = dynamics, polytopes, solver
        self.best, self.lower_bound = Chain(dynamics, start), -np.inf
        self.error = error.near(self.best.density)
        self._columns, self._latest = [Column.of(self.best)], self.best
        self._pieces = self.error.pieces(self.best.density)
        self._gap = self.error.precision / self.error.unit / 10

    @property
    def is_proved(self) -> bool:
        """Whether the best mixture meets the lower bound."""
        error = self.error.near(self.best.density)
        return error(self.best.density) <= max(self.lower_bound, error.least) + error.precision / 4

    def reduce_error(self, enough: float, work: float) -> None:
        """Make the error least, or at most `enough`."""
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
            self.lower_bound = max(self.lower_bound, (priced - shortfall) * error.unit)
            if not self._extend(mix, column, mix.cost - priced):
                break

    def reduce_loss(self, losses: Floats, cap: float) -> float:
        """Make the loss least among the mixtures with an error up to `cap`. Returns a loss that none can beat."""
        least, bound = float(Column.of(self.best).total(losses).max()), -np.inf
        for _ in self._rounds(STAGE_WORK):
            mix = self._mix(losses, cap)
            if (
                mix.cost < least - 1e-9 * min(1.0, 100 / self._dynamics.mass)
                and self.error(mix.chain.density) <= cap + 3 * self._gap * self.error.unit
            ):
                self.best, least = mix.chain, mix.cost
            costs = (mix.piece_prices @ self._pieces.slopes)[:, None] + losses @ mix.loss_prices
            column, shortfall = self._cheapest(costs, mix.chain)
            saving = float(Column.of(mix.chain).total(costs) - Column.of(column).total(costs))
            bound = max(bound, mix.cost - saving - shortfall)
            if not self._extend(mix, column, saving):
                break
        return bound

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
                if np.abs(tangents.slopes).max() * self._dynamics.mass <= STEEPEST:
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
        program = Program()
        shares = program.variables(len(densities))
        terms = program.variables(len(self.error.terms), lower=-np.inf, cost=float(losses is None))
        program.add(program.rows(1, 1.0, 1.0), shares, 1.0)
        pieces, loss_rows = program.rows(len(term)), program.rows(0 if losses is None else losses.shape[2])
        levels = slopes @ densities.T + offsets[:, None]
        # HiGHS's tolerances are absolute, and in a patient game that ends, all levels and losses are tiny.
        unit = float(np.clip(np.abs(levels).max(), self._gap, 1.0))
        loss_unit = min(1.0, 100 / self._dynamics.mass)
        program.add(pieces[:, None], shares, levels / unit)
        program.add(pieces, terms[term], -1.0)
        if losses is not None:
            capped = program.rows(1, upper=cap / self.error.unit / unit)
            program.add(capped, terms, 1.0)
            # The cap is elastic, since tangents may overshoot a function that is not convex.
            program.add(capped, program.variables(1, cost=1e5), -1.0)
            totals = np.array([column.total(losses) for column in self._columns]).T
            program.add(loss_rows[:, None], shares, (totals - (base := totals[:, 0].max())) / loss_unit)
            program.add(loss_rows, program.variables(1, lower=-np.inf, cost=1.0), -1.0)
        answer = self._solver.minimise(program)

        weights = distribution(answer.x[shares])
        chain = self._latest if weights[-1] == 1 else Chain(self._dynamics, self._mixed(weights))
        prices = np.maximum(answer.prices, 0)
        if losses is None:
            return Mix(chain, answer.cost * unit, prices[pieces], prices[loss_rows])
        return Mix(chain, answer.cost * loss_unit + base, prices[pieces] * loss_unit / unit, prices[loss_rows])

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
            margin = max(1e-14 * np.abs(now).max(), self._gap / self._dynamics.mass / 100)
            q -= now[:, None]
            savings = -np.where(usable, q, np.inf).min(axis=1)
            states = np.flatnonzero(savings > margin)
            # A state whose costs are as they were when it was last solved has nothing to gain.
            extra = (q[states] + savings[states, None]) * usable[states]
            changed = np.abs(extra - seen[states]).max(axis=1) > margin
            states, extra = states[changed], extra[changed]
            seen[states] = extra
            found = self._polytopes.cheapest(q[states], policy[states], states, margin)
            if np.array_equal(found, policy[states]):  # no state's polytope has anything cheaper by the margin
                return chain, float(np.clip(savings.max(), 0, 3 * margin)) * self._dynamics.mass
            policy = policy.copy()
            policy[states] = found
            chain = Chain(self._dynamics, policy)
        return chain, max(float(savings.max()), 0.0) * self._dynamics.mass
