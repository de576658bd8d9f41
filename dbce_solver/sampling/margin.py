"""Moving a policy away from indifference, where that costs little error.

The best equilibrium of an estimate has regrets of exactly zero, so in the true game about half of them are positive.
This makes least

    error  +  PRICE * sum over the regrets of  E[(regret + noise - tolerated / 4)+] / tolerated,

among the equilibria of the estimate. That sum is the *merit*, and `tolerated` is the regret that the tolerance allows.
Each step is a linear program in a trust region, which sees how Q and the density move with the policy. So it also
follows an equilibrium as more steps change the estimate.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, distribution, expectation
from dbce_solver.problem.goal import Goal
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.measures import Densities
from dbce_solver.problem.model import Model
from dbce_solver.runtime.lp import Answer, Program, Solver
from dbce_solver.sampling.experience import Experience

DRAWS = 48
"""They measure a standard error to about 10%."""

PRICE = 0.01
"""The share of the error's whole range that is paid to be rid of as much expected regret as is tolerated."""

FIRM = 100.0
"""The weight of regret in the estimate itself, which must stay at zero."""

KEPT_ERROR = 10.0
"""The weight of an error that is to be kept."""

TIE_BREAK = 1e-3
"""The weight of a preference while the error may still move, so that it only breaks ties."""

TANGENTS = np.array([[0.0139, 0.0355], [0.1357, 0.2179], [0.5, 0.3989]])
"""`E[(x + se * Z)+] >= a x + b se` for a standard normal `Z`, with equality at 2.2, 1.1 and 0 errors below zero."""

MOST_ROWS, MOST_ENTRIES = 3000, 60_000


def is_worth_trying(model: Model) -> bool:
    """Whether any agent has a choice to be tempted by, and the linear programs are small enough to be quick."""
    counts, (states, width) = np.array(model.deviations.counts), model.dynamics.allowed.shape
    rows, entries = states * (counts * (counts - 1)).sum(), states * width * (counts - 1).sum()
    has_choices = model.deviations.movers[model.dynamics.reachable].any()
    return bool(has_choices and rows <= MOST_ROWS and entries <= MOST_ENTRIES)


class Point(NamedTuple):
    """A policy with what follows from it. `gains` and `noise_slopes` are by entry, and `regrets` by row."""

    policy: Floats
    chain: Chain
    densities: Densities
    values: Floats
    q: Floats
    gains: Floats
    noise_slopes: Floats
    regrets: Floats
    merit: float


