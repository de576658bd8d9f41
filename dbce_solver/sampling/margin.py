"""Moving a policy away from indifference, where that costs little error.

The best equilibrium of an estimate has regrets of exactly zero, so in the true game about half of them are positive.
A *margin* is a negative slack, of a few standard errors of each row. An agent who must be indifferent can have none,
so the margin is not demanded but paid for. This makes least

    objective  +  PRICE * sum over the rows of  E[(regret + noise - tolerated / 4)+] / tolerated,

among the equilibria of the estimate. That sum is the *merit*, and `tolerated` is the regret that the tolerance allows.
Each step is a linear program in a trust region, which sees how Q and the quantities move with the policy. So it also
follows an equilibrium as more steps change the estimate.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, expectation
from dbce_solver.fixed_q.penalty import Penalty
from dbce_solver.fixed_q.trust_region import Step, descent
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.lp import Answer, Program, Solver
from dbce_solver.sampling.experience import Experience
from dbce_solver.tolerances import LP_TOLERANCE, TOLERANCE

DRAWS = 48
"""They measure a standard error to about 10%."""

PRICE = 0.01
"""The share of the error's whole range that is paid to be rid of as much expected regret as is tolerated."""

FIRM, KEPT, TIE_BREAK = 100.0, 10.0, 1e-3
"""The weights of regret in the estimate itself, of an error that is to be kept, and of an aim that only breaks ties."""

TANGENTS = np.array([[0.0139, 0.0355], [0.1357, 0.2179], [0.5, 0.3989]])
"""`E[(x + se * Z)+] >= a x + b se` for a standard normal `Z`, with equality at 2.2, 1.1 and 0 errors below zero."""

MOST_ROWS, MOST_ENTRIES = 3000, 60_000

MOST_STEPS = 25


def is_worth_trying(model: Model) -> bool:
    """Whether any agent has a choice to be tempted by, and the linear programs are small enough to be quick."""
    deviations, states = model.deviations, model.dynamics.n_states
    has_choices = deviations.movers[model.dynamics.reachable].any()
    return bool(has_choices and states * deviations.n_rows <= MOST_ROWS and states * deviations.size <= MOST_ENTRIES)


class Point(NamedTuple):
    """A policy with what follows from it. `noise_slopes` are by entry, and `regrets` by row."""

    candidate: Candidate
    noise_slopes: Floats
    regrets: Floats
    cost_of_regrets: float
    merit: float


