"""`n` episodes of a game as one learner's MDP. A single env is the case `n = 1`, so the two kinds cannot differ.

On entering a state a joint action is drawn, the *advice*, and the learner's action replaces its own part of that.
In the joint view its part is the whole. In the agent view it is one agent's, and the learner is told it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Discrete
from numpy.typing import NDArray

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.agents import checked_seat
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_envs.model.policies import policy_of
from dbce_envs.parallel.env import check_modes, chosen_start, seen_space
from dbce_envs.parallel.sampler import Lotteries, Stepper, drawn_costs
from dbce_envs.registry import make_game
from dbce_envs.rendering.renderer import Renderer
from dbce_envs.rendering.scene import Moment, Move

Infos = dict[str, NDArray[Any]]
Seat = tuple[Any, int | str] | None
"""The policy that advises and the learner's agent, or None for the joint view."""


class Episodes:
    """Starts, moves, observes and renders the episodes. The env decides when one begins anew.

    Attributes:
        states, steps: `(n,)`: where each episode is, and how many steps it has taken.
    """

    def __init__(
        self, game: MarkovGame, seat: Seat, n: int, observation: str, render_mode: str | None, modes: Sequence[str]
    ) -> None:
        check_modes(observation, render_mode, modes)
        if seat is None:
            policy = 1.0 * game.allowed * (game.allowed.cumsum(axis=1) == 1)  # the first joint action that exists
            self._agents, self._own, self._exists = slice(game.n_agents), np.arange(game.n_joint_actions), game.allowed
        else:
            policy, i = policy_of(game, seat[0]), checked_seat(game.agent_ids, game.agent_names, seat[1])
            self._agents, self._own = slice(i, i + 1), game.joint_actions[:, i]
            self._exists = game.allowed @ (self._own[:, None] == np.arange(game.action_counts[i]))
        self._stride = math.prod(game.action_counts[self._agents.stop :])
        self._told, self._one_hot, self._masked = seat is not None, observation == "one_hot", not self._exists.all()
        self._sizes, self.action_space = self._exists.shape[: 1 + self._told], Discrete(self._exists.shape[1])
        self.observation_space = seen_space(observation, self._sizes)
        self._game, self._stepper, self._policy = game, Stepper(game), Lotteries(policy)
        self._renderer, self._render_mode = Renderer(game), render_mode
        self._terminal = np.isin(np.arange(game.n_states), game.terminal)
        self.states, self.steps, self._advice = np.full(n, -1, np.intp), np.zeros(n, np.intp), np.zeros(n, np.intp)
        self._last: tuple[Ints, Floats] | None = None  # the last step's pairs and rewards

    @property
    def terminated(self) -> Bools:
        return self._terminal[self.states]

    def start(self, which: Bools, rng: np.random.Generator, options: dict[str, Any] | None = None) -> None:
        """Begin some episodes anew, in `options["state"]` if there is one."""
        if not which.all():
            self._check_started()
        chosen = chosen_start(self._game, options)
        self.states[which] = self._stepper.start(int(which.sum()), rng) if chosen is None else chosen
        self.steps[which], self._advice[which] = 0, self._policy.draw(self.states[which], rng)

    def step(self, actions: NDArray[Any], rng: np.random.Generator) -> tuple[Floats, Infos, Infos]:
        """Move every episode. Returns the learner's rewards, the infos about the move, and its costs."""
        self._check_started()
        origins, count = self.states, self._exists.shape[1]
        if actions.dtype.kind not in "iu" or actions.min() < 0 or actions.max() >= count:
            given = names.listing(map(repr, actions.tolist()))
            raise ValueError(f"An action must be an integer from 0 to {count - 1}, not {given}.")
        infos: Infos = {}
        played = self._advice + (actions.astype(np.intp) - self._own[self._advice]) * self._stride
        if self._masked:
            infos["replaced"] = ~self._exists[origins, actions]
            played = np.where(infos["replaced"], self._advice, played)
        self.states, rewards = self._stepper.step(origins, played, rng)
        self.steps += 1
        self._advice = self._policy.draw(self.states, rng)
        pairs = origins * self._game.n_joint_actions + played
        self._last, costs = (pairs, rewards), drawn_costs(self._game, pairs, self.states, rng)
        return rewards[:, self._agents].sum(axis=1), infos | {"rewards": rewards.copy()}, costs

    def observe(self) -> tuple[NDArray[Any], Infos]:
        """The observations, and the infos about the current states."""
        infos: Infos = {"recommendation": self._own[self._advice]} if self._told else {}
        parts = (self.states, *infos.values())
        if self._masked:
            infos["action_mask"] = self._exists[self.states].astype(np.int8)
        if not self._one_hot:
            return np.asarray(np.ravel_multi_index(parts, self._sizes), np.int64), infos
        vectors = np.zeros((len(self.states), sum(self._sizes)), np.float32)
        for part, offset in zip(parts, (0, self._game.n_states), strict=False):
            vectors[np.arange(len(part)), offset + part] = 1
        return vectors, infos

    def render(self, frames_per_second: float) -> tuple[Any, ...] | None:
        """A frame of each episode, unless the mode prints it instead."""
        return self._renderer.frames(self._render_mode, map(self._moment, range(len(self.states))), frames_per_second)

    def _moment(self, k: int) -> Moment:
        self._check_started()
        move = Move.of(self._game, self._last[0][k], self._last[1][k]) if self.steps[k] and self._last else None
        return Moment(int(self.steps[k]), int(self.states[k]), move)

    def _check_started(self) -> None:
        if self.states[0] < 0:
            raise ResetNeeded("There is no state yet: call reset() first.")


def model(game: str | MarkovGame, options: dict[str, Any]) -> MarkovGame:
    """`game`, or the registered game of that name with these options."""
    if "max_cycles" in options:
        raise TypeError("Gymnasium's name for max_cycles is max_episode_steps: give that to make() or make_vec().")
    if isinstance(game, str):
        return make_game(game, **options)
    if not isinstance(game, MarkovGame):
        raise TypeError(f"game must be a MarkovGame or the name of a registered game, not {type(game).__name__}.")
    if options:
        raise TypeError(f"Unknown options: {names.listing(options)}. Only a game given by name takes any of its own.")
    return game
