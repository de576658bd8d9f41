"""The two views as Gymnasium envs."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from dbce_envs.gym.episodes import Episodes, Infos, Seat, model
from dbce_envs.model import MarkovGame
from dbce_envs.parallel import MarkovGameEnv, Observation


class _ViewEnv(gymnasium.Env[Any, Any]):
    metadata = {key: MarkovGameEnv.metadata[key] for key in ("render_modes", "render_fps")}  # noqa: RUF012

    def __init__(self, game: MarkovGame, seat: Seat, observation: Observation, render_mode: str | None) -> None:
        self._episode = Episodes(game, seat, 1, observation, render_mode, self.metadata["render_modes"])
        self._over = False
        self.model, self.render_mode = game, render_mode
        self.observation_space, self.action_space = self._episode.observation_space, self._episode.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._episode.start(np.ones(1, bool), self.np_random, options)
        return self._observe({})

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._over:
            raise ResetNeeded("The episode has ended: call reset().")
        if np.ndim(action) != 0:
            raise ValueError(f"An action must be one integer, not {action!r}.")
        reward, infos, costs = self._episode.step(np.asarray(action)[None], self.np_random)
        observation, info = self._observe(infos)
        if costs:
            info["costs"] = {name: own.item() for name, own in costs.items()}
        return observation, float(reward[0]), self._over, False, info

    def render(self) -> Any:
        frames = self._episode.render(self.metadata["render_fps"])
        return frames and frames[0]

    def _observe(self, more: Infos) -> tuple[NDArray[Any], dict[str, Any]]:
        self._over = bool(self._episode.terminated[0])
        if self.render_mode == "human":
            self.render()
        observations, infos = self._episode.observe()
        return observations[0], {key: v[0] if v.ndim > 1 else v.item() for key, v in (infos | more).items()}


class JointEnv(_ViewEnv):
    """One learner chooses the joint action in a game, which the env keeps as `model`.

    Spaces:
        The observation is the state, as a one-hot float32 `Box` or, with `observation="discrete"`, as its index.
        The action is a joint action's index, which is a column of a policy. If some do not exist in some states,
        infos hold an `"action_mask"`. Such a choice plays the first that does exist, and sets `info["replaced"]`.

    Rewards:
        The sum of the agents' rewards, which are in `info["rewards"]`. If the game has costs, the step's own are in
        `info["costs"]`, by name.

    Episode end:
        Termination in a terminal state. Truncation comes from `gymnasium.make`, after `max_episode_steps`.
        `reset(options={"state": s})` starts in a state given by name or index.

    Args:
        game: a model, or the name of a registered game, which is built with `options`.
        render_mode: as for `MarkovGameEnv`.
    """

    def __init__(
        self,
        game: str | MarkovGame,
        *,
        observation: Observation = "one_hot",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model(game, options), None, observation, render_mode)


class AgentEnv(_ViewEnv):
    """The learner is one agent, and the others obey a mediator that draws from `policy`. The rest is as in `JointEnv`.

    The most that the learner can gain over obeying is its entry in the `deviation_gains` of the policy's certificate.

    Spaces:
        The observation is the state and the agent's own recommendation, which is also `info["recommendation"]`:
        two one-hot vectors in one float32 `Box` or, with `observation="discrete"`, `state * actions + recommendation`.
        The action is the agent's own. One that does not exist in the state obeys, and sets `info["replaced"]`.

    Rewards:
        The agent's own.

    Args:
        policy: an `(S, A)` array, a solution or certificate that holds one, or `"random"`.
        agent: a name or an index. In a learned game, the env's own id comes before an index.
    """

    def __init__(
        self,
        game: str | MarkovGame,
        policy: Any = "random",
        agent: int | str = 0,
        *,
        observation: Observation = "one_hot",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model(game, options), (policy, agent), observation, render_mode)