class Margin:
    """Its rows and entries are those of the `Deviations` that exist, in the states that play can reach.

    Args:
        policy: the one to start from, at which the noise in Q is measured.
        keeps_error: whether an error that is `enough` must stay so.
    """

    def __init__(
        self,
        problem: Problem,
        seen: Experience,
        policy: Floats,
        tolerance: float,
        keeps_error: bool,
        rng: np.random.Generator,
    ) -> None:
        model, dynamics = problem.model.rescaled(), problem.model.dynamics
        self._problem = replace(problem, model=model, error=problem.error.of_policy(problem.dynamics, policy))
        self._weights = _weights(self._problem, keeps_error)

        entries = model.deviations.entries
        self._is_used = model.deviations.possible & dynamics.reachable[:, None]
        state, entry = np.nonzero(self._is_used)
        self._agent = model.deviations.seats[state, entries.seat[entry]]
        self._told, self._played = (state * dynamics.n_actions + own[entry] for own in (entries.told, entries.played))
        rows = state * model.deviations.n_rows + entries.row[entry]
        _, first, self._row = np.unique(rows, return_index=True, return_inverse=True)
        self._rows = sp.csr_array((np.ones(len(self._row)), (self._row, np.arange(len(self._row)))))

        errors = (error.reshape(-1, error.shape[2]) / model.units.scale for error in _errors_in_q(seen, policy, rng))
        self._noise = np.array([own[self._played, self._agent] - own[self._told, self._agent] for own in errors])
        tolerated = (_tolerated(problem.model, policy, tolerance) / model.units.scale)[state, self._agent][first]
        self._free = tolerated / 4
        self._price = PRICE / np.maximum(tolerated, max(tolerated.max() / 10, LP_TOLERANCE))
        self._last_answer: Answer | None = None
        self._start = self._at(policy)

    @property
    def merit(self) -> float:
        """That of the start, with the error as a share of its whole range."""
        return self._start.merit

    def steps(self, solver: Solver) -> Iterator[Floats]:
        """Yield the start, and the policy after each step. Those on the way need not be equilibria."""
        yield self._start.candidate.policy
        for point in islice(descent(self._start, partial(self._step, solver), 0.1), MOST_STEPS):
            yield point.candidate.policy

    def _step(self, solver: Solver, here: Point, radius: float) -> Step[Point] | None:
        there, promise = self._proposal(here, radius, solver)
        if promise < 10 * TOLERANCE and here.regrets.max() < TOLERANCE:
            return None
        if there.merit > here.merit - promise / 4:  # the curvature of Q may be all that is wrong
            there = min(there, self._proposal(there, radius / 4, solver)[0], key=lambda point: point.merit)
        return Step(there, promise, here.merit - there.merit)

    def _at(self, policy: Floats) -> Point:
        candidate, odds = Candidate.of(self._problem, policy), policy.ravel()[self._told]
        regrets = self._rows @ (odds * candidate.estimate.gains[self._is_used])
        noise = self._rows @ (self._noise * odds).T
        standard_errors = np.sqrt((noise**2).mean(axis=1))
        # A row's standard error is a norm of its odds. These are its slopes, or where it has no odds their bounds.
        slopes = (self._noise * noise[self._row].T).mean(axis=0) / np.maximum(standard_errors[self._row], 1e-300)
        noise_slopes = np.where(standard_errors[self._row] > 0, slopes, np.sqrt((self._noise**2).mean(axis=0)))
        excess = (TANGENTS @ [regrets - self._free, standard_errors]).max(axis=0).clip(0)
        cost = float(self._price @ excess + FIRM * regrets.clip(0).sum())
        merit = self._problem.objective.penalised(candidate.objective.x, self._weights) + cost
        return Point(candidate, noise_slopes, regrets, cost, merit)

    def _proposal(self, here: Point, radius: float, solver: Solver) -> tuple[Point, float]:
        """The best policy within the radius by the linear model, and the gain that it promises."""
        change = _Change(here.candidate, radius)
        self._add_regrets(change, here)
        penalty = self._add_objective(change, here.candidate)
        answer = self._last_answer = solver.minimise(change.lp, near=self._last_answer)
        there = self._at(change.policy_after(answer))
        return there, here.cost_of_regrets + penalty.at_the_point - answer.cost

    def _add_regrets(self, change: "_Change", here: Point) -> None:
        """Each row's regret and standard error after the change, and what they cost."""
        dynamics, lp = self._problem.model.dynamics, change.lp
        odds, count = here.candidate.policy.ravel()[self._told], len(here.regrets)
        regrets, standard_errors = lp.variables(count, -np.inf), lp.variables(count, -np.inf)

        def define(variables: Ints, slopes: Floats) -> Ints:
            now = self._rows @ (odds * slopes)
            rows = lp.rows(count, now, now)
            lp.add(rows, variables, 1.0)
            change.add(rows[self._row], self._told, -slopes)
            return rows

        define(standard_errors, here.noise_slopes)
        regret_rows = define(regrets, here.candidate.estimate.gains[self._is_used].clip(-1e3 * dynamics.mass))
        # A regret also moves with the values of the states that obeying and disobeying lead to.
        ahead = sp.coo_array(dynamics.transitions[self._played] - dynamics.transitions[self._told])
        entry = ahead.row
        slopes = -dynamics.discount * odds[entry] * ahead.data
        lp.add(regret_rows[self._row[entry]], change.values[ahead.col, self._agent[entry]], slopes)

        broken = lp.rows(count)
        lp.add(broken, regrets, 1.0)
        lp.add(broken, lp.variables(count, cost=FIRM), -1.0)
        tangents = lp.rows((len(TANGENTS), count), upper=TANGENTS[:, :1] * self._free)
        lp.add(tangents, regrets, TANGENTS[:, :1])
        lp.add(tangents, standard_errors, TANGENTS[:, 1:])
        lp.add(tangents, lp.variables(count, cost=self._price), -1.0)

    def _add_objective(self, change: "_Change", here: Candidate) -> Penalty:
        objective, x = self._problem.objective, here.objective.x
        epigraph = objective.epigraph(x)
        penalty = Penalty(change.lp, epigraph, epigraph.levels(x), self._weights, np.ones(len(epigraph.aim)))
        gradient = objective.quantities.gradient(here.occupancies, epigraph.slopes)
        gradient -= expectation(here.policy, gradient)[:, None]
        change.add(penalty.rows, change.pairs[..., None], gradient.clip(-1e6, 1e6))
        return penalty


