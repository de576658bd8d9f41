"""The `"td"` way to get Q: the online update of the paper's Algorithm 1,

Q(s, a) <- (1 - alpha) Q(s, a) + alpha (r + discount * sum over a' of policy(s', a') Q(s', a')).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dbce_envs.importers.tally import Steps
from dbce_envs.model.checks import Floats
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver.chains.dynamics import Dynamics, expectation
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model, Units
from dbce_solver.runtime.clock import time_left
from dbce_solver.sampling.player import Player

FIRST_RATE, LAST_RATE = 0.3, 0.001
EXPLORATION = 0.5
"""The share of uniformly random joint actions. Without them the Q of a deviation is never updated."""

EPISODE = 25
"""The steps after which play restarts in a random state."""


class TemporalDifference:
    """Each call of `evaluate` takes one iteration's steps and moves on to the next learning rate.

    `count` is given each iteration's steps.
    """

    def __init__(
        self,
        player: Player,
        dynamics: Dynamics,
        deviations: Deviations,
        bonus: Floats | None,
        schedule: tuple[int, int],
        rng: np.random.Generator,
        count: Callable[[Steps], None],
    ) -> None:
        self._seed: int | None = int(rng.integers(2**31))
        self._states, self._count = [s for s, menu in enumerate(player.menus) if len(menu)], count
        iterations, self._steps = schedule
        self._player, self._deviations, self._rng = player, deviations, rng
        self._dynamics, agents = dynamics, len(deviations.counts)
        self._rates = iter(np.geomspace(FIRST_RATE, LAST_RATE, iterations).tolist())
        self._bonus = np.broadcast_to(0.0 if bonus is None else bonus, dynamics.allowed.shape).copy()
        self._q = np.zeros((*self._dynamics.allowed.shape, agents))
        over = np.setdiff1d(np.arange(self._dynamics.n_states), self._states)
        self._q[over] = (self._bonus[over] / self._dynamics.ending[over, None])[:, :, None]
        self._low, self._high = np.full(agents, np.inf), np.full(agents, -np.inf)

    def estimate(self, policy: Floats) -> Estimate:
        """The present Q, without taking a step."""
        seen = np.isfinite(self._low)
        units = Units.of(np.where(seen, [self._low, self._high], 0), outliers=True, shift=not self._dynamics.has_ends)
        return Estimate(policy, units.rescaled(self._q, self._dynamics.mass), units, self._deviations)

    def implied_model(self, estimate: Estimate) -> Model:
        """The rewards that would give this Q with the true transitions. From them, the returns are those of Q."""
        return Model(
            self._dynamics, estimate.q - self._dynamics.ahead(estimate.values), self._deviations, estimate.units
        )

    def evaluate(self, policy: Floats) -> Estimate:
        player, discount, rate = self._player, self._dynamics.discount, next(self._rates)
        behaviour = Lotteries((1 - EXPLORATION) * policy + EXPLORATION * self._dynamics.uniform_policy())
        draws, rows = iter(self._rng.random(self._steps).tolist()), []
        # A flat memoryview gives plain floats, as a list would, and needs no copy of the table.
        q: Any = self._q.ravel().data
        bonus: Any = self._bonus.ravel().data
        odds: Any = policy.ravel().data
        values: Any = expectation(policy, self._q).ravel().data
        _, width, agents = self._q.shape
        state, age = None, 0
        for step in range(self._steps):
            if state is None or step % EPISODE == 0:
                time_left()
                state = player.reset(self._seed, self._states[self._rng.integers(len(self._states))])
                self._seed, age = None, 0
            action = behaviour.draw_one(state, draws.__next__)
            arrival = player.step(state, action)
            pair, after = state * width + action, arrival.after
            rows.append((pair, age, *arrival))
            for i, reward in enumerate(arrival.rewards):
                change = rate * (reward + bonus[pair] + discount * values[after * agents + i] - q[pair * agents + i])
                q[pair * agents + i] += change
                values[state * agents + i] += odds[pair] * change
            state, age = after if arrival.goes_on else None, age + 1
        steps = Steps.of(rows)
        self._count(steps)
        paid = steps.rewards[:, :agents]
        self._low = np.minimum(self._low, paid.min(axis=0) + self._bonus.min())
        self._high = np.maximum(self._high, paid.max(axis=0) + self._bonus.max())
        return self.estimate(policy)
