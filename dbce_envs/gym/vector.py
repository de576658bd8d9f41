"""The two views as Gymnasium vector envs, which move all their episodes in one array operation."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from dbce_envs.gym.episodes import Episodes, Infos, Seat, model
from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import Bools, Floats, whole_number
from dbce_envs.parallel import MarkovGameEnv, Observation


class _ViewVectorEnv(VectorEnv[Any, Any, Any]):
    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": MarkovGameEnv.metadata["render_fps"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self, game: MarkovGame, seat: Seat, observation: str, n: int, limit: int | None, render_mode: str | None
    ) -> None:
        self.num_envs = n = whole_number("num_envs", n, 1)
        self._limit = np.inf if limit in (None, -1) else whole_number("max_episode_steps", limit, 1)
        self._episodes = episodes = Episodes(game, seat, n, observation, render_mode, self.metadata["render_modes"])
        self._over = np.zeros(n, bool)
        self.model, self.render_mode = game, render_mode
        self.single_observation_space, self.single_action_space = episodes.observation_space, episodes.action_space
        self.observation_space = batch_space(episodes.observation_space, n)
        self.action_space = batch_space(episodes.action_space, n)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Infos]:
        which = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {which!r}.")
        super().reset(seed=seed)
        self._episodes.start(which, self.np_random, options)
        self._over &= ~which
        observations, infos = self._episodes.observe()
        return observations, _held_by(which, infos)

    def step(self, actions: Any) -> tuple[NDArray[Any], Floats, Bools, Bools, Infos]:
        actions, episodes, restarting = np.asarray(actions), self._episodes, self._over
        if actions.shape != (self.num_envs,):
            raise ValueError(f"actions must have shape ({self.num_envs},), not {actions.shape}.")
        rewards, about_move, costs = episodes.step(actions, self.np_random)
        if restarting.any():
            episodes.start(restarting, self.np_random)
            for values in (rewards, *about_move.values(), *costs.values()):
                values[restarting] = 0
        terminated, truncated = episodes.terminated, episodes.steps >= self._limit
        self._over = terminated | truncated
        observations, about_state = episodes.observe()
        infos = _held_by(np.ones(self.num_envs, bool), about_state) | _held_by(~restarting, about_move)
        if costs:
            infos |= _held_by(~restarting, {"costs": _held_by(~restarting, costs)})
        return observations, rewards, terminated, truncated, infos

    def render(self) -> tuple[Any, ...] | None:
        return self._episodes.render(self.metadata["render_fps"])


class JointVectorEnv(_ViewVectorEnv):
    """`num_envs` copies of `JointEnv`, with one random generator among them.

    An episode is truncated after `max_episode_steps` (never, for None or -1). The step after its end ignores its
    action and starts the next, with no reward. `reset(options={"reset_mask": booleans})` restarts only some.
    """

    def __init__(
        self,
        game: str | MarkovGame,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        observation: Observation = "one_hot",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model(game, options), None, observation, num_envs, max_episode_steps, render_mode)


class AgentVectorEnv(_ViewVectorEnv):
    """`num_envs` copies of `AgentEnv`, whose episodes end and restart as in `JointVectorEnv`."""

    def __init__(
        self,
        game: str | MarkovGame,
        policy: Any = "random",
        agent: int | str = 0,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        observation: Observation = "one_hot",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model(game, options), (policy, agent), observation, num_envs, max_episode_steps, render_mode)


def _held_by(which: Bools, infos: dict[str, Any]) -> dict[str, Any]:
    """`infos`, with Gymnasium's `_key` beside each key to say which episodes have it."""
    return infos | {f"_{key}": which.copy() for key in infos}
