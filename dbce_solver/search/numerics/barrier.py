"""Local search that knows how Q moves with the policy: a primal-dual interior-point method.

DBCPI holds Q fixed while it picks a policy. Here the regrets are taken as they are, nonlinear in the chances `x`.
They and the objective's rows form one vector `h`, and Gauss-Newton steps make least

    cost + sum of hinge(h) - barrier * sum of log x,
    hinge(h) = the least of  penalty * over - barrier * log(over * under)  with  over - under = h.

As the barrier falls to 0, `hinge(h)` becomes `penalty * max(h, 0)`, and the penalty rises while regret remains.
A low first penalty lets the search cross policies that are not equilibria, so it can reach other parts of the
equilibrium set, which is not connected. It can also get stuck among them; the caller checks the result.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.objective import Epigraph
from dbce_solver.problem.product import Product
from dbce_solver.runtime.clock import Clock
from dbce_solver.search.numerics.newton import Neighbourhoods, Newton
from dbce_solver.tolerances import LP_TOLERANCE, TOLERANCE

STEPS_PER_ROUND = 12
"""The most steps before the barrier falls or the penalty rises."""

MOST_STEPS = 200
"""A descent that has not ended by then is creeping along an edge."""

BARRIER_FALL = 0.1
PENALTY_RISE, HIGH_PENALTY, MOST_PENALTY = 2.5, 60.0, 1e4

OVERSHOOT = 3.0
"""How many times farther than the nearest zero probability a step may go. Those that it overshoots are clipped."""


@dataclass(frozen=True)
class Position:
    """A policy, and the `variables` that stand for the terms of the objective's `Epigraph`."""

    candidate: Candidate
    variables: Floats
    by_variables: Floats  # the slopes of the objective's rows
    caps: Floats  # of the limits

    @classmethod
    def of(cls, candidate: Candidate, epigraph: Epigraph) -> "Position":
        objective = candidate.problem.objective
        x = objective.quantities.smooth(candidate.occupancies)
        return cls(candidate, epigraph.highest(objective.levels(x)), epigraph.by_variables, epigraph.caps[:-1])

    @property
    def product(self) -> Product:
        return self.candidate.estimate.deviations.product

    @cached_property
    def chances(self) -> Floats:
        return self.product.chances(self.candidate.policy)

    @cached_property
    def x(self) -> Floats:
        return self.candidate.problem.objective.quantities.smooth(self.candidate.occupancies)

    @cached_property
    def rows(self) -> Floats:
        """The regrets, the pieces and the limits. None should be positive."""
        own = np.append(self.candidate.problem.objective.levels(self.x), -self.caps)
        return np.append(self.candidate.estimate.row_regrets, own + self.by_variables @ self.variables)

    def slopes(self) -> Floats:
        """`(S, M, pieces and limits)`: those of the objective's rows by the chances."""
        objective = self.candidate.problem.objective
        slopes = objective.quantities.gradient(self.candidate.occupancies, objective.epigraph(self.x).slopes)
        slopes = self.product.slopes(slopes, self.chances)
        return np.concatenate([slopes, np.zeros((*slopes.shape[:2], len(self.caps)))], axis=2)


class Direction(NamedTuple):
    chances: Floats
    variables: Floats
    rows: Floats


