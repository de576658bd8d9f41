"""Envs that show no table."""

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from dbce_envs import MarkovGameEnv, Simulator


class Sealed(ParallelEnv):
    """Plays a game, and shows only the number of the state, through `shown`."""

    def __init__(self, game, shown=int):
        self._inner, self._shown = MarkovGameEnv(game, observation="discrete"), shown
        self.possible_agents, self.metadata = list(game.agent_names), {"name": "sealed"}

    def action_space(self, agent):
        return Discrete(self._inner.action_space(agent).n)

    def reset(self, seed=None, options=None):
        return self._seen(*self._inner.reset(seed=seed))

    def step(self, actions):
        return self._seen(*self._inner.step(actions))

    def _seen(self, observations, *rest):
        self.agents = self._inner.agents
        return {agent: self._shown(state) for agent, state in observations.items()}, *rest


def simulator(game, shown=int, **options):
    """Its states are the numbers shown, and the label `first` is state 0."""
    return Simulator(
        lambda: Sealed(game, shown),
        state=lambda _, observations: next(iter(observations.values())),
        labels={"first": lambda state: state == 0},
        discount=game.discount,
        **options,
    )


def in_true_order(solution, game):
    return np.array([solution.policy[solution.game.state_index(s)] for s in range(game.n_states)])
