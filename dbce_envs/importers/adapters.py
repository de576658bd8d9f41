"""The kinds of env, behind one way to reset and step them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel

Env = ParallelEnv[Any, Any, Any] | AECEnv[Any, Any, Any] | gymnasium.Env[Any, Any]


class Sight(NamedTuple):
    """What an env shows after a reset or a step. The sequences have an item for each agent.

    Attributes:
        observations: as the env gives them.
        playing: who moves next. If nobody does, the game is over.
        masks: of the actions, or None.
        cut_short: whether the episode ends here though the game would go on.
    """

    observations: Any
    playing: tuple[bool, ...]
    masks: Sequence[Any]
    rewards: Sequence[Any] = ()
    cut_short: bool = False


class Observations(tuple[Any, ...]):
    """Every agent's observation, in the agents' order. As in a dict, an agent's name gives its own."""

    agents: Sequence[Any]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str) and index not in self.agents:
            raise KeyError(index)
        return super().__getitem__(self.agents.index(index) if isinstance(index, str) else index)

    def keys(self) -> Iterator[Any]:
        return iter(self.agents)

    def values(self) -> Iterator[Any]:
        return iter(self)

    def items(self) -> Iterator[tuple[Any, Any]]:
        return zip(self.agents, self, strict=True)


class Simultaneous:
    """A PettingZoo parallel env. `step` takes the action of each agent who is playing."""

    def __init__(self, env: Any) -> None:
        self.env, self.agents = env, list(env.possible_agents)
        self.actions = [_numbers(agent, env.action_space(agent)) for agent in self.agents]

    def reset(self, seed: int | None) -> Sight:
        observations, infos = self.env.reset(seed=seed)
        playing = tuple(agent in self.env.agents for agent in self.agents)
        return Sight(observations, playing, self._masks(observations, infos))

    def step(self, actions: dict[Any, int]) -> Sight:
        observations, paid, ended, cut, infos = self.env.step(actions)
        agents, there, cut_short = self.agents, self.env.agents, False
        if any(cut.values()):  # an agent that was only cut short would have played on
            there = [*there, *(stopped := [agent for agent in cut if cut[agent] and not ended.get(agent)])]
            cut_short = bool(stopped)
        playing = tuple([agent in there and not ended.get(agent) for agent in agents])
        rewards = [paid.get(agent, 0.0) for agent in agents]
        return Sight(observations, playing, self._masks(observations, infos), rewards, cut_short)

    def own(self, observations: Any, agent: int) -> Any:
        """One agent's observation."""
        return observations.get(self.agents[agent])

    def together(self, observations: Any) -> Any:
        """All that the agents observe, as a label is given it."""
        joint = Observations(map(observations.get, self.agents))
        joint.agents = self.agents
        return joint

    def _masks(self, observations: Any, infos: Any) -> list[Any]:
        return [_mask(observations.get(agent), infos.get(agent)) for agent in self.agents]


class TurnBased(Simultaneous):
    """A PettingZoo AEC env. Each turn is a step of the game, in which one agent plays."""

    def reset(self, seed: int | None) -> Sight:
        self.env.reset(seed=seed)
        return self._sight([])

    def step(self, actions: dict[Any, int]) -> Sight:
        self.env.step(*actions.values())
        return self._sight([self.env.rewards.get(agent, 0.0) for agent in self.agents])

    def _sight(self, rewards: list[Any]) -> Sight:
        env = self.env
        alive = [agent for agent in env.agents if not env.terminations[agent]]
        cut_short = any(env.truncations[agent] for agent in alive)
        while alive and not cut_short and env.agent_selection not in alive:
            env.step(None)
        observations = {agent: env.observe(agent) for agent in env.agents}
        mover = env.agent_selection if env.agent_selection in alive else next(iter(alive), None)
        playing = tuple(agent == mover for agent in self.agents)
        return Sight(observations, playing, self._masks(observations, env.infos), rewards, cut_short)


class Gymnasium:
    """A Gymnasium env. With a tuple of actions it has an agent for each, and a single reward is paid to them all."""

    def __init__(self, env: Any) -> None:
        self.env, space = env, env.action_space
        self._several = isinstance(space, spaces.Tuple | spaces.MultiDiscrete | list)
        own = [space[k] for k in range(len(space))] if self._several else [space]
        self.agents = [f"agent_{k}" for k in range(len(own))]
        self.actions = list(map(_numbers, self.agents, own))
        self._packed = np.array if isinstance(space, spaces.MultiDiscrete) else tuple
        seen = env.observation_space
        self._apart = self._several and isinstance(seen, spaces.Tuple | list) and len(seen) == len(own)

    def reset(self, seed: int | None) -> Sight:
        observations, info = self.env.reset(seed=seed)
        return Sight(observations, (True,) * len(self.agents), self._masks(observations, info))

    def step(self, actions: dict[Any, int]) -> Sight:
        parts, count = list(actions.values()), len(self.agents)
        observations, paid, ended, cut, info = self.env.step(self._packed(parts) if self._several else parts[0])
        rewards = np.ravel(paid).tolist()
        if len(rewards) not in (1, count):
            raise ValueError(f"The env has {count} agents, but paid {len(rewards)} rewards: {paid!r}.")
        if not isinstance(ended, bool) or not isinstance(cut, bool):
            ended, cut = bool(np.all(ended)), bool(np.any(cut))
        masks = self._masks(observations, info)
        return Sight(observations, (not ended,) * count, masks, rewards * (count // len(rewards)), cut and not ended)

    def own(self, observations: Any, agent: int) -> Any:
        return observations[agent] if self._apart else observations

    def together(self, observations: Any) -> Any:
        return observations

    def _masks(self, observations: Any, info: Any) -> Sequence[Any]:
        if not self._several:
            return [_mask(observations, info)]
        masks = _mask(None, info)
        return [_mask(self.own(observations, k), None) for k in range(len(self.agents))] if masks is None else masks


Adapter = Simultaneous | Gymnasium


def adapted(env: Any) -> Adapter:
    if isinstance(env, ParallelEnv):
        return Simultaneous(env)
    if isinstance(env, AECEnv):
        # Where the agents only seem to take turns, a later one must not learn what an earlier one chose.
        together = getattr(env, "metadata", {}).get("is_parallelizable")
        return Simultaneous(aec_to_parallel(env)) if together else TurnBased(env)
    if isinstance(env, gymnasium.Env):
        return Gymnasium(env)
    raise TypeError(f"Expected a PettingZoo or Gymnasium env, not {type(env).__name__}.")


def _numbers(agent: Any, space: Any) -> range:
    if not isinstance(space, spaces.Discrete):
        raise ValueError(f"A finite game needs Discrete actions, but {agent} has {space}.")
    return range(int(space.start), int(space.start + space.n))


def _mask(observation: Any, info: Any) -> Any:
    if isinstance(observation, dict) and observation.get("action_mask") is not None:
        return observation["action_mask"]
    return info.get("action_mask") if isinstance(info, dict) else None