class Descent:
    """`penalty` and `barrier` are first values. They are divided among the states, to mean the same at any size.

    Only the joint actions that `start` plays at all are ever played.
    """

    def __init__(
        self,
        start: Candidate,
        around: Neighbourhoods,
        clock: Clock,
        penalty: float,
        barrier: float,
    ) -> None:
        self._around, self._states = around, len(start.policy)
        objective = start.problem.objective
        self._epigraph = objective.epigraph(objective.quantities.smooth(start.occupancies))
        self._clock, self._cost, self._here = clock, self._epigraph.cost, Position.of(start, self._epigraph)
        self._allowed = self._here.chances > 0
        self._barrier = barrier
        self._set_penalty(penalty)
        self._damping = self._log_weight
        # The multipliers of x >= 0 and of the rows. They lag behind a fall of the barrier, which lengthens the steps.
        self._z = self._log_weight / self._positive(self._here.chances)
        self._y = self._log_weight / self._split(self._here.rows)[1]

    @property
    def policy(self) -> Floats:
        return self._here.candidate.policy

    def run(self, rival: Candidate) -> None:
        """Take steps until it has converged, is stuck, or cannot catch up with the `rival`."""
        tolerance, last_regret = self._here.candidate.problem.tolerance, np.inf
        # The objective's rows are in its aims' units, in which far less than the tolerance matters.
        allowance = np.full(len(self._here.rows), LP_TOLERANCE)
        allowance[: self._here.candidate.estimate.row_regrets.size] = tolerance / 4
        steps = 0
        while steps < MOST_STEPS:
            for _ in range(STEPS_PER_ROUND):
                centred = self._advance()
                steps += 1
                if centred:
                    break
            rows, regret = self._here.rows, self._here.candidate.estimate.row_regrets.max(initial=0.0)
            if ((rows > allowance) & (rows * self._penalties > 30 * self._log_weight)).any():
                stuck = self._penalty > HIGH_PENALTY and regret > max(0.8 * last_regret, 1e-4)
                if stuck or self._penalty > MOST_PENALTY:
                    return
                self._set_penalty(self._penalty * PENALTY_RISE)
                last_regret = regret
            elif self._barrier < min(LP_TOLERANCE, tolerance / 100) or (centred and self._trails(rival)):
                return
            else:
                self._barrier *= BARRIER_FALL

    def _trails(self, rival: Candidate) -> bool:
        """Whether the rival is ahead by more than the barrier can be costing: about its weight for each log term."""
        here, slack = self._here.candidate, self._log_weight * (self._allowed.size + len(self._here.rows))
        behind = (here.cost.value - rival.cost.value) / here.problem.objective.last.sum.unit
        return rival.is_equilibrium and behind > slack

    @property
    def _log_weight(self) -> float:
        return self._barrier / self._states

    def _set_penalty(self, penalty: float) -> None:
        """Set the penalty, and from it what a unit of each row's violation costs."""
        regrets = np.full(self._here.candidate.estimate.row_regrets.size, penalty / self._states)
        self._penalty = penalty
        epigraph = self._epigraph
        aims = np.append(np.full(len(epigraph.caps) - 1, penalty), 1.0)
        # A row that defines a variable must cost more than the variable does.
        self._penalties = np.concatenate([regrets, 2 * aims[epigraph.aim[epigraph.term]], aims[:-1]])

    def _positive(self, chances: Floats) -> Floats:
        return np.where(self._allowed, chances, 1.0)

    def _split(self, rows: Floats) -> tuple[Floats, Floats]:
        """The hinge's `over` and `under`, written so that neither loses digits."""
        width, size = 2 * self._log_weight / self._penalties, np.abs(rows)
        small = (width + width**2 / (np.sqrt(width**2 + rows**2) + size)) / 2
        return small + np.maximum(rows, 0), small + np.maximum(-rows, 0)

    def _merit(self, point: Position) -> float:
        over, under = self._split(point.rows)
        logs = np.log(over * under).sum() + np.log(self._positive(point.chances)).sum()
        return float(self._cost @ point.variables + self._penalties @ over - self._log_weight * logs)

    def _advance(self) -> bool:
        """Take one step. Returns whether little more can be gained at this barrier and penalty."""
        self._clock.charge(self._around.work)
        here, barrier, penalties = self._here, self._log_weight, self._penalties
        x, (over, under) = self._positive(here.chances), self._split(here.rows)
        push, price = barrier / x, barrier / under
        z = np.clip(self._z, push / 1e4, push * 1e4)
        y = np.clip(self._y, price / 1e3, price * 1e3)
        rest = np.clip(penalties - y, barrier / over / 1e3, barrier / over * 1e3)
        weights = 1 / (under / y + over / rest)
        system = System(self._around, here, np.where(self._allowed, z / x + self._damping, np.inf), weights)
        step = system.solve(-push, self._cost, price)
        slope = float(self._cost @ step.variables + price @ step.rows - (push * step.chances).sum())

        now, length = self._merit(here), min(1.0, OVERSHOOT / max(float((-step.chances / x).max()), 1e-9))
        for halvings in range(12):  # noqa: B007
            there = self._moved(length * step.chances, length * step.variables)
            if not (better := self._merit(there) < now + 1e-4 * length * slope):
                # A second-order correction: steer the rows back to where the linear model put them.
                missed = there.rows - here.rows - length * step.rows
                fix = system.solve(0 * x, 0 * step.variables, weights * missed)
                there = self._moved(length * step.chances + fix.chances, length * step.variables + fix.variables)
                better = self._merit(there) < now + 1e-4 * length * slope
            if better:
                self._here = there
                break
            length /= 2
        self._damping = max(self._damping, barrier) * 2 ** min(halvings, 3) if halvings else self._damping / 3
        self._z = np.maximum(push - z / x * step.chances, z / 100)
        self._y = np.clip(price + weights * step.rows, y / 100, penalties - rest / 100)
        return self._here is here or -slope < max(barrier * self._states / 2, TOLERANCE)

    def _moved(self, chances: Floats, variables: Floats) -> Position:
        here = self._here
        moved = here.product.policy(np.maximum(here.chances + chances, here.chances / 300))
        candidate = Candidate.of(here.candidate.problem, moved)
        return replace(here, candidate=candidate, variables=here.variables + variables)


class System:
    """The Newton system of the regret rows, bordered by the objective's few rows and variables."""

    def __init__(self, around: Neighbourhoods, point: Position, curvature: Floats, weights: Floats) -> None:
        estimate, extra = point.candidate.estimate, point.by_variables
        self._shape, self._split = estimate.row_regrets.shape, estimate.row_regrets.size
        self._newton = Newton(around, estimate, curvature, weights[: self._split].reshape(self._shape))
        self._weights = weights[self._split :]
        n_rows, n_variables = extra.shape
        slopes = point.slopes()
        self._dx, self._dr = self._newton.solve(slopes, np.zeros((*self._shape, n_rows)))
        self._slopes = slopes.reshape(-1, n_rows).T
        self._border = np.zeros((n_rows + n_variables, n_rows + n_variables))
        self._border[:n_rows, :n_rows] = np.diag(1 / self._weights) - self._slopes @ self._dx.reshape(-1, n_rows)
        self._border[:n_rows, n_rows:] = -extra
        self._border[n_rows:, :n_rows] = -extra.T

    def solve(self, by_chances: Floats, by_variables: Floats, by_rows: Floats) -> Direction:
        """The step for a merit with these slopes."""
        dx, dr = self._newton.solve(by_chances[..., None], by_rows[: self._split].reshape(*self._shape, 1))
        own = by_rows[self._split :]
        right = self._slopes @ dx.ravel() + own / self._weights
        solved = np.linalg.solve(self._border, np.concatenate([right, by_variables]))
        prices, variables = solved[: len(own)], solved[len(own) :]
        rows = np.append(dr[..., 0] + self._dr @ prices, (prices - own) / self._weights)
        return Direction(dx[..., 0] + self._dx @ prices, variables, rows)
