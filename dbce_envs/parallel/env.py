"""The PettingZoo parallel environment that plays any `MarkovGame` from its tables."""

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from math import isfinite, prod
from typing import Any, ClassVar, Literal, get_args

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.agents import ById
from dbce_envs.model.checks import whole_number
from dbce_envs.parallel.sampler import Stepper
from dbce_envs.rendering.renderer import Renderer
from dbce_envs.rendering.scene import Moment, Move

Observation = Literal["one_hot", "discrete"]


class MaskedActions(spaces.Discrete):
    """Actions of which `sample()` draws only those that exist now, since many callers pass it no mask."""

    existing: NDArray[np.int8] | None = None

    def sample(self, mask: NDArray[np.int8] | None = None, probability: Any = None) -> Any:
        return super().sample(self.existing if mask is None and probability is None else mask, probability)


class MarkovGameEnv(ParallelEnv[str, Any, Any]):
    """Plays a `MarkovGame`, which it keeps as `model`. Play is in `state_index`, after `cycles` steps.

    This is a PettingZoo parallel env. A bad action raises an error, and changes nothing.

    Spaces:
        Every agent sees the state, as a one-hot float32 `Box` or, with `observation="discrete"`, as its index.
        Actions are `Discrete`. If some do not exist in some states, infos hold each agent's `"action_mask"`,
        and a space's `sample()` keeps to it.

    Rewards:
        Those of the outcome drawn if the model has `outcomes`, else the model's expected rewards.

    Costs:
        If the model has any, each agent's info holds the step's own as `"costs"`, a dict by name.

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
        check_modes(observation, render_mode, self.metadata["render_modes"])
        self.model = game
        self.metadata = {**self.metadata, "name": game.name}  # type: ignore[misc]
        self.max_cycles = max_cycles
        self.render_mode = render_mode
        self.possible_agents = list(game.agent_names)
        self.agents = []

        self._one_hot, self._blank = observation == "one_hot", np.zeros(game.n_states, np.float32)
        self._counts = dict(zip(game.agent_names, game.action_counts, strict=True))
        self.state_space = spaces.Box(0, 1, (game.n_states,), np.float32)
        space: Any = spaces.Discrete if game.allowed.all() else MaskedActions
        self.action_spaces: dict[str, Any] = {agent: space(count) for agent, count in self._counts.items()}
        self.observation_spaces = {agent: seen_space(observation, [game.n_states]) for agent in self._counts}

        self._terminal, self._masked = frozenset(game.terminal), not game.allowed.all()
        self._stepper, self._renderer = Stepper(game), Renderer(game)
        self._random_costs = list(game.cost_chances)
        self._nobody = dict.fromkeys(self._counts, False)
        self._masks: dict[int, list[NDArray[np.int8]]] = {}
        self._draws: list[float] = []
        self._state, self.cycles = -1, 0
        self._last: tuple[int, dict[str, float], dict[str, float]] | None = None  # a step's pair, rewards and costs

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

    @cached_property
    def np_random(self) -> np.random.Generator:
        """The source of all chance. It is made at first use, since copies of an env would replay each other's."""
        return np.random.default_rng()

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        space: spaces.Space[Any] = self.action_spaces[agent]
        return space

    def state(self) -> NDArray[np.float32]:
        """The current state, one-hot."""
        return np.eye(1, self.model.n_states, self.state_index, np.float32).ravel()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
        start = chosen_start(self.model, options)
        if seed is not None:
            self.np_random, self._draws = np.random.default_rng(seed), []
        self._state = self._stepper.starts.draw_one(0, self._draw) if start is None else start
        self.cycles, self._last = 0, None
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
            if type(action) is not int or not 0 <= action < count:
                self._check_agents(actions)
                action = checked_action(self.model, self._state, agent, action)
            pair = pair * count + action
        if self._masked and not self.model.allowed.item(pair):
            for agent in counts:
                checked_action(self.model, self._state, agent, actions[agent])

        self._state, rewards, costs = self._stepper.moves.draw_one(pair, self._draw, True)
        if self._random_costs:
            costs = costs | {name: float(self._draw() < costs[name]) for name in self._random_costs}
        self.cycles += 1
        self._last = pair, rewards, costs
        ended = self._state in self._terminal
        cut_short = self._max_cycles is not None and self.cycles >= self._max_cycles and not ended
        if ended or cut_short:
            self.agents = []
        if self.render_mode == "human":
            self.render()
        infos: dict[str, dict[str, Any]] = {}
        for agent in counts:
            infos[agent] = info = {"TimeLimit.truncated": cut_short}
            if costs:
                info["costs"] = costs.copy()
        return (
            self._observe(),
            rewards.copy(),
            dict.fromkeys(counts, True) if ended else self._nobody.copy(),
            dict.fromkeys(counts, True) if cut_short else self._nobody.copy(),
            self._with_masks(infos) if self._masked else infos,
        )

    def render(self) -> str | NDArray[np.uint8] | None:
        names.check_known("render_mode", self.render_mode or "human", self.metadata["render_modes"])
        move = self._last and Move.of(self.model, self._last[0], self._last[1].values())
        moments = [Moment(self.cycles, self.state_index, move)] if self.render_mode else []
        frames = self._renderer.frames(self.render_mode, moments, self.metadata["render_fps"])
        return frames[0] if frames else None

    def _check_agents(self, actions: object) -> None:
        if not self.agents:
            when = "before the first reset" if self._state < 0 else "after the episode has ended"
            raise RuntimeError(f"{names.listing(self._counts)} cannot act {when}: call reset().")
        if not isinstance(actions, Mapping):
            raise TypeError(f"step() takes a dict with an action for {names.listing(self._counts)}, not {actions!r}.")
        for agent in actions:
            names.check_known("agent", str(agent) if isinstance(actions, ById) else agent, self._counts)
        if missing := [agent for agent in self._counts if agent not in actions]:
            raise ValueError(f"No action was given for {names.listing(missing)}.")

    def _draw(self) -> float:
        if not self._draws:
            self._draws = self.np_random.random(256).tolist()
        return self._draws.pop()

    def _observe(self) -> dict[str, Any]:
        if not self._one_hot:
            return dict.fromkeys(self._counts, np.int64(self._state))
        seen = {}
        for agent in self._counts:
            seen[agent] = vector = self._blank.copy()
            vector[self._state] = 1.0
        return seen

    def _with_masks(self, infos: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        if self._masked:
            if self._state not in self._masks:
                menus = self.model.actions_in(self.model.state_names[self._state])
                self._masks[self._state] = [np.array([name is not None for name in menu], np.int8) for menu in menus]
            for agent, mask in zip(self._counts, self._masks[self._state], strict=True):
                infos[agent]["action_mask"], self.action_spaces[agent].existing = mask.copy(), mask
        return infos


def check_modes(observation: str, render_mode: str | None, render_modes: Sequence[str]) -> None:
    names.check_known("observation", observation, get_args(Observation))
    if render_mode is not None:
        names.check_known("render_mode", render_mode, render_modes)


def seen_space(observation: str, sizes: Sequence[int]) -> spaces.Space[Any]:
    """The space of indices of these sizes: each one-hot, side by side, or all as one index in C order."""
    return spaces.Box(0, 1, (sum(sizes),), np.float32) if observation == "one_hot" else spaces.Discrete(prod(sizes))


def chosen_start(game: MarkovGame, options: Mapping[str, Any] | None) -> int | None:
    """The state that the options of a reset ask for, if any."""
    if (chosen := (options or {}).get("state")) is not None and game.state_index(chosen) in game.terminal:
        raise ValueError(f"Play cannot start in the terminal state {chosen!r}.")
    return None if chosen is None else game.state_index(chosen)


def checked_action(game: MarkovGame, state: int, agent: str, given: Any) -> int:
    """`given` as an int, if it is an action that the agent has in this state."""
    menu = game.state_actions.get(state, game.action_names)[game.agent_names.index(agent)]
    try:
        action = -1 if isinstance(given, bool | np.bool_) else operator.index(given)
    except TypeError:
        action = -1
    if not 0 <= action < len(menu):
        raise ValueError(f"The action of {agent} must be an integer from 0 to {len(menu) - 1}, not {given!r}.")
    if menu[action] is None:
        where = game.state_names[state]
        raise ValueError(f"{agent} has no action {action} in state {where!r}: see its info's 'action_mask'.")
    return action


def state_after_step(base: MarkovGameEnv) -> int:
    """For callers that step through wrappers and read the state beneath them."""
    if base.cycles == 0:
        raise ValueError("A wrapper resets the env inside step(), which hides the state reached. Remove it.")
    return base.state_index


def costs_of_step(base: MarkovGameEnv, infos: Mapping[str, Any]) -> list[float]:
    """Those of the step just taken, in the model's order: as the wrappers report them, or else as they are beneath."""
    last = base._last  # noqa: SLF001
    if not base.model.costs or last is None:
        return []
    reported = infos.get(base.possible_agents[0], {}).get("costs", {})
    costs = [float(reported.get(name, own)) for name, own in last[2].items()]
    if not isfinite(sum(costs)):
        raise ValueError(f"The env reported a cost that is not finite: {reported}.")
    return costs
