"""Moving a policy away from indifference, where that costs little error.

The best equilibrium of an estimate has regrets of exactly zero, so in the true game about half of them are positive.
This makes least

    error  +  PRICE * sum over the regrets of  E[(regret + noise - allowance / 4)+] / allowance,

among the equilibria of the estimate. Each step is a linear program in a trust region, which sees how Q and the
density move with the policy. So it also follows an equilibrium as more steps change the estimate.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.dynamics import Chain, distribution, expectation
from dbce_solver.core.goal import Goal
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import Answer, Program, Solver
from dbce_solver.core.measures import Densities
from dbce_solver.core.model import Model
from dbce_solver.sampling.experience import Experience

DRAWS = 48
"""They measure a standard error to about 10%."""

PRICE = 0.01
"""The share of the error's whole range that one allowance of expected regret is worth."""

FIRM = 100.0
"""The weight of what must hold: no regret in the estimate itself, and an error that is to be kept."""

TANGENTS = np.array([[0.0139, 0.0355], [0.1357, 0.2179], [0.5, 0.3989]])
"""`E[(x + se * Z)+] >= a x + b se` for a standard normal `Z`, with equality at 2.2, 1.1 and 0 errors below zero."""

MOST_ROWS, MOST_ENTRIES = 3000, 60_000


def fits(model: Model) -> bool:
    """Whether any agent has a choice to be tempted by, and the linear programs are small enough to be quick."""
    counts, (states, width) = np.array(model.deviations.counts), model.dynamics.allowed.shape
    rows, entries = states * (counts * (counts - 1)).sum(), states * width * (counts - 1).sum()
    has_choices = model.deviations.movers[model.dynamics.reachable].any()
    return bool(has_choices and rows <= MOST_ROWS and entries <= MOST_ENTRIES)


class Point(NamedTuple):
    """A policy with what follows from it. `gains` and `margins` are by entry, `regrets` and `errors` by row."""

    policy: Floats
    chain: Chain
    densities: Densities
    values: Floats
    q: Floats
    gains: Floats
    margins: Floats
    regrets: Floats
    merit: float


