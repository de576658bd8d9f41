"""Any PettingZoo parallel env, seen as numbered states and joint actions."""

import hashlib
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv

from dbce_envs.model.checks import check_size

StateOf = Callable[[Any, dict[str, Any]], Hashable]
"""From the env and the agents' observations to the state."""

Options = tuple[tuple[int, ...], ...]
"""The actions that each agent may take, counted from 0. One that is not in play has none."""


class Seen(NamedTuple):
    """A state: what the env showed, and what the agents could do. No options at all mean that the game is over."""

    value: Hashable
    options: Options

    @property
    def width(self) -> int:
        """The number of joint actions."""
        return math.prod(len(own) or 1 for own in self.options) if any(self.options) else 0

    def parts(self, joint_action: int) -> list[int]:
        """Each agent's action in the state's own numbering of joint actions. An agent out of play has action 0."""
        parts = []
        for own in reversed(self.options):
            joint_action, k = divmod(joint_action, len(own) or 1)
            parts.append(own[k] if own else 0)
        return parts[::-1]


class Probe:
    """Steps an env, and numbers the states as they turn up in `seen`."""

    def __init__(self, env: ParallelEnv[Any, Any, Any], state: StateOf | None, max_states: int) -> None:
        if not isinstance(env, ParallelEnv):
            hint = " pettingzoo.utils.aec_to_parallel converts it." * isinstance(env, AECEnv)
            raise TypeError(f"Expected a PettingZoo parallel env, not {type(env).__name__}.{hint}")
        self._env, self._max_states = env, max_states
        self._state = state or (_global_state if hasattr(env, "state_space") else _joint_observation)
        self.agents = list(env.possible_agents)
        self.actions: list[range] = []
        for agent in self.agents:
            if not isinstance(space := env.action_space(agent), spaces.Discrete):
                raise ValueError(f"A finite game needs Discrete actions, but {agent} has {space}.")
            self.actions.append(range(int(space.start), int(space.start + space.n)))
        self._width = math.prod(map(len, self.actions))
        check_size(1, self._width, len(self.agents))
        self._everything = [tuple(range(len(own))) for own in self.actions]
        self.seen: list[Seen] = []
        self._index: dict[Hashable, int] = {}

    def reset(self, seed: int | None) -> int:
        observations, infos = self._env.reset(seed=seed)
        if not self._env.agents:
            raise ValueError("The env has no agents after a reset.")
        return self._number(observations, infos, set(self._env.agents))

    def step(self, state: int, joint_action: int) -> tuple[int, tuple[float, ...], bool]:
        """Returns the next state, the rewards, and whether the episode can go on."""
        seen = self.seen[state]
        parts = zip(self.agents, self.actions, seen.parts(joint_action), seen.options, strict=True)
        actions = {agent: own[part] for agent, own, part, options in parts if options}
        observations, paid, ended, cut_short, infos = self._env.step(actions)
        rewards = tuple(float(paid.get(agent, 0.0)) for agent in self.agents)
        if not math.isfinite(sum(rewards)):
            raise ValueError(f"The env paid a reward that is not finite: {dict(paid)}.")
        # An agent that was only cut short would have played on.
        cut = {agent for agent in cut_short if cut_short[agent] and not ended.get(agent)}
        playing = cut | {agent for agent in self._env.agents if not ended.get(agent)}
        return self._number(observations, infos, playing), rewards, bool(playing) and not cut

    def _number(self, observations: dict[str, Any], infos: Mapping[str, Any], playing: set[Any]) -> int:
        value = self._state(self._env, observations)
        options = tuple(
            self._options(k, observations.get(agent), infos.get(agent)) if agent in playing else ()
            for k, agent in enumerate(self.agents)
        )
        try:
            state = self._index.setdefault((value, tuple(map(bool, options))), len(self.seen))
        except TypeError:
            raise TypeError(f"A state must be hashable, such as a string or a tuple, not {value!r}.") from None
        if state == len(self.seen):
            if state == self._max_states:
                raise ValueError(
                    f"The env has shown more than {state:,} states, so it may not be finite. "
                    "Give a coarser state=lambda env, observations: ..., or raise max_states."
                )
            check_size(state + 1, self._width, len(self.agents))
            self.seen.append(Seen(value, options))
        elif self.seen[state].options != options:
            raise ValueError(f"The action masks vary within the state {value!r}, so it is not the env's whole state.")
        return state

    def _options(self, agent: int, observation: Any, info: Any) -> tuple[int, ...]:
        for holder in (observation, info):
            if isinstance(holder, dict) and holder.get("action_mask") is not None:
                mask = np.asarray(holder["action_mask"])
                if mask.shape != (len(self.actions[agent]),) or not mask.any():
                    raise ValueError(f"The action mask of {self.agents[agent]} allows none of its actions: {mask}.")
                return tuple(np.flatnonzero(mask).tolist())
        return self._everything[agent]


def _global_state(env: Any, observations: dict[str, Any]) -> str:
    return _spelled(env.state())


def _joint_observation(env: Any, observations: dict[str, Any]) -> str:
    return "_".join(_spelled(observations.get(agent)) for agent in env.possible_agents)


def _spelled(value: Any) -> str:
    """Text that differs for different values of one space. A long one is cut down to a digest."""
    if isinstance(value, dict):
        words = "/".join(_spelled(value[key]) for key in sorted(value))
    elif isinstance(value, tuple | list):
        words = "/".join(map(_spelled, value))
    else:
        items = np.ravel(value)
        if items.dtype.kind in "biuf" and len(items) > 2 and np.count_nonzero(items) == 1 and items.max() == 1:
            return f"#{items.argmax()}"
        words = ":".join(str(item).removesuffix(".0") for item in items.tolist())
    return words if len(words) <= 40 else hashlib.blake2b(words.encode(), digest_size=8).hexdigest()
