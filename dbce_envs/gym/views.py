"""The two ways to see a Markov game as one learner's MDP. Every method takes a batch of `n` episodes.

On entering a state, a view may draw a joint action there, the *advice*, of which the learner sees at most its own part.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from gymnasium import spaces
from numpy.typing import NDArray

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Bools, Floats, Ints, whole_number
from dbce_envs.model.policies import policy_of
from dbce_envs.parallel import Observation
from dbce_envs.parallel.sampler import Lotteries
from dbce_envs.registry import make_game


class View(ABC):
    """What the learner sees, does and earns.

    Attributes:
        exists: `(S, actions)`: which of the learner's actions exist in each state.
    """

    def __init__(self, game: MarkovGame, observation: Observation, sizes: tuple[int, ...], exists: Bools) -> None:
        if observation not in ("one_hot", "discrete"):
            raise ValueError(names.unknown("observation", observation, ("one_hot", "discrete")))
        self.game, self.exists, self._sizes, self._one_hot = game, exists, sizes, observation == "one_hot"
        self.action_space = spaces.Discrete(exists.shape[1])
        self.observation_space: spaces.Space[Any] = (
            spaces.Box(0, 1, (sum(sizes),), np.float32) if self._one_hot else spaces.Discrete(int(np.prod(sizes)))
        )

    @abstractmethod
    def advise(self, states: Ints, rng: np.random.Generator) -> Ints:
        """`(n,)`: the joint action that stands unless the learner chooses an action that exists."""

    @abstractmethod
    def observe(self, states: Ints, advice: Ints) -> tuple[NDArray[Any], dict[str, NDArray[Any]]]:
        """The observations, and the infos that go with them."""

    @abstractmethod
    def joint_actions(self, advice: Ints, actions: Ints) -> Ints:
        """`(n,)`: what is played when the learner takes `actions`."""

    @abstractmethod
    def reward(self, rewards: Floats) -> Floats:
        """`(n,)` from the agents' `(n, N)`."""

    def _encode(self, *parts: Ints) -> NDArray[Any]:
        """Each part one-hot, side by side, or all as one index in C order."""
        if not self._one_hot:
            return np.asarray(np.ravel_multi_index(parts, self._sizes), np.int64)
        rows, offset = np.arange(len(parts[0])), 0
        vectors = np.zeros((len(rows), sum(self._sizes)), np.float32)
        for part, size in zip(parts, self._sizes, strict=True):
            vectors[rows, offset + part] = 1
            offset += size
        return vectors


class JointView(View):
    """The learner sees the state, chooses the joint action and earns the sum of the rewards."""

    def __init__(self, game: MarkovGame, observation: Observation) -> None:
        super().__init__(game, observation, (game.n_states,), game.allowed)
        self._first: Ints = game.allowed.argmax(axis=1)

    def advise(self, states: Ints, rng: np.random.Generator) -> Ints:
        return self._first[states]

    def observe(self, states: Ints, advice: Ints) -> tuple[NDArray[Any], dict[str, NDArray[Any]]]:
        return self._encode(states), {}

    def joint_actions(self, advice: Ints, actions: Ints) -> Ints:
        return actions

    def reward(self, rewards: Floats) -> Floats:
        return np.asarray(rewards.sum(axis=1))


class AgentView(View):
    """The learner is one agent. It sees the state and its part of a draw from `policy`, which the others obey."""

    def __init__(self, game: MarkovGame, observation: Observation, policy: Any, agent: int | str) -> None:
        if isinstance(agent, str):
            if agent not in game.agent_names:
                raise ValueError(names.unknown("agent", agent, game.agent_names))
            agent = game.agent_names.index(agent)
        self._agent = whole_number("agent", agent, 0, game.n_agents - 1)
        self._own, count = game.joint_actions[:, agent], game.action_counts[agent]
        self._stride = int(np.prod(game.action_counts[agent + 1 :]))
        self._policy = Lotteries(sp.csr_array(policy_of(game, policy)))
        exists = game.allowed @ (self._own[:, None] == np.arange(count))
        super().__init__(game, observation, (game.n_states, count), exists)

    def advise(self, states: Ints, rng: np.random.Generator) -> Ints:
        return self._policy.draw(states, rng)

    def observe(self, states: Ints, advice: Ints) -> tuple[NDArray[Any], dict[str, NDArray[Any]]]:
        told = self._own[advice]
        return self._encode(states, told), {"recommendation": told}

    def joint_actions(self, advice: Ints, actions: Ints) -> Ints:
        return advice + (actions - self._own[advice]) * self._stride

    def reward(self, rewards: Floats) -> Floats:
        return rewards[:, self._agent].copy()


def model(game: str | MarkovGame, options: dict[str, Any]) -> MarkovGame:
    """`game`, or the built-in game of that name with these options."""
    if "max_cycles" in options:
        raise TypeError("Gymnasium's name for max_cycles is max_episode_steps: give that to make() or make_vec().")
    if isinstance(game, str):
        return make_game(game, **options)
    if not isinstance(game, MarkovGame):
        raise TypeError(f"game must be a MarkovGame or the name of a built-in game, not {type(game).__name__}.")
    if options:
        raise TypeError(f"Unknown options: {names.listing(options)}. Only a game given by name takes any of its own.")
    return game
