"""The `"td"` way to get Q: the online update of the paper's Algorithm 1,

Q(s, a) <- (1 - alpha) Q(s, a) + alpha (r + discount * sum over a' of policy(s', a') Q(s', a')).
"""

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import expectation
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.model import Units
from dbce_solver.core.search import Search
from dbce_solver.sampling.player import Player

FIRST_RATE, LAST_RATE = 0.3, 0.001
EXPLORATION = 0.5
"""The share of uniformly random joint actions. Without them the Q of a deviation is never updated."""

EPISODE = 25
"""The steps after which play restarts in a random state."""


class TemporalDifference:
    """Each call of `evaluate` takes one iteration's steps and moves on to the next learning rate."""

    def __init__(
        self,
        player: Player,
        search: Search,
        deviations: Deviations,
        bonus: Floats | None,
        schedule: tuple[int, int],
        rng: np.random.Generator,
    ) -> None:
        iterations, self._steps = schedule
        self._player, self._search, self._deviations, self._rng = player, search, deviations, rng
        self._dynamics, agents = search.goal.dynamics, len(deviations.counts)
        self._rates = iter(np.geomspace(FIRST_RATE, LAST_RATE, iterations).tolist())
        self._bonus = np.zeros(self._dynamics.n_states) if bonus is None else bonus
        self._q = np.zeros((*self._dynamics.allowed.shape, agents))
        over = np.setdiff1d(np.arange(self._dynamics.n_states), player.states)
        self._q[over] = self._bonus[over, None, None] * self._dynamics.mass
        self._low, self._high = np.full(agents, np.inf), np.full(agents, -np.inf)

    def estimate(self, policy: Floats) -> Estimate:
        """The present Q, without taking a step."""
        seen = np.isfinite(self._low)
        units = Units.of(np.where(seen, [self._low, self._high], 0), outliers=True)
        return Estimate(policy, units.rescaled(self._q, self._dynamics.mass), units, self._deviations)

    def evaluate(self, policy: Floats) -> Estimate:
        player, discount, rate = self._player, self._dynamics.discount, next(self._rates)
        behaviour = Lotteries((1 - EXPLORATION) * policy + EXPLORATION * self._dynamics.uniform_policy())
        odds, bonus, draws = policy.tolist(), self._bonus.tolist(), iter(self._rng.random(self._steps).tolist())
        q, values, paid = self._q.tolist(), expectation(policy, self._q).tolist(), []
        for step in range(self._steps):
            state = player.state
            if state is None or step % EPISODE == 0:
                self._search.clock.remaining()
                state = player.reset(player.states[self._rng.integers(len(player.states))])
            action = behaviour.draw_one(state, draws.__next__)
            after, rewards = player.step(action)
            self._search.run.env_steps += 1
            paid.append(rewards)
            for i, reward in enumerate(rewards):
                change = rate * (reward + bonus[state] + discount * values[after][i] - q[state][action][i])
                q[state][action][i] += change
                values[state][i] += odds[state][action] * change
        self._q = np.array(q)
        self._low = np.minimum(self._low, np.min(paid, axis=0) + self._bonus.min())
        self._high = np.maximum(self._high, np.max(paid, axis=0) + self._bonus.max())
        return self.estimate(policy)
