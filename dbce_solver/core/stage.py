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

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import OutOfTime
from dbce_solver.core.dynamics import Chain, Dynamics, distribution, expectation
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.lp import Program, Solver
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
    polytopes = Equilibria(estimate, goal.dynamics.allowed, solver)
    master = Master(goal.dynamics, goal.error, polytopes, polytopes.nearest(goal.tolerance / 2), solver)
    master.reduce_error(goal.enough, STAGE_WORK)
    if goal.prefer is not None:
        master.reduce_loss(_step_losses(goal, estimate), max(goal.enough, goal.error(master.best.density)))
    return master.best.policy


def lower_bound(dynamics: Dynamics, error: Error, solver: Solver) -> float:
    """An error that no policy at all can beat: the stage problem without its regret rows."""
    if not error.convex:
        return error.least
    master = Master(dynamics, error, Simplices(dynamics.allowed), dynamics.uniform_policy(), solver)
    with suppress(OutOfTime):  # the bound so far still holds
        master.reduce_error(error.least, BOUND_WORK)
        # A bound is only as precise as the scale that it was found at, so start again where that has shrunk.
        while error.near(master.best.density).unit < master.error.unit / 3:
            master = Master(dynamics, error, Simplices(dynamics.allowed), master.best.policy, solver)
            master.reduce_error(error.least, BOUND_WORK)
    return max(error.least, master.lower_bound)


def least_loss(goal: Goal, estimate: Estimate, cap: float, solver: Solver) -> float:
    """The loss of the most preferred policy with an error up to `cap`, equilibrium or not."""
    master = Master(goal.dynamics, goal.error, Simplices(goal.dynamics.allowed), estimate.policy, solver)
    return master.reduce_loss(_step_losses(goal, estimate), cap)


def _step_losses(goal: Goal, estimate: Estimate) -> Floats:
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


class Master:
    """The policies found so far, the `best` mixture of their occupancies, and the `lower_bound` that prices prove."""

    def __init__(self, dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> None:
        self._dynamics, self._polytopes, self._solver = dynamics, polytopes, solver
        self.best, self.lower_bound = Chain(dynamics, start), -np.inf
        self.error = error.near(self.best.density)
        self._columns = [self.best]
        self._pieces = self.error.pieces(self.best.density)
        self._gap = self.error.precision / self.error.unit / 10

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
        """Make the loss least among the mixtures with an error up to `cap`, and return it."""
        least = float(_totals(self.best, losses).max())
        for _ in self._rounds(STAGE_WORK):
            mix = self._mix(losses, cap)
            if mix.cost < least - 1e-9 and self.error(mix.chain.density) <= cap + 3 * self._gap * self.error.unit:
                self.best, least = mix.chain, mix.cost
            costs = (mix.piece_prices @ self._pieces.slopes)[:, None] + losses @ mix.loss_prices
            column, _ = self._cheapest(costs, mix.chain)
            if not self._extend(mix, column, float(_totals(mix.chain, costs) - _totals(column, costs))):
                break
        return least

    def _rounds(self, work: float) -> Iterator[None]:
        clock, began = self._solver.clock, self._solver.clock.work
        for done in range(MAX_ROUNDS):
            if not self.error.exact and done >= 4 and clock.work - began > work:
                return
            yield

    def _extend(self, mix: Mix, column: Chain, saving: float) -> bool:
        """Add the column if it saves anything, and tangents if the model is too low at the mixture."""
        if saving > self._gap:
            self._columns.append(column)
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
        program.add(pieces[:, None], shares, slopes @ densities.T + offsets[:, None])
        program.add(pieces, terms[term], -1.0)
        if losses is not None:
            capped = program.rows(1, upper=cap / self.error.unit)
            program.add(capped, terms, 1.0)
            # The cap is elastic, since tangents may overshoot a function that is not convex.
            program.add(capped, program.variables(1, cost=1e5), -1.0)
            program.add(loss_rows[:, None], shares, np.array([_totals(c, losses) for c in self._columns]).T)
            program.add(loss_rows, program.variables(1, lower=-np.inf, cost=1.0), -1.0)
        answer = self._solver.minimise(program)

        weights = distribution(answer.x[shares])
        if weights.max() == 1:
            chain = self._columns[weights.argmax()]
        else:
            # The small constant gives a state that no column visits the plain average of their mixtures.
            parts = [
                w * (c.density[:, None] + 1e-30) * c.policy for w, c in zip(weights, self._columns, strict=True) if w
            ]
            chain = Chain(self._dynamics, distribution(np.sum(parts, axis=0)))
        return Mix(chain, answer.cost, np.maximum(answer.prices[pieces], 0), np.maximum(answer.prices[loss_rows], 0))

    def _cheapest(self, costs: Floats, chain: Chain) -> tuple[Chain, float]:
        """Policy iteration from `chain`. Also returns how much cheaper any policy at all could be."""
        seen = np.full(costs.shape, np.inf)
        for _ in range(MAX_SWEEPS):
            self._solver.clock.charge(self._dynamics.work)
            q = chain.q(costs)
            margin = max(1e-13 * np.abs(q).max(), self._gap / self._dynamics.mass / 100)
            extra = q - np.where(self._dynamics.allowed, q, np.inf).min(axis=1, keepdims=True)
            changed = np.abs(extra - seen).max(axis=1) > margin
            seen[changed] = extra[changed]
            policy = self._polytopes.cheapest(extra, chain.policy, changed, margin)
            if np.array_equal(policy, chain.policy):
                break
            chain = Chain(self._dynamics, policy)
        return chain, float(expectation(chain.policy, extra).max()) * self._dynamics.mass


def _totals(chain: Chain, costs: Floats) -> Floats:
    """The sum of `costs` `(S, A, ...)` over the chain's occupancy."""
    return np.asarray(chain.density @ expectation(chain.policy, costs))
