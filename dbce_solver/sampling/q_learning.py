"""Independent Q-learners that share a Lagrangian penalty on the error.

Each agent learns the values of its own actions alone, as if the others were part of the env:

    Q_i(s, a_i) <- (1 - alpha) Q_i(s, a_i) + alpha (r_i - cost(s, a) + discount * max over b of Q_i(s', b)).

The error is the largest of some affine pieces `slope . x + offset`, or a sum of such. Each piece has a multiplier,
and `cost = multipliers @ slopes`. After each round of steps the multipliers climb by how far the greedy policy's
density takes their pieces past the bound. Greedy policies cycle as the multipliers do, so the answer is an average.
"""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from dbce_envs import MarkovGameEnv
from dbce_envs.model.checks import Floats, real_number
from dbce_envs.parallel.env import state_after_step
from dbce_solver.chains.dynamics import Chain, Dynamics, distribution
from dbce_solver.problem.objective import Objective
from dbce_solver.problem.sums import Sum
from dbce_solver.runtime.clock import time_left

ROUNDS = 200
EPISODE = 25
"""The steps after which play restarts: in turn from the start, and from a state drawn uniformly."""

LEAST_EXPLORATION = 0.05
"""The share of an agent's random actions falls to this from 1, over the first half of the rounds."""

DECAY, LEAST_RATE = 0.5, 0.05
"""An action's learning rate is `tries ** -DECAY`, but no less than `LEAST_RATE`, since its target keeps moving."""

AVERAGED = 0.5
"""The last share of the rounds, whose greedy policies make the answer."""


class Learners:
    """The agents' tables and the multipliers. `steps` counts the env's steps so far."""

    def __init__(self, env: ParallelEnv[str, Any, Any], error: Sum, bound: float, rate: float, seed: int) -> None:
        base = env.unwrapped
        assert isinstance(base, MarkovGameEnv)
        self._env, self._base, self._game, self._error, self._bound = env, base, base.model, error, bound
        self._dynamics, self._rng, self.steps = Dynamics.of(base.model), np.random.default_rng(seed), 0
        self._menus = [  # [state][agent]: the actions that exist
            [[a for a, name in enumerate(menu) if name is not None] for menu in base.model.actions_in(state)]
            for state in base.model.state_names
        ]
        self._q = [[[0.0] * len(menu) for menu in menus] for menus in self._menus]
        self._tries = [[[0] * len(menu) for menu in menus] for menus in self._menus]
        self._rate = rate  # of the multipliers
        self._low, self._high = math.inf, -math.inf  # of the rewards seen

    def policies(self, steps: int) -> Iterator[Floats]:
        """Learn for so many steps, and yield the joint policy `(S, A)` that would be the answer after each round."""
        game, error, rounds = self._game, self._error, min(ROUNDS, steps)
        objective = Objective.of(error)
        cost, multipliers = np.zeros((game.n_states, 1)), np.zeros(1)
        totals = [np.zeros((game.n_states, count)) for count in game.action_counts]
        self._env.reset(seed=int(self._rng.integers(2**31)))
        for done in range(rounds):
            time_left()
            self._learn((done + 1) * steps // rounds - self.steps, max(1 - 2 * done / rounds, LEAST_EXPLORATION), cost)
            greedy = self._greedy()
            chain = Chain(self._dynamics, self._joint(greedy))
            density, x = chain.density, error.of_policy(self._dynamics, chain.policy, chain).x
            excess = objective.levels(x) - self._bound / error.unit / len(error.terms)
            multipliers = np.maximum(multipliers + self._rate * excess, 0)
            price = error.quantities.rough_costs(multipliers[None] @ objective.epigraph(x).slopes, error.mass)[..., 0]
            cost = ((self._high - self._low) or 1) * self._dynamics.mass * price
            # Weighted by density, one agent's average has the average density, which is what the multipliers steer.
            kept = done > (1 - AVERAGED) * rounds
            totals = [kept * total + (density[:, None] + 1e-9) * own for total, own in zip(totals, greedy, strict=True)]
            yield self._joint(list(map(distribution, totals)))

    def _learn(self, steps: int, exploration: float, costs: Floats) -> None:
        """`costs` are `(S, A)`, or `(S, 1)`."""
        game, q, agents = self._game, self._q, self._game.agent_names
        by_action = np.broadcast_to(costs, game.allowed.shape)
        strides = (game.n_joint_actions // np.cumprod(game.action_counts)).tolist()
        playing = np.setdiff1d(np.arange(game.n_states), game.terminal)
        for end in game.terminal:  # where the cost goes on for ever, if there is a discount
            q[end] = [[-costs.item(end, 0) / self._dynamics.ending[end]] * len(menu) for menu in self._menus[end]]
        state, left, restarts = 0, 0, self._rng.integers(2)
        for draws in self._rng.random((steps, game.n_agents)).tolist():
            if not left:
                restarts += 1
                anywhere = {"state": game.state_names[playing[self._rng.integers(len(playing))]]}
                self._env.reset(options=anywhere if restarts % 2 else None)
                state, left = self._base.state_index, EPISODE
            picks = [
                int(draw / exploration * len(own)) if draw < exploration else own.index(max(own))
                for own, draw in zip(q[state], draws, strict=True)
            ]
            actions = {agent: menu[pick] for agent, menu, pick in zip(agents, self._menus[state], picks, strict=True)}
            joint_action = sum(map(operator.mul, actions.values(), strides))
            cost = by_action.item(state, joint_action)
            _, paid, ended, cut_short, _ = self._env.step(actions)
            after = state_after_step(self._base)
            for agent, pick, own, tries, ahead in zip(
                agents, picks, q[state], self._tries[state], q[after], strict=True
            ):
                reward = paid[agent]
                if not self._low <= reward <= self._high:
                    reward = real_number(f"The reward of {agent}", reward)
                    self._low, self._high = min(self._low, reward), max(self._high, reward)
                tries[pick] += 1
                target = reward - cost + game.discount * max(ahead)
                own[pick] += max(tries[pick] ** -DECAY, LEAST_RATE) * (target - own[pick])
            self.steps += 1
            state, left = after, 0 if any(ended.values()) or any(cut_short.values()) else left - 1

    def _greedy(self) -> list[Floats]:
        """Each agent's `(S, actions)`: equal chances of its best actions."""
        tables = [np.full((self._game.n_states, count), -np.inf) for count in self._game.action_counts]
        for state, (menus, values) in enumerate(zip(self._menus, self._q, strict=True)):
            for table, menu, own in zip(tables, menus, values, strict=True):
                table[state, menu] = own
        return [distribution(1.0 * (table == table.max(axis=1, keepdims=True))) for table in tables]

    def _joint(self, own: list[Floats]) -> Floats:
        return np.asarray(
            np.prod([table[:, part] for table, part in zip(own, self._game.joint_actions.T, strict=True)], 0)
        )