class Margin:
    """A *row* is a state, an agent, the action told and the action played. It has an *entry* for each of the others'.

    Args:
        policy: the one at which the noise in Q is measured.
        keep: whether an error of `goal.enough` must be kept.
    """

    def __init__(
        self, seen: Experience, policy: Floats, goal: Goal, tolerance: float, keep: bool, rng: np.random.Generator
    ) -> None:
        model = seen.pooled
        self._model, self._goal, self._weight = model.rescaled(), goal, FIRM / 10 if keep else 1.0
        self._error = goal.error.near(goal.error.densities(goal.dynamics, policy).exact)
        self._row, self._agent, self._told, self._played = _entries(model)
        scale, first = self._model.units.scale, np.unique(self._row, return_index=True)[1]
        self._noise = np.array([self._gains(error / scale) for error in _errors_in_q(seen, policy, rng)])
        self._rows = sp.csr_array((np.ones(len(self._row)), (self._row, np.arange(len(self._row)))))
        states, agents = self._told[first] // model.dynamics.n_actions, self._agent[first]
        allowances = (_allowances(model, policy, tolerance) / scale)[states, agents]
        self._free = allowances / 4
        self._price = PRICE / np.maximum(allowances, max(allowances.max() / 10, 1e-9))
        self._last_answer: Answer | None = None
        self._preference = 0.0 if goal.prefer is None else 1.0 if keep else 1e-3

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
            radius *= 2 if gain > promise * 3 / 4 else 1 if gain > promise / 4 else 1 / 4
            here = there if gain > 0 else here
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
        regrets, errors = np.bincount(self._row, odds * gains).astype(float), np.sqrt((noise**2).mean(axis=1))
        # A row's standard error is a norm of its odds. These are its slopes, or where it has no odds their bounds.
        slopes = (self._noise * noise[self._row].T).mean(axis=0) / np.maximum(errors[self._row], 1e-300)
        margins = np.where(errors[self._row] > 0, slopes, np.sqrt((self._noise**2).mean(axis=0)))
        excess = (TANGENTS @ [regrets - self._free, errors]).max(axis=0).clip(0)
        slopes, offsets = goal.losses(model.units)
        merit = (
            self._weight * max(self._error(densities.exact) - goal.enough, 0) / self._error.unit
            + self._preference * (slopes @ (goal.dynamics.initial @ values) + offsets).max()
            + self._price @ excess
            + FIRM * regrets.clip(0).sum()
        )
        return Point(policy, chain, densities, values, q, gains, margins, regrets, float(merit))

    def _step(self, here: Point, radius: float, solver: Solver) -> tuple[Floats, float]:
        """The best policy within the radius by the linear model, and the merit forecast for it."""
        dynamics, lp, (states, _, agents) = self._model.dynamics, Program(), here.q.shape
        advantages = here.q - here.values[:, None]
        usable = dynamics.allowed & (np.abs(advantages).max(axis=2) < 100 * dynamics.mass)  # not ruinous
        reach = radius * (usable & dynamics.reachable[:, None])
        # Moving has a small cost, so that the policy stays put where nothing is gained.
        up = lp.variables(reach.shape, 0, reach, 1e-7).ravel()
        down = lp.variables(reach.shape, 0, np.minimum(reach, here.policy), 1e-7).ravel()
        values = lp.variables((states, agents), -np.inf)

        def moves(rows: Ints, pairs: Ints, slopes: Floats) -> None:
            for part, sign in ((up, 1), (down, -1)):
                lp.add(rows, part[pairs], sign * slopes * (reach.ravel()[pairs] > 0))

        pairs = np.arange(reach.size).reshape(reach.shape)
        moves(lp.rows((states, 1), 0, 0), pairs, np.ones(1))
        bellman, chain = lp.rows((states, agents), 0, 0), sp.coo_array(here.chain.matrix)
        lp.add(bellman, values, 1.0)
        lp.add(bellman[chain.row], values[chain.col], -dynamics.discount * chain.data[:, None])
        moves(bellman[:, None], pairs[..., None], -advantages)

        odds, count = here.policy.ravel()[self._told], len(here.regrets)
        regrets, errors = lp.variables(count, -np.inf), lp.variables(count, -np.inf)
        for variables, slopes in ((errors, here.margins), (regrets, here.gains.clip(-1e3 * dynamics.mass))):
            now = self._rows @ (odds * slopes)
            lp.add(rows := lp.rows(count, now, now), variables, 1.0)
            moves(rows[self._row], self._told, -slopes)
        ahead = sp.coo_array(dynamics.transitions[self._played] - dynamics.transitions[self._told])
        entry = ahead.row
        lp.add(
            rows[self._row[entry]], values[ahead.col, self._agent[entry]], -dynamics.discount * odds[entry] * ahead.data
        )
        lp.add(broken := lp.rows(count), regrets, 1.0)
        lp.add(broken, lp.variables(count, cost=FIRM), -1.0)
        tangents = lp.rows((len(TANGENTS), count), upper=TANGENTS[:, :1] * self._free)
        lp.add(tangents, regrets, TANGENTS[:, :1])
        lp.add(tangents, errors, TANGENTS[:, 1:])
        lp.add(tangents, lp.variables(count, cost=self._price), -1.0)

        if self._preference:
            slopes, offsets = self._goal.losses(self._model.units)
            initial = self._goal.dynamics.initial
            losses = lp.rows(len(slopes), upper=-offsets - slopes @ (initial @ here.values))
            lp.add(losses[:, None, None], values, slopes[:, None] * initial[:, None])
            lp.add(losses, lp.variables(1, -np.inf, cost=self._preference), -1.0)
        if self._goal.enough < np.inf:
            slopes, offsets, term = self._error.pieces(here.densities.exact)
            terms = lp.variables(term.max() + 1, -np.inf)
            pieces = lp.rows(len(term), upper=-offsets - slopes @ here.densities.exact)
            gradient = here.densities.gradient(slopes)
            moves(pieces, pairs[..., None], (gradient - expectation(here.policy, gradient)[:, None]).clip(-1e6, 1e6))
            lp.add(pieces, terms[term], -1.0)
            lp.add(total := lp.rows(1, upper=max(self._goal.enough / self._error.unit, -1e3)), terms, 1.0)
            lp.add(total, lp.variables(1, cost=self._weight), -1.0)
        answer = self._last_answer = solver.minimise(lp, near=self._last_answer)
        policy = here.policy + (answer.x[up] - answer.x[down]).reshape(reach.shape)
        return distribution(policy * (policy > 1e-10)), answer.cost


def _errors_in_q(seen: Experience, policy: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """`(S, A, N)`: how far Q is from its estimate in each of some games that the steps leave possible."""
    chain = Chain(seen.model.dynamics, policy)
    estimate = chain.q(seen.model.rewards)
    for model in islice(seen.draws(chain, rng), DRAWS):
        yield (Chain(model.dynamics, policy).q(model.rewards) - estimate) * ~seen.indifferent


def _allowances(model: Model, policy: Floats, tolerance: float) -> Floats:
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