class Margin:
    """A *row* is a state, an agent, the action told and the action played. It has an *entry* for each of the others'.

    Args:
        policy: the one at which the noise in Q is measured.
        keeps_error: whether an error of `goal.enough` must be kept.
    """

    def __init__(
        self,
        seen: Experience,
        policy: Floats,
        goal: Goal,
        tolerance: float,
        keeps_error: bool,
        rng: np.random.Generator,
    ) -> None:
        model = seen.pooled
        self._model = model.rescaled()
        self._goal = goal
        self._weight = KEPT_ERROR if keeps_error else 1.0
        self._error = goal.error.near(goal.error.densities(goal.dynamics, policy).exact)
        self._row, self._agent, self._told, self._played = _entries(model)
        scale, first = self._model.units.scale, np.unique(self._row, return_index=True)[1]
        self._noise = np.array([self._gains(error / scale) for error in _errors_in_q(seen, policy, rng)])
        self._rows = sp.csr_array((np.ones(len(self._row)), (self._row, np.arange(len(self._row)))))
        states, agents = self._told[first] // model.dynamics.n_actions, self._agent[first]
        tolerated = (_tolerated(model, policy, tolerance) / scale)[states, agents]
        self._free = tolerated / 4
        self._price = PRICE / np.maximum(tolerated, max(tolerated.max() / 10, 1e-9))
        self._last_answer: Answer | None = None
        self._preference = 0.0
        if goal.prefer is not None:
            self._preference = 1.0 if keeps_error else TIE_BREAK

    def merit(self, policy: Floats) -> float:
        """The sum that is to be made least, with the error as a share of its whole range."""
        return self._at(policy).merit

    def improved(self, policy: Floats, solver: Solver, steps: int = 25) -> Floats:
        here, radius = self._at(policy), 0.1
        for _ in range(steps):
            found, forecast = self._step(here, radius, solver)
            if (promise := here.merit - forecast) < 1e-5 and here.regrets.max() < 1e-6:
                break
            there = self._at(found)
            if there.merit > here.merit - promise / 4:  # the curvature of Q may be all that is wrong
                there = min(there, self._at(self._step(there, radius / 4, solver)[0]), key=lambda point: point.merit)
            gain = here.merit - there.merit
            if gain > promise * 3 / 4:
                radius *= 2
            elif gain <= promise / 4:
                radius /= 4
            if gain > 0:
                here = there
            if radius < 1e-7:
                break
        return here.policy

    def _gains(self, q: Floats) -> Floats:
        flat = q.reshape(-1, q.shape[2])
        return np.asarray(flat[self._played, self._agent] - flat[self._told, self._agent])

    def _at(self, policy: Floats) -> Point:
        model, goal, odds = self._model, self._goal, policy.ravel()[self._told]
        chain, densities = Chain(model.dynamics, policy), goal.error.densities(goal.dynamics, policy)
        values = chain.values(model.rewards)
        q = model.rewards + model.dynamics.ahead(values)
        gains, noise = self._gains(q), self._rows @ (self._noise * odds).T
        regrets = np.bincount(self._row, odds * gains).astype(float)
        standard_errors = np.sqrt((noise**2).mean(axis=1))
        # A row's standard error is a norm of its odds. These are its slopes, or where it has no odds their bounds.
        slopes = (self._noise * noise[self._row].T).mean(axis=0) / np.maximum(standard_errors[self._row], 1e-300)
        noise_slopes = np.where(standard_errors[self._row] > 0, slopes, np.sqrt((self._noise**2).mean(axis=0)))
        excess = (TANGENTS @ [regrets - self._free, standard_errors]).max(axis=0).clip(0)
        loss_slopes, offsets = goal.losses(model.units)
        merit = (
            self._weight * max(self._error(densities.exact) - goal.enough, 0) / self._error.unit
            + self._preference * (loss_slopes @ (goal.dynamics.initial @ values) + offsets).max()
            + self._price @ excess
            + FIRM * regrets.clip(0).sum()
        )
        return Point(policy, chain, densities, values, q, gains, noise_slopes, regrets, float(merit))

    def _step(self, here: Point, radius: float, solver: Solver) -> tuple[Floats, float]:
        """The best policy within the radius by the linear model, and the merit forecast for it."""
        change = _Change(self._model.dynamics, here, radius)
        self._add_regrets(change, here)
        if self._preference:
            self._add_preference(change, here)
        if self._goal.enough < np.inf:
            self._add_error(change, here)
        answer = self._last_answer = solver.minimise(change.lp, near=self._last_answer)
        policy = here.policy + change.of_the_policy(answer)
        return distribution(policy * (policy > 1e-10)), answer.cost

    def _add_regrets(self, change: "_Change", here: Point) -> None:
        """Each row's regret and standard error after the change, and what they cost."""
        dynamics, lp = self._model.dynamics, change.lp
        odds, count = here.policy.ravel()[self._told], len(here.regrets)
        regrets, standard_errors = lp.variables(count, -np.inf), lp.variables(count, -np.inf)

        def define(variables: Ints, slopes: Floats) -> Ints:
            now = self._rows @ (odds * slopes)
            rows = lp.rows(count, now, now)
            lp.add(rows, variables, 1.0)
            change.add(rows[self._row], self._told, -slopes)
            return rows

        define(standard_errors, here.noise_slopes)
        regret_rows = define(regrets, here.gains.clip(-1e3 * dynamics.mass))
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

    def _add_preference(self, change: "_Change", here: Point) -> None:
        lp, initial = change.lp, self._goal.dynamics.initial
        slopes, offsets = self._goal.losses(self._model.units)
        losses = lp.rows(len(slopes), upper=-offsets - slopes @ (initial @ here.values))
        lp.add(losses[:, None, None], change.values, slopes[:, None] * initial[:, None])
        lp.add(losses, lp.variables(1, -np.inf, cost=self._preference), -1.0)

    def _add_error(self, change: "_Change", here: Point) -> None:
        """Each term of the error is the largest of its pieces, and their sum costs something above `goal.enough`."""
        lp = change.lp
        slopes, offsets, term = self._error.pieces(here.densities.exact)
        terms = lp.variables(term.max() + 1, -np.inf)
        pieces = lp.rows(len(term), upper=-offsets - slopes @ here.densities.exact)
        gradient = here.densities.gradient(slopes)
        gradient = gradient - expectation(here.policy, gradient)[:, None]
        change.add(pieces, change.pairs[..., None], gradient.clip(-1e6, 1e6))
        lp.add(pieces, terms[term], -1.0)
        total = lp.rows(1, upper=max(self._goal.enough / self._error.unit, -1e3))
        lp.add(total, terms, 1.0)
        lp.add(total, lp.variables(1, cost=self._weight), -1.0)


