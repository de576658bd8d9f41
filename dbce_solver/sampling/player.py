"""Steps of an env, wrappers included, as indices and numbers."""

import math
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from dbce_envs import MarkovGameEnv
from dbce_envs.model.checks import Floats
from dbce_envs.parallel.env import state_after_step


class Player:
    """Actions and rewards pass through the wrappers. The state is read beneath them, whatever they show.

    Attributes:
        state: the current state, or None between episodes.
        states: those in which play goes on, which are the ones to sample.
    """

    def __init__(self, env: ParallelEnv[str, Any, Any], rng: np.random.Generator) -> None:
        base = env.unwrapped
        assert isinstance(base, MarkovGameEnv)
        self._env, self._base, self._game = env, base, base.model
        self._parts = base.model.joint_actions.tolist()
        self._terminal = frozenset(base.model.terminal)
        self._seed: int | None = int(rng.integers(2**31))
        self.states = [s for s in range(base.model.n_states) if s not in self._terminal]
        self.state: int | None = None

    def reset(self, wanted: int) -> int:
        """Start an episode. Returns its first state, which is `wanted` unless a wrapper drops the option."""
        self._env.reset(seed=self._seed, options={"state": wanted})
        self._seed, self.state = None, self._base.state_index
        return self.state

    def step(self, joint_action: int) -> tuple[int, list[float]]:
        """Returns the next state and each agent's reward."""
        agents = self._game.agent_names
        _, paid, ended, cut_short, _ = self._env.step(dict(zip(agents, self._parts[joint_action], strict=True)))
        after, rewards = state_after_step(self._base), [paid[agent] for agent in agents]
        if not math.isfinite(sum(rewards)):
            raise ValueError(f"The env paid a reward that is not finite: {paid}.")
        if any(ended.values()) and after not in self._terminal:
            raise ValueError(
                f"The env terminated in state {self._game.state_names[after]!r}, where its model goes on. "
                "A wrapper that only cuts episodes short should truncate them."
            )
        self.state = None if after in self._terminal or any(cut_short.values()) else after
        return after, rewards


def with_bonus(rewards: Floats, bonus: Floats | None) -> Floats:
    """`rewards` `(S, A, N)`, plus each state's `bonus` for every agent."""
    return rewards if bonus is None else rewards + bonus[:, None, None]
