"""Steps of an env that has a table, wrappers included, as indices and numbers."""

import math
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from dbce_envs import MarkovGame, MarkovGameEnv
from dbce_envs.importers.tally import Arrival
from dbce_envs.model.checks import Bools, Floats
from dbce_envs.parallel.env import costs_of_step, state_after_step
from dbce_solver.sources import may_differ


class Player:
    """Actions and rewards pass through the wrappers. The state is read beneath them, whatever they show.

    It has the members that an `Explorer` needs. It reads the costs only if a wrapper may have changed the game.
    """

    episode_steps = 1000

    def __init__(self, env: ParallelEnv[str, Any, Any]) -> None:
        base = env.unwrapped
        assert isinstance(base, MarkovGameEnv)
        self._env, self._base, self.game = env, base, base.model
        self._terminal = frozenset(base.model.terminal)
        self.counts, self.can_start_anywhere = base.model.action_counts, True
        self.cost_names = list(base.model.costs) if may_differ(env) else []
        self.menus = [np.flatnonzero(row) for row in playable(base.model)]

    def reset(self, seed: int | None, wanted: int | None = None) -> int:
        """Start an episode. Returns its first state, which is `wanted` unless a wrapper drops the option."""
        if wanted is None:
            self._env.reset(seed=seed)
        else:
            self._env.reset(seed=seed, options={"state": self.game.state_names[wanted]})
            self.can_start_anywhere &= self._base.state_index == wanted
        return self._base.state_index

    def step(self, state: int, joint_action: int) -> Arrival:
        agents, parts = self.game.agent_names, self.game.joint_actions[joint_action].tolist()
        _, paid, ended, cut_short, infos = self._env.step(dict(zip(agents, parts, strict=True)))
        after, rewards = state_after_step(self._base), [float(paid[agent]) for agent in agents]
        if not math.isfinite(sum(rewards)):
            raise ValueError(f"The env paid a reward that is not finite: {paid}.")
        if any(ended.values()) and after not in self._terminal:
            raise ValueError(
                f"The env terminated in state {self.game.state_names[after]!r}, where its model goes on. "
                "A wrapper that only cuts episodes short should truncate them. To learn this env, use a Simulator."
            )
        is_cut = any(cut_short.values())
        costs = costs_of_step(self._base, infos) if self.cost_names else ()
        return Arrival(after, rewards, not (after in self._terminal or is_cut), is_cut, costs)


def playable(game: MarkovGame) -> Bools:
    """`(S, A)`: the pairs that exist, where the game is not over."""
    pairs = game.allowed.copy()
    pairs[list(game.terminal)] = False
    return pairs


def with_bonus(rewards: Floats, bonus: Floats | None) -> Floats:
    """`rewards` `(S, A, N)`, plus a `bonus` `(S, A)` or `(S, 1)` for every agent."""
    return rewards if bonus is None else rewards + bonus[:, :, None]
