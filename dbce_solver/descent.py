"""Local search that knows how Q moves with the policy: trust-region sequential linear programming.

DBCPI holds Q fixed while it picks a policy. Here a step `dx` in the policy carries the first-order changes

    (I - discount P) dV    = sum over a of dx(s, a) * advantage(s, a),
    (I - discount P)' drho = discount * sum over s, a of rho(s) * dx(s, a) * P(s, a, .),

and each regret row changes both with `dx` and, through the gains, with `dV`. A step lowers the merit

    objective + penalty * (the sum of positive regrets),

and the penalty rises until no regret is left. A low first penalty lets the search cut across policies that are
not equilibria, and so reach other parts of the equilibrium set, which is not connected.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs.checks import Floats, Ints
from dbce_solver.dynamics import Chain, distribution
from dbce_solver.estimate import Model
from dbce_solver.goal import Candidate
from dbce_solver.lp import Program, Solver
from dbce_solver.terms import Pieces

import os

MAX_STEPS = 80
MAX_PENALTY = 1e4
STICKINESS = 1e-7
WARM = int(os.environ.get("WARM", 1))
SOC = int(os.environ.get("SOC", 1))
STALL = float(os.environ.get("STALL", 1e-2))
UP = float(os.environ.get("UP", 4))


@dataclass(frozen=True)
class Merit:
    """With a `cap` the objective is the preference's loss, and error above the cap is penalised like regret."""

    penalty: float
    cap: float | None

    @property
    def error_cost(self) -> float:
        return 1.0 if self.cap is None else 10 * self.penalty

    def floor(self, candidate: Candidate) -> float:
        return candidate.goal.enough if self.cap is None else self.cap

    def violation(self, candidate: Candidate) -> float:
        regret = self.penalty * float(np.maximum(candidate.estimate.regrets, 0).sum())
        return regret + (0.0 if self.cap is None else self._excess(candidate))

    def admits(self, candidate: Candidate) -> bool:
        within = self.cap is None or candidate.error <= self.cap + candidate.goal.error.precision / 2
        return candidate.is_equilibrium and within

    def __call__(self, candidate: Candidate) -> float:
        return self.violation(candidate) + (self._excess(candidate) if self.cap is None else candidate.loss)

    def _excess(self, candidate: Candidate) -> float:
        return self.error_cost * max(candidate.error - self.floor(candidate), 0) / candidate.goal.error.unit


def descend(
    start: Candidate, model: Model, solver: Solver, penalty: float, cap: float | None = None
) -> Iterator[Candidate]:
    """Yield each accepted step from `start` towards a locally best equilibrium."""
    here, merit, radius, basis = start, Merit(penalty, cap), 0.5, None
    for _ in range(MAX_STEPS):
        if cap is None and here.is_enough:
            return
        step = Step(here, model, merit, radius, here.goal.error.pieces(here.chain.density))
        answer = solver.minimise(step.program, basis if WARM else None)
        basis, now = answer.basis, merit(here)
        promised = now - answer.cost
        there = step.taken(answer.x)
        if SOC and now - merit(there) < 0.5 * promised and promised > 1e-9:
            step.correct(answer.x, there)
            there = min(there, step.taken(solver.minimise(step.program, basis).x), key=merit)
        gained = now - merit(there)
        if os.environ.get("V"):
            print(
                f"{merit.penalty:.1f} r={radius:.1e} prom={promised:.1e} gain={gained:.1e} err={there.error:.5f} reg={there.estimate.regret:.1e} piv={solver.pivots} {solver.clock.elapsed():.2f}"
            )
        moved = float(np.abs(there.policy - here.policy).max())
        if gained > 0:
            here = there
            yield here
        if gained < 0.25 * promised:
            radius = min(radius, moved) / 3
        elif gained > 0.7 * promised:
            radius = min(1.0, max(radius, 2 * moved))
        if merit.admits(here):
            if promised < 1e-7:
                return
        elif promised < STALL * merit.violation(here) or radius < 1e-9:
            if merit.penalty >= MAX_PENALTY or radius < 1e-9 and merit.penalty > 100:
                return
            merit, radius = Merit(UP * merit.penalty, cap), max(radius, 0.1)