class _Change:
    """A linear program over a change in the policy's chances within a radius, and the change in `values` from it."""

    def __init__(self, here: Candidate, radius: float) -> None:
        dynamics, advantages = here.problem.model.dynamics, here.estimate.advantages
        states, actions, agents = advantages.shape
        usable = dynamics.allowed & (np.abs(advantages).max(axis=2) < 100 * dynamics.mass)  # not ruinous
        self._product = product = here.problem.model.deviations.product
        self._chances = chances = product.chances(here.policy)
        self._reach = radius * ((product.chances(usable) > 0) & dynamics.reachable[:, None])
        self.pairs = np.arange(states * actions).reshape(states, actions)
        self.lp = lp = Program()
        # Moving has a small cost, so that the policy stays put where nothing is gained.
        self._up = lp.variables(chances.shape, 0, self._reach, 1e-7)
        self._down = lp.variables(chances.shape, 0, np.minimum(self._reach, chances), 1e-7)
        self.values = lp.variables((states, agents), -np.inf)

        totals = lp.rows((states, len(product.sizes)), 0, 0)  # each factor's chances still sum to 1
        self._add_by_chances(totals[:, product.factor], np.arange(chances.size).reshape(chances.shape), np.ones(1))
        bellman, chain = lp.rows((states, agents), 0, 0), sp.coo_array(dynamics.moves(here.policy))
        lp.add(bellman, self.values, 1.0)
        lp.add(bellman[chain.row], self.values[chain.col], -dynamics.discount * chain.data[:, None])
        self.add(bellman[:, None], self.pairs[..., None], -advantages)

    def add(self, rows: Ints, pairs: Ints, slopes: Floats) -> None:
        """Add `slopes` times the change in the odds of these `pairs` to the `rows`, by the chain rule."""
        product, (state, action) = self._product, np.divmod(pairs, self.pairs.shape[1])
        for factor in range(len(product.sizes)):
            places = state * self._chances.shape[1] + product.parts[action, factor]
            self._add_by_chances(rows, places, slopes * product.odds(self._chances, factor)[state, action])

    def _add_by_chances(self, rows: Ints, places: Ints, slopes: Floats) -> None:
        for variables, sign in ((self._up, 1), (self._down, -1)):
            self.lp.add(rows, variables.ravel()[places], sign * slopes * (self._reach.ravel()[places] > 0))

    def policy_after(self, answer: Answer) -> Floats:
        chances = self._chances + (answer.x[self._up] - answer.x[self._down])
        return self._product.policy(chances * (chances > LP_TOLERANCE / 10))


def _weights(problem: Problem, keeps_error: bool) -> Floats:
    """Of the aims. The first that is not merely to be kept has a weight of 1."""
    is_kept = keeps_error and problem.enough < math.inf
    if len(problem.objective.aims) == 1:
        return np.array([KEPT if is_kept else 1.0])
    return np.array([KEPT, 1.0] if is_kept else [1.0, TIE_BREAK])


def _errors_in_q(seen: Experience, policy: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """`(S, A, N)`: how far Q is from its estimate in each of some games that the steps leave possible."""
    chain = Chain(seen.model.dynamics, policy)
    estimate = chain.q(seen.model.rewards)
    for model in islice(seen.draws(chain, rng, is_plain=True), DRAWS):
        yield (Chain(model.dynamics, policy).q(model.rewards) - estimate) * ~seen.indifferent


def _tolerated(model: Model, policy: Floats, tolerance: float) -> Floats:
    """`(S, N)`: the regret that the tolerance allows."""
    incentives = Incentives(model, policy)
    spreads = [incentives.spread(agent) for agent in range(model.rewards.shape[2])]
    return tolerance * np.stack(spreads, axis=1) + incentives.rounding
