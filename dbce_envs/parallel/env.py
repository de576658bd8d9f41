"""The PettingZoo parallel environment that plays any `MarkovGame` from its tables."""

import operator
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import whole_number

if TYPE_CHECKING:
    from dbce_envs.rendering.renderer import Renderer

Observation = Literal["one_hot", "discrete"]
Lottery = tuple[list[float], list[tuple[int, dict[str, float]]]]
"""The cut points in [0, 1) between a pair's outcomes, and each outcome's next state and rewards."""


class MarkovGameEnv(ParallelEnv[str, Any, Any]):
    """Plays a `MarkovGame`, which it keeps as `model`. The index of the current state is `state_index`.

    Spaces:
        Every agent sees the state, as a one-hot float32 `Box` or, with `observation="discrete"`, as its index.
        Actions are `Discrete`. If some do not exist in some states, infos hold each agent's `"action_mask"`.

    Rewards:
        Those of the outcome drawn if the model has `outcomes`, else the model's expected rewards.

    Episode end:
        Termination in a terminal state; truncation after `max_cycles` steps (never, if it is None).
        `reset(options={"state": s})` starts in a state given by name or index.

    Rendering:
        `render()` returns the state with the actions and rewards that led to it, as text for `render_mode="ansi"` and
        as a picture for `"rgb_array"`, which needs the extra `plot`. `"human"` prints the text at each reset and step.
    """

    metadata: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "render_modes": ["human", "ansi", "rgb_array"],
        "render_fps": 4,
        "is_parallelizable": True,
    }

    def __init__(
        self,
        game: MarkovGame,
        *,
        max_cycles: int | None = 250,
        observation: Observation = "one_hot",
        render_mode: str | None = None,
    ) -> None:
        if not isinstance(game, MarkovGame):
            raise TypeError(f"MarkovGameEnv plays a MarkovGame, not {type(game).__name__}.")
        if observation not in ("one_hot", "discrete"):
            raise ValueError(names.unknown("observation", observation, ("one_hot", "discrete")))
        _check_render_mode(render_mode, self.metadata)
        self.model = game
        self.metadata = {**self.metadata, "name": game.name}  # type: ignore[misc]
        self.max_cycles = max_cycles
        self.render_mode = render_mode
        self.possible_agents = list(game.agent_names)
        self.agents = []

        self._one_hot = observation == "one_hot"
        self._counts = dict(zip(game.agent_names, game.action_counts, strict=True))
        self.state_space = spaces.Box(0, 1, (game.n_states,), np.float32)
        self.action_spaces = {agent: spaces.Discrete(count) for agent, count in self._counts.items()}
        self.observation_spaces = {
            agent: spaces.Box(0, 1, (game.n_states,), np.float32) if self._one_hot else spaces.Discrete(game.n_states)
            for agent in self._counts
        }

        self._terminal = frozenset(game.terminal)
        self._masked = not game.allowed.all()
        self._starts: list[float] = (np.cumsum(game.initial) / np.cumsum(game.initial)[-1]).tolist()
        self._lotteries: dict[int, Lottery] = {}
        self._nobody = dict.fromkeys(self._counts, False)
        # Made at the first reset: copies of an env that held a generator would replay each other.
        self._generator: np.random.Generator | None = None
        self._draws: list[float] = []
        self._state = -1
        self._cycles = 0
        self._last: tuple[int, dict[str, float]] | None = None  # the pair and rewards of the last step
        self._renderer: Renderer | None = None

    @property
    def max_cycles(self) -> int | None:
        """The steps after which an episode is truncated."""
        return self._max_cycles

    @max_cycles.setter
    def max_cycles(self, steps: int | None) -> None:
        self._max_cycles = None if steps is None else whole_number("max_cycles", steps, 1)

    @property
    def state_index(self) -> int:
        """The current state."""
        if self._state < 0:
            raise RuntimeError("There is no state yet: call reset() first.")
        return self._state

    def _state_after_step(self) -> int:
        """For callers that step through wrappers and read the state beneath them."""
        if self._cycles == 0:
            raise ValueError("A wrapper resets the env inside step(), which hides the state reached. Remove it.")
        return self._state

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def state(self) -> NDArray[np.float32]:
        """The current state, one-hot."""
        vector = np.zeros(self.model.n_states, np.float32)
        vector[self.state_index] = 1
        return vector

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
        chosen = (options or {}).get("state")
        start = None if chosen is None else self.model.state_index(chosen)
        if start in self._terminal:
            raise ValueError(f"Play cannot start in the terminal state {chosen!r}.")
        if seed is not None or self._generator is None:
            self._generator, self._draws = np.random.default_rng(seed), []
        self._state = bisect_right(self._starts, self._draw()) if start is None else start
        self._cycles, self._last = 0, None
        self.agents = self.possible_agents.copy()
        if self.render_mode == "human":
            self.render()
        return self._observe(), self._with_masks({agent: {} for agent in self._counts})

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], dict[str, dict[str, Any]]]:
        pair, counts = self._state, self._counts
        if not self.agents or type(actions) is not dict or len(actions) != len(counts):
            self._check_agents(actions)
        for agent, count in counts.items():
            action = actions.get(agent)
            if type(action) is np.int64:
                action = int(action)
            if type(action) is not int or not 0 <= action < count or self._masked:
                self._check_agents(actions)
                action = self._checked_action(agent, action)
            pair = pair * count + action

        cuts, outcomes = self._lotteries.get(pair) or self._lottery(pair)
        self._state, rewards = outcomes[bisect_right(cuts, self._draw()) if cuts else 0]
        self._cycles += 1
        self._last = pair, rewards
        ended = self._state in self._terminal
        cut_short = self._max_cycles is not None and self._cycles >= self._max_cycles and not ended
        if ended or cut_short:
            self.agents = []
        if self.render_mode == "human":
            self.render()
        infos = {agent: {"TimeLimit.truncated": cut_short} for agent in counts}
        return (
            self._observe(),
            rewards.copy(),
            dict.fromkeys(counts, True) if ended else self._nobody.copy(),
            dict.fromkeys(counts, True) if cut_short else self._nobody.copy(),
            self._with_masks(infos) if self._masked else infos,
        )

    def render(self) -> str | NDArray[np.uint8] | None:
        from dbce_envs.rendering.renderer import Renderer
        from dbce_envs.rendering.scene import Moment, Move

        if self.render_mode is None:
            warnings.warn("render() does nothing, since the env was made without a render_mode.", stacklevel=2)
            return None
        _check_render_mode(self.render_mode, self.metadata)
        move = None
        if self._last is not None:
            origin, action = divmod(self._last[0], self.model.n_joint_actions)
            move = Move(origin, tuple(self.model.joint_actions[action].tolist()), tuple(self._last[1].values()))
        moment = Moment(self._cycles, self.state_index, move)
        self._renderer = self._renderer or Renderer(self.model)
        if self.render_mode == "human":
            self._renderer.show(moment, self.metadata["render_fps"])
            return None
        return self._renderer.text(moment) if self.render_mode == "ansi" else self._renderer.picture(moment)

    def _check_agents(self, actions: object) -> None:
        if not self.agents:
            when = "before the first reset" if self._state < 0 else "after the episode has ended"
            raise RuntimeError(f"{names.listing(self._counts)} cannot act {when}: call reset().")
        if not isinstance(actions, Mapping):
            raise TypeError(f"step() takes a dict with an action for {names.listing(self._counts)}, not {actions!r}.")
        for agent in actions:
            if agent not in self._counts:
                raise ValueError(names.unknown("agent", agent, self._counts))
        if missing := [agent for agent in self._counts if agent not in actions]:
            raise ValueError(f"No action was given for {names.listing(missing)}.")

    def _checked_action(self, agent: str, given: Any) -> int:
        try:
            action = -1 if isinstance(given, bool | np.bool_) else operator.index(given)
        except TypeError:
            action = -1
        if not 0 <= action < self._counts[agent]:
            raise ValueError(
                f"The action of {agent} must be an integer from 0 to {self._counts[agent] - 1}, not {given!r}."
            )
        if self._masked and self.model.actions_in(self._state)[self.possible_agents.index(agent)][action] is None:
            state = self.model.state_names[self._state]
            raise ValueError(f"{agent} has no action {action} in state {state!r}: see its info's 'action_mask'.")
        return action

    def _lottery(self, pair: int) -> Lottery:
        game = self.model
        if game.outcomes is None:
            table = game.transitions
            span = slice(table.indptr[pair], table.indptr[pair + 1])
            odds, after = table.data[span], table.indices[span].tolist()
            paid = [game.rewards[divmod(pair, game.n_joint_actions)].tolist()] * len(after)
        else:
            span = slice(*np.searchsorted(game.outcomes.pair, [pair, pair + 1]))
            odds, after = game.outcomes.probability[span], game.outcomes.next_state[span].tolist()
            paid = game.outcomes.rewards[span].tolist()
        outcomes = [(s, dict(zip(self._counts, rewards, strict=True))) for s, rewards in zip(after, paid, strict=True)]
        self._lotteries[pair] = (odds.cumsum()[:-1].tolist(), outcomes)
        return self._lotteries[pair]

    def _draw(self) -> float:
        if not self._draws:
            assert self._generator is not None
            self._draws = self._generator.random(256).tolist()
        return self._draws.pop()

    def _observe(self) -> dict[str, Any]:
        if not self._one_hot:
            return dict.fromkeys(self._counts, np.int64(self._state))
        vector = np.zeros(self.model.n_states, np.float32)
        vector[self._state] = 1
        return {agent: vector.copy() for agent in self._counts}

    def _with_masks(self, infos: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        if self._masked:
            for info, menu in zip(infos.values(), self.model.actions_in(self._state), strict=True):
                info["action_mask"] = np.array([action is not None for action in menu], np.int8)
        return infos


def _check_render_mode(mode: str | None, metadata: Mapping[str, Any]) -> None:
    if mode is not None and mode not in metadata["render_modes"]:
        raise ValueError(names.unknown("render_mode", mode, metadata["render_modes"]))
