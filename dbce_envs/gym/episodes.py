"""`n` episodes of a view, side by side. A single env is the case `n = 1`, so the two kinds cannot differ."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from dbce_envs.gym.views import View
from dbce_envs.model import names
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_envs.parallel.sampler import Stepper
from dbce_envs.rendering.renderer import Renderer
from dbce_envs.rendering.scene import Moment, Move

Infos = dict[str, NDArray[Any]]


class Episodes:
    """Starts, moves, observes and renders the episodes. The env decides when one begins anew.

    Attributes:
        states, steps: `(n,)`: where each episode is, and how many steps it has taken.
    """

    def __init__(self, view: View, n: int, render_mode: str | None, render_modes: Sequence[str]) -> None:
        if render_mode is not None and render_mode not in render_modes:
            raise ValueError(names.unknown("render_mode", render_mode, render_modes))
        self._view, self._game, self._stepper = view, view.game, Stepper(view.game)
        self._renderer = None if render_mode is None else Renderer(view.game)
        self._render_mode = render_mode
        self._terminal = np.isin(np.arange(view.game.n_states), view.game.terminal)
        self._masked = not view.exists.all()
        self.states, self.steps = np.full(n, -1, np.intp), np.zeros(n, np.intp)
        self._advice = np.zeros(n, np.intp)
        self._last: tuple[Ints, Ints, Floats] | None = None  # the last step's states, joint actions and rewards

    @property
    def terminated(self) -> Bools:
        return self._terminal[self.states]

    def start(self, which: Bools, rng: np.random.Generator, options: dict[str, Any] | None = None) -> None:
        """Begin some episodes anew, in `options["state"]` if there is one."""
        if not which.all():
            self._check_started()
        if (chosen := (options or {}).get("state")) is None:
            self.states[which] = self._stepper.start(int(which.sum()), rng)
        elif self._terminal[state := self._game.state_index(chosen)]:
            raise ValueError(f"Play cannot start in the terminal state {chosen!r}.")
        else:
            self.states[which] = state
        self.steps[which] = 0
        self._advice[which] = self._view.advise(self.states[which], rng)

    def step(self, actions: NDArray[Any], rng: np.random.Generator) -> tuple[Floats, Infos]:
        """Move every episode. Returns the learner's rewards and the infos about the move."""
        self._check_started()
        count = self._view.exists.shape[1]
        if actions.dtype.kind not in "iu" or actions.min() < 0 or actions.max() >= count:
            given = names.listing(map(repr, actions.tolist()))
            raise ValueError(f"An action must be an integer from 0 to {count - 1}, not {given}.")
        infos: Infos = {}
        origins, played = self.states, self._view.joint_actions(self._advice, actions.astype(np.intp))
        if self._masked:
            infos["replaced"] = ~self._view.exists[origins, actions]
            played = np.where(infos["replaced"], self._advice, played)
        self.states, rewards = self._stepper.step(origins, played, rng)
        self.steps += 1
        self._advice = self._view.advise(self.states, rng)
        self._last = origins, played, rewards
        return self._view.reward(rewards), infos | {"rewards": rewards.copy()}

    def observe(self) -> tuple[NDArray[Any], Infos]:
        """The observations, and the infos about the current states."""
        observations, infos = self._view.observe(self.states, self._advice)
        if self._masked:
            infos["action_mask"] = self._view.exists[self.states].astype(np.int8)
        return observations, infos

    def render(self, frames_per_second: float) -> tuple[Any, ...] | None:
        """A frame of each episode, unless the mode prints it instead."""
        if self._renderer is None:
            warnings.warn("render() does nothing, since the env was made without a render_mode.", stacklevel=3)
            return None
        self._check_started()
        moments = map(self._moment, range(len(self.states)))
        if self._render_mode == "human":
            for moment in moments:
                self._renderer.show(moment, frames_per_second)
            return None
        return tuple(map(self._renderer.text if self._render_mode == "ansi" else self._renderer.picture, moments))

    def _moment(self, k: int) -> Moment:
        move = None
        if self.steps[k] and self._last is not None:
            origin, played, rewards = (part[k].tolist() for part in self._last)
            move = Move(origin, tuple(self._game.joint_actions[played].tolist()), tuple(rewards))
        return Moment(int(self.steps[k]), int(self.states[k]), move)

    def _check_started(self) -> None:
        if self.states[0] < 0:
            raise ResetNeeded("There is no state yet: call reset() first.")
