"""Local search among pure policies, by many random walks side by side. It suits games of turns.

In each step, a random share of a walk's states move to the joint action that is cheapest among those from
which no agent gains more than a margin by deviating. The margin shrinks, to at most a `leeway`. States that all move
at once would go round in circles, as DBCPI does. A cheap walk that ends near an equilibrium may need only a little
mixing to become one, which the interior-point method then looks for.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import pure_policy
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.model import Model
from dbce_solver.runtime.chunks import CHUNK
from dbce_solver.runtime.clock import Clock
from dbce_solver.search.stages import interior_point
from dbce_solver.search.stages.attempt import Attempt, Survey

STEPS, MOST_WALKS = 40, 48

LEEWAYS = (0.0, 0.0, 0.05, 0.5)
"""One for each batch of walks, in ranges of the rewards."""

DESCENTS_WORK = 0.8
"""What the descents of one attempt may take. Few of them succeed, so with less work the seeds disagree."""

MOST_SCORED = 6
"""Of the walks that end in an equilibrium. The cheapest are scored, since their cost is only the error's slope."""


class Ends(NamedTuple):
    """Where `W` walks end."""

    choices: Ints  # (W, S): the joint actions
    regrets: Floats  # (W,): the mean over the states
    costs: Floats  # (W,): from the start


def forecast(survey: Survey) -> float:
    return len(LEEWAYS) * _work(survey.model) if _count(survey.model) else math.inf


def run(attempt: Attempt) -> Iterator[Candidate]:
    survey, actions = attempt.survey, attempt.survey.model.dynamics.n_actions
    costs = attempt.leader.step_costs(limit_weight=attempt.log_uniform(0.1, 10))
    batches = [walks(survey.model, costs, leeway, attempt.rng, attempt.solver.clock) for leeway in LEEWAYS]
    ends = Ends._make(map(np.concatenate, zip(*batches, strict=True)))

    best = attempt.leader
    _, by_cost = np.unique(np.round(ends.costs, 9), return_index=True)
    for walk in by_cost[ends.regrets[by_cost] < 1e-9][:MOST_SCORED]:
        yield (found := survey.scored(pure_policy(ends.choices[walk], actions)))
        best = found if found.beats(best) else best

    if not attempt.leader.is_equilibrium:
        return  # the homotopy is the surer way to a first equilibrium, and `primal_dual` the quicker way on from it
    promise = survey.scored(pure_policy(ends.choices[np.argmin(ends.costs + ends.regrets)], actions))
    attempt, walked = replace(attempt, leader=best), attempt.solver.clock.work
    if not promise.is_ahead_of(best):
        return
    for start in _starts(attempt, ends):
        if attempt.solver.clock.work - walked + interior_point.forecast(survey) > DESCENTS_WORK:
            return
        penalty, width = attempt.log_uniform(1, 16), attempt.log_uniform(5e-5, 1e-3)
        for found in interior_point.descents(attempt, start, penalty, width):
            yield found
            if found.is_equilibrium and found.beats(best):
                return


def _starts(attempt: Attempt, ends: Ends) -> Iterator[Floats]:
    """Walks that are cheapest at some price on their regret, each once."""
    costs = ends.costs.copy()
    while np.isfinite(costs).any():
        walk = np.argmin(costs + attempt.log_uniform(0.1, 5) * ends.regrets)
        costs[(ends.choices == ends.choices[walk]).all(axis=1)] = np.inf
        yield pure_policy(ends.choices[walk], attempt.survey.model.dynamics.n_actions)


def walks(model: Model, costs: Floats, leeway: float, rng: np.random.Generator, clock: Clock) -> Ends:
    """Tables have the walks as their last axis."""
    dynamics, count = model.dynamics.solvable, _count(model)
    states, actions = dynamics.allowed.shape
    paid = np.concatenate([model.rewards, costs[..., None]], axis=2)
    moves = dynamics.discount * dynamics.transitions.toarray().reshape(states, actions, states)
    absent = np.where(dynamics.allowed, 0, 1e100)[..., None]
    every = np.arange(states)

    choices = (rng.random((states, actions, count)) - absent).argmax(axis=1)
    moving_shares = rng.uniform(0.25, 0.6, count)
    first_margins = 10 ** rng.uniform(-1, 0.5, count)
    leeways = leeway * rng.random(count)
    for step in range(STEPS + 1):
        clock.charge(_work(model) / STEPS)
        values = np.linalg.solve(np.eye(states) - moves[every, choices.T], paid[every, choices.T]).transpose(1, 2, 0)
        q = paid[..., None] + dynamics.ahead(values.reshape(states, -1)).reshape(*paid.shape, count)
        gains = _largest_gains(model, q, absent)
        if step == STEPS:
            break
        margins = leeways + first_margins * max(0, 1 - 2 * step / STEPS) ** 2
        is_within = gains <= np.maximum(margins, gains.min(axis=1, keepdims=True)) + 1e-10
        cheapest = np.where(is_within, q[:, :, -1] + 1e-9 * gains, np.inf).argmin(axis=1)
        choices = np.where(rng.random(choices.shape) < moving_shares, cheapest, choices)
    regrets = np.take_along_axis(gains, choices[:, None], axis=1).mean(axis=(0, 1))
    return Ends(choices.T, regrets, dynamics.initial @ values[:, -1])


def _largest_gains(model: Model, q: Floats, absent: Floats) -> Floats:
    """`(S, A, W)`: the most that any agent gains by leaving each joint action."""
    deviations, largest = model.deviations, absent + np.zeros(q.shape[-1])
    for seat in deviations.choosing:
        own = q[np.arange(len(q)), :, deviations.seats[:, seat]] - absent
        gains = deviations.best_offers(own, seat) - deviations.grid(own, seat)  # the walks count as a last seat
        largest = np.maximum(largest, gains.reshape(largest.shape))
    return largest


def _count(model: Model) -> int:
    """The number of walks: as many as make NumPy's loops long, and none if dense transitions would not fit."""
    dynamics = model.dynamics
    if dynamics.allowed.size * dynamics.n_states > CHUNK:
        return 0
    return int(np.clip(min(20_000 // dynamics.allowed.size, CHUNK // model.rewards.size), 1, MOST_WALKS))


def _work(model: Model) -> float:
    dynamics, columns = model.dynamics, model.rewards.shape[2] + 1
    solving = 1e-6 + 1.5e-8 * dynamics.n_states**2 + 3e-11 * dynamics.n_states**3
    comparing = columns * (8e-9 * dynamics.allowed.size + 1e-9 * dynamics.transitions.nnz)
    return float(STEPS * (2e-4 + _count(model) * (solving + comparing)))
