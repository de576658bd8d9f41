"""Envs that no table can hold. Each hides a game, so the true figures of a network can be worked out."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete
from pettingzoo import ParallelEnv

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator


class Veil(NamedTuple):
    """Shows each state as a noisy point around a corner of its own, in some units."""

    states: int
    unit: float = 1.0
    origin: float = 0.0

    def shown(self, states, rng):
        return self.origin + self.unit * (
            np.eye(self.states)[states] + rng.uniform(-0.2, 0.2, (len(states), self.states))
        )

    def state_of(self, point):
        return int(np.argmax(point))

    def table(self, policy, draws=200):
        """The mean over the noise of a function of a batch of points."""
        points = self.shown(np.tile(np.arange(self.states), draws), np.random.default_rng(0))
        return np.asarray(policy(points), float).reshape(draws, self.states, -1).mean(axis=0)


class Veiled(ParallelEnv):
    def __init__(self, game, veil):
        self._inner, self._veil = MarkovGameEnv(game, observation="discrete", max_cycles=None), veil
        self.possible_agents, self.metadata = list(game.agent_names), {"name": "veiled"}

    def action_space(self, agent):
        return Discrete(self._inner.action_space(agent).n)

    def observation_space(self, agent):
        return Box(-np.inf, np.inf, (self._veil.states,), float)

    def reset(self, seed=None, options=None):
        self._rng = np.random.default_rng(None if seed is None else seed + 1)
        return self._seen(*self._inner.reset(seed=seed))

    def step(self, actions):
        return self._seen(*self._inner.step(actions))

    def _seen(self, observations, *rest):
        self.agents = self._inner.agents
        (point,) = self._veil.shown([self._inner.state_index], self._rng)
        return dict.fromkeys(observations, point), *rest


def simulator(game, veil=None, **options):
    """It has the game's labels, and reports its costs."""
    veil = veil or Veil(game.n_states)
    labels = {name: lambda point, own=own: own[veil.state_of(point)] for name, own in game.labels.items()}
    return Simulator(
        lambda: Veiled(game, veil),
        state=lambda _, observations: next(iter(observations.values())),
        **{"labels": labels, "discount": game.discount} | options,
    )


def crossing(discount=0.8):
    """Two drivers play chicken at a junction. The one who goes alone is then ahead, and if both go, they are in a jam.

    The next round is the same wherever they are. Going uses a litre of fuel.
    """
    pay = np.array([[6, 6], [2, 7], [7, 2], [0, 0]], float)
    return MarkovGame(
        np.tile(np.eye(4), (4, 1)),
        np.tile(pay, (4, 1, 1)),
        (2, 2),
        0,
        discount,
        agent_names=["ann", "bob"],
        labels=dict(zip(["waiting", "bob_ahead", "ann_ahead", "jam"], np.eye(4), strict=True)),
        costs={"fuel": np.tile([0.0, 1, 1, 2], (4, 1))},
    )


def dilemma(discount=0.8):
    """The prisoner's dilemma, whose state is the last round. The second action defects, and gains 1 on that step."""
    pay = np.array([[2, 2], [0, 3], [3, 0], [1, 1]], float)
    labels = {"war": [0, 1, 1, 1]}
    return MarkovGame(
        np.tile(np.eye(4), (4, 1)),
        np.tile(pay, (4, 1, 1)),
        (2, 2),
        0,
        discount,
        agent_names=["ann", "bob"],
        labels=labels,
    )