class _Change:
    """A linear program over a change in the policy within a radius, and the change in `values` that follows from it."""

    def __init__(self, dynamics: Dynamics, here: Point, radius: float) -> None:
        states, actions, agents = here.q.shape
        advantages = here.q - here.values[:, None]
        usable = dynamics.allowed & (np.abs(advantages).max(axis=2) < 100 * dynamics.mass)  # not ruinous
        self._reach = radius * (usable & dynamics.reachable[:, None])
        self.pairs = np.arange(states * actions).reshape(states, actions)
        self.lp = lp = Program()
        # Moving has a small cost, so that the policy stays put where nothing is gained.
        self._up = lp.variables((states, actions), 0, self._reach, 1e-7).ravel()
        self._down = lp.variables((states, actions), 0, np.minimum(self._reach, here.policy), 1e-7).ravel()
        self.values = lp.variables((states, agents), -np.inf)

        self.add(lp.rows((states, 1), 0, 0), self.pairs, np.ones(1))  # each state's chances still sum to 1
        bellman, chain = lp.rows((states, agents), 0, 0), sp.coo_array(here.chain.matrix)
        lp.add(bellman, self.values, 1.0)
        lp.add(bellman[chain.row], self.values[chain.col], -dynamics.discount * chain.data[:, None])
        self.add(bellman[:, None], self.pairs[..., None], -advantages)

    def add(self, rows: Ints, pairs: Ints, slopes: Floats) -> None:
        """Add `slopes` times the change in the chances of these `pairs` to the `rows`."""
        for variables, sign in ((self._up, 1), (self._down, -1)):
            self.lp.add(rows, variables[pairs], sign * slopes * (self._reach.ravel()[pairs] > 0))

    def of_the_policy(self, answer: Answer) -> Floats:
        return np.asarray((answer.x[self._up] - answer.x[self._down]).reshape(self.pairs.shape))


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


def _entries(model: Model) -> tuple[Ints, Ints, Ints, Ints]:
    """Each entry's row, agent, pair told and pair played, in the states that play can reach."""
    deviations, dynamics = model.deviations, model.dynamics
    pairs, parts = np.arange(dynamics.allowed.size).reshape(dynamics.allowed.shape), []
    for agent, count in enumerate(deviations.counts):
        having, allowed = deviations.matrix(pairs, agent), deviations.matrix(dynamics.allowed, agent)
        possible = allowed[:, :, None] & allowed[:, None] & ~np.eye(count, dtype=bool)[..., None]
        state, told, played, others = np.nonzero(possible & dynamics.reachable[:, None, None, None])
        key = ((state * count + told) * count + played) * len(deviations.counts) + agent
        parts.append((key, 0 * key + agent, having[state, told, others], having[state, played, others]))
    key, *rest = map(np.concatenate, zip(*parts, strict=True))
    return np.unique(key, return_inverse=True)[1], *rest  # type: ignore[return-value]