class Step:
    """The linear program for one step from `here`, in which no probability changes by more than `radius`."""

    def __init__(self, here: Candidate, model: Model, merit: Merit, radius: float, pieces: Pieces) -> None:
        self._here, self._model, self.program = here, model, Program()
        policy, allowed = here.policy, here.goal.flow.allowed
        up = self.program.variables(policy.shape, upper=radius * allowed, cost=STICKINESS)
        down = self.program.variables(policy.shape, upper=np.minimum(policy, radius), cost=STICKINESS)
        self._moves = ((up, 1.0 * allowed), (down, -1.0 * (policy > 0)))
        self._add_moves(
            self.program.rows((len(policy), 1), 0.0, 0.0), np.arange(policy.size).reshape(policy.shape), 1.0
        )
        self._values = self._value_changes()
        self._add_regrets(merit)
        self._add_error(merit, pieces)
        if merit.cap is not None:
            self._add_loss()

    def taken(self, x: Floats) -> Candidate:
        policy = self._here.policy + sum(sign * x[variables] for variables, sign in self._moves)
        return Candidate(self._here.goal, self._model.evaluate(distribution(policy * (policy > 1e-12))))

    def correct(self, x: Floats, there: Candidate) -> None:
        """Shift each regret row by what the linear model missed at `x`: a second-order correction."""
        missed = (
            there.estimate.regrets
            - self._here.estimate.regrets
            - self.program.activity(x)[self._regrets]
            - x[self._slack]
        )
        self.program.set_upper(self._regrets, -self._here.estimate.regrets - missed)

    def _add_moves(self, rows: Ints, pairs: Ints, coefficients: Any) -> None:
        """Add `coefficients * dx[pairs]` to `rows`."""
        for variables, sign in self._moves:
            self.program.add(rows, variables.ravel()[pairs], sign.ravel()[pairs] * coefficients)

    def _value_changes(self) -> Ints:
        advantages, dynamics = self._here.estimate.advantages, self._model.dynamics
        states, actions, agents = advantages.shape
        values, rows = (
            self.program.variables((states, agents), lower=-np.inf),
            self.program.rows((states, agents), 0.0, 0.0),
        )
        odds = self._here.policy.ravel()[dynamics.pair] * dynamics.transitions.data
        self.program.add(rows, values, 1.0)
        self.program.add(rows[dynamics.origin], values[dynamics.target], -dynamics.discount * odds[:, None])
        self._add_moves(rows[:, None], np.arange(states * actions).reshape(states, actions, 1), -advantages)
        return values

    def _add_regrets(self, merit: Merit) -> None:
        estimate, dynamics, deviations = self._here.estimate, self._model.dynamics, self._model.deviations
        self._regrets = rows = self.program.rows(estimate.regrets.shape, upper=-estimate.regrets)
        self._slack = self.program.variables(rows.shape, cost=merit.penalty)
        self.program.add(rows, self._slack, -1.0)
        first = dynamics.n_actions * np.arange(dynamics.n_states)[:, None]
        self._add_moves(rows[:, deviations.row], first + deviations.told, estimate.gains)
        weights = estimate.policy[:, deviations.told] * deviations.possible * estimate.gain_slopes
        s, e = np.nonzero(weights)
        for actions, sign in ((deviations.played, 1), (deviations.told, -1)):
            k, after, odds = dynamics.successors(first[s, 0] + actions[e])
            coefficients = sign * dynamics.discount * weights[s, e][k] * odds
            self.program.add(rows[s, deviations.row[e]][k], self._values[after, deviations.agent[e][k]], coefficients)

    def _add_error(self, merit: Merit, pieces: Pieces) -> None:
        goal, density, program = self._here.goal, self._here.chain.density, self.program
        flow = goal.flow
        if merit.floor(self._here) == np.inf:
            return
        shares, rows = program.variables(flow.n_states, lower=-np.inf), program.rows(flow.n_states, 0.0, 0.0)
        odds = flow.discount * flow.transitions.data
        program.add(rows, shares, 1.0)
        program.add(rows[flow.target], shares[flow.origin], -odds * self._here.policy.ravel()[flow.pair])
        self._add_moves(rows[flow.target], flow.pair, -odds * density[flow.origin] / flow.mass)

        terms = program.variables(len(goal.error.terms), lower=-np.inf)
        rows = program.rows(len(pieces.term), upper=-(pieces.slopes @ density + pieces.offsets))
        program.add(rows[:, None], shares, flow.mass * pieces.slopes)
        program.add(rows, terms[pieces.term], -1.0)
        total = program.rows(1, upper=merit.floor(self._here) / goal.error.unit)
        program.add(total, terms, 1.0)
        program.add(total, program.variables(1, cost=merit.error_cost), -1.0)

    def _add_loss(self) -> None:
        goal, estimate = self._here.goal, self._here.estimate
        slopes, offsets = goal.losses(estimate.units)
        rows = self.program.rows(len(offsets), upper=-(slopes @ (goal.flow.initial @ estimate.values) + offsets))
        self.program.add(rows[:, None, None], self._values, slopes[:, None] * goal.flow.initial[:, None])
        self.program.add(rows, self.program.variables(1, lower=-np.inf, cost=1.0), -1.0)
