"""A search among pure policies, by many random walks side by side.

In each step, a random share of a walk's states move to the joint action that is cheapest for the goal among those from
which no agent gains more than a margin by deviating. The margin shrinks, to at most a `leeway`. States that all move
at once would go round in circles, as DBCPI does.
"""

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.clock import Clock
from dbce_solver.core.deviations import CHUNK
from dbce_solver.core.dynamics import Chain, pure_policy
from dbce_solver.core.goal import Candidate
from dbce_solver.core.model import Model

STEPS, DENSE_UP_TO = 40, 80


def walk_count(model: Model) -> int:
    if model.dynamics.n_states > DENSE_UP_TO:
        return 1
    fitting = min(20_000 // model.dynamics.allowed.size, CHUNK // model.rewards.size)
    return int(np.clip(fitting, 1, 48))


def walks_work(model: Model) -> float:
    d, columns = model.dynamics, model.rewards.shape[2] + 1
    solving = 1e-6 + 1.5e-8 * d.n_states**2 if d.n_states <= DENSE_UP_TO else d.work
    comparing = columns * (8e-9 * d.allowed.size + 1e-9 * d.transitions.nnz)
    return float(STEPS * (2e-4 + walk_count(model) * (solving + comparing)))


def walks(
    model: Model, costs: Floats, rng: np.random.Generator, clock: Clock, leeway: float = 0.0
) -> tuple[Ints, Floats, Floats]:
    """Where the walks end: their joint actions `(B, S)`, mean regrets `(B,)` and sums of `costs` `(S, A)` `(B,)`."""
    dynamics, deviations, count = model.dynamics, model.deviations, walk_count(model)
    states, actions = dynamics.allowed.shape
    paid = np.concatenate([model.rewards, costs[..., None]], axis=2)
    at, walk, absent = np.arange(states)[:, None], np.arange(count), np.where(dynamics.allowed, 0, 1e100)[..., None]
    table = dynamics.discount * dynamics.transitions.toarray().reshape(states, actions, -1) if count > 1 else None
    choices = (rng.random((states, actions, count)) - absent).argmax(axis=1)
    shares, margins = rng.uniform(0.25, 0.6, count), 10 ** rng.uniform(-1, 0.5, count)
    leeways = leeway * rng.random(count)
    for step in range(STEPS + 1):
        clock.charge(walks_work(model) / STEPS)
        if table is None:
            values = Chain(dynamics, pure_policy(choices[:, 0], actions)).values(paid)[..., None]
        else:
            values = np.linalg.solve(np.eye(states) - table[at.T, choices.T], paid[at.T, choices.T]).transpose(1, 2, 0)
        q = paid[..., None] + dynamics.ahead(values.reshape(states, -1)).reshape(*paid.shape, count)
        gaps = absent + np.zeros(count)
        for seat in deviations.choosing:
            own = q[at[:, 0], :, deviations.seats[:, seat]] - absent
            own = deviations.grid(own, seat)  # the walks vary fastest, as a last seat would
            gaps = np.maximum(gaps, (own.max(axis=2, keepdims=True) - own).reshape(states, actions, count))
        if step < STEPS:
            margin = (
                np.maximum(leeways + margins * max(0, 1 - 2 * step / STEPS) ** 2, gaps.min(axis=1, keepdims=True))
                + 1e-10
            )
            best = np.where(gaps <= margin, q[:, :, -1] + 1e-9 * gaps, np.inf).argmin(axis=1)
            choices = np.where(rng.random(choices.shape) < shares, best, choices)
    return choices.T, gaps[at, choices, walk].mean(axis=0), dynamics.initial @ values[:, -1]


def walk_costs(model: Model, leader: Candidate, cap: float | None, rng: np.random.Generator) -> Floats:
    """`(S, A)`: the goal as a cost of each step. It is the slope at the best policy."""
    costs = np.broadcast_to(leader.price[:, None], leader.policy.shape)
    if cap is None:
        return costs
    losses = model.rewards @ leader.goal.losses(model.units)[0].mean(axis=0)
    return np.asarray(losses + (10 ** rng.uniform(-1, 1) * costs if cap < np.inf else 0))
