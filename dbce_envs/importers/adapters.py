"""The kinds of env, behind one way to reset and step them."""

import operator
import warnings
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel

from dbce_envs.importers.action_sets import ActionSet
from dbce_envs.importers.objectives import check_weighed, has_objectives, reward_space_of
from dbce_envs.importers.reported_costs import five_values, reported_costs
from dbce_envs.model.agents import seat_of

Env = ParallelEnv[Any, Any, Any] | AECEnv[Any, Any, Any] | gymnasium.Env[Any, Any]


class Frame(NamedTuple):
    """What an env shows after a reset or a step. The sequences have an item for each agent.

    Attributes:
        observations: as the env gives them.
        playing: who moves next. If nobody does, the game is over.
        masks: of the actions, or None.
        cut_short: whether the episode ends here though the game would go on.
        is_flagged: whether the episode ends with a `truncated` flag, as it may also do where the game is over.
        infos: of a step, as the env gives them.
        costs: those that the env reports of the step.
    """

    observations: Any
    playing: tuple[bool, ...]
    masks: Sequence[Any]
    rewards: Sequence[Any] = ()
    cut_short: bool = False
    is_flagged: bool = False
    infos: Any = None
    costs: Mapping[str, float] = MappingProxyType({})

    @property
    def is_blank(self) -> bool:
        """Whether the episode has ended with no observations, as it does in many envs."""
        if any(self.playing) and not self.cut_short:
            return False
        shown = self.observations.values() if isinstance(self.observations, dict) else [self.observations]
        return all(each is None for each in shown)


class Observations(tuple[Any, ...]):
    """Every agent's observation, in the agents' order. As in a dict, an agent's id gives its own.

    A number is a place only if it is no agent's id.
    """

    agents: Sequence[Any]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return super().__getitem__(index)
        if hasattr(index, "__index__") and operator.index(index) not in set(self.agents):
            return super().__getitem__(index)
        if (seat := seat_of(self.agents, index)) is None:
            raise KeyError(index)
        return super().__getitem__(seat)

    def __reversed__(self) -> Iterator[Any]:
        """Python would count the places down, and some may be ids."""
        yield from self[::-1]

    def keys(self) -> Iterator[Any]:
        return iter(self.agents)

    def values(self) -> Iterator[Any]:
        return iter(self)

    def items(self) -> Iterator[tuple[Any, Any]]:
        return zip(self.agents, self, strict=True)


class Simultaneous:
    """A PettingZoo parallel env. `step` takes the action of each agent who is playing.

    Attributes:
        env: as the user gave it.
        action_sets: each agent's actions.
    """

    def __init__(self, env: Any, stepped: Any = None) -> None:
        """`stepped` is the form of the env that is played, if that is another."""
        self.env, self.agents = env, list(env.possible_agents)
        self._stepped = env if stepped is None else stepped
        self.action_sets = [ActionSet(agent, env.action_space(agent)) for agent in self.agents]

    def reset(self, seed: int | None) -> Frame:
        return self.after_reset(*self._stepped.reset(seed=seed))

    def step(self, actions: dict[Any, Any]) -> Frame:
        result, cost = five_values(self._stepped.step(actions))
        return self.after_step(*result, cost=cost)  # type: ignore[misc]

    def as_given(self, actions: dict[Any, Any]) -> Any:
        """The actions in the form that the env gets them."""
        return actions

    def after_reset(self, observations: Any, infos: Any) -> Frame:
        playing = tuple(agent in self._stepped.agents for agent in self.agents)
        return Frame(observations, playing, self._masks(observations, infos))

    def after_step(self, observations: Any, paid: Any, ended: Any, cut: Any, infos: Any, cost: Any = None) -> Frame:
        there = [agent for agent in self._stepped.agents if not (ended.get(agent) or cut.get(agent))]
        if is_flagged := not there and any(cut.values()):  # those who were only cut short would have played on
            there = [agent for agent in cut if cut[agent] and not ended.get(agent)]
        playing, cut_short = tuple([agent in there for agent in self.agents]), is_flagged and bool(there)
        masks, costs = self._masks(observations, infos), reported_costs(infos.values(), cost)
        return Frame(observations, playing, masks, self._rewards(paid), cut_short, is_flagged, infos, costs)

    def own(self, observations: Any, agent: int) -> Any:
        """One agent's observation."""
        return observations.get(self.agents[agent])

    def own_space(self, agent: int) -> Any:
        """That of one agent's observations; None if the env does not say."""
        try:
            with warnings.catch_warnings(action="ignore"):  # PettingZoo complains before it fails
                return self.env.observation_space(self.agents[agent])
        except (AttributeError, LookupError, NotImplementedError):
            return None

    def together(self, observations: Any) -> Any:
        """All that the agents observe, as a label is given it."""
        joint = Observations(map(observations.get, self.agents))
        joint.agents = self.agents
        return joint

    def _rewards(self, paid: Any) -> list[Any]:
        for agent, reward in paid.items():
            if not np.isscalar(reward) and has_objectives(space := reward_space_of(self.env, agent)):
                check_weighed(self.env, space, reward)
        return [paid.get(agent, 0.0) for agent in self.agents]

    def _masks(self, observations: Any, infos: Any) -> list[Any]:
        return [mask_in(observations.get(agent), infos.get(agent)) for agent in self.agents]


class TurnBased(Simultaneous):
    """A PettingZoo AEC env. Each turn is a step of the game, in which one agent plays."""

    def reset(self, seed: int | None) -> Frame:
        self.env.reset(seed=seed)
        return self._frame([])

    def step(self, actions: dict[Any, Any]) -> Frame:
        """Only the mover's info is read for costs, since the others' may be left from their own turns."""
        ((mover, action),) = actions.items()
        self.env.step(action)
        infos = dict(self.env.infos)
        costs = reported_costs([infos.get(mover)])
        return self._frame(self._rewards(self.env.rewards))._replace(infos=infos, costs=costs)

    def _frame(self, rewards: list[Any]) -> Frame:
        env = self.env
        alive = [agent for agent in env.agents if not (env.terminations[agent] or env.truncations[agent])]
        if is_flagged := not alive and any(env.truncations.values()):
            alive = [agent for agent in env.agents if not env.terminations[agent]]
        cut_short = is_flagged and bool(alive)
        while alive and not cut_short and env.agent_selection not in alive:
            env.step(None)
        observations = {agent: env.observe(agent) for agent in env.agents}
        mover = self._next_mover(alive) if cut_short else env.agent_selection
        playing = tuple(agent == mover and agent in alive for agent in self.agents)
        return Frame(observations, playing, self._masks(observations, env.infos), rewards, cut_short, is_flagged)

    def _next_mover(self, alive: list[Any]) -> Any:
        """Who would have moved but for the cut. PettingZoo puts that agent aside to let the dead step first."""
        put_aside = getattr(self.env.unwrapped, "_skip_agent_selection", None)
        return next(agent for agent in (put_aside, self.env.agent_selection, *alive) if agent in alive)


class Gymnasium:
    """A Gymnasium env, which has one agent unless it shows that each part of its action is another's.

    It shows that by paying a reward for each part, or by having a tuple of observations to match a tuple of actions.
    The numbers of a `reward_space` are objectives and not agents, unless it is a third such tuple.
    """

    def __init__(self, env: Any) -> None:
        self.env, self._whole = env, ActionSet("agent_0", env.action_space)
        space, seen = env.action_space, getattr(env, "observation_space", None)
        is_sequence = isinstance(space, spaces.Tuple | spaces.MultiDiscrete | list)
        self._apart = is_sequence and isinstance(seen, spaces.Tuple | list) and len(seen) == len(self._whole.parts)
        self._objectives = self._declared_objectives()
        if self._apart and not isinstance(space, spaces.MultiDiscrete):
            self._several = True
        else:
            self._several = is_sequence and self._pays_each_part()
        self._apart &= self._several
        self.agents = [f"agent_{k}" for k in range(len(self._whole.parts) if self._several else 1)]
        own = [part.space for part in self._whole.parts] if self._several else [space]
        self.action_sets = list(map(ActionSet, self.agents, own))

    def reset(self, seed: int | None) -> Frame:
        observations, info = self.env.reset(seed=seed)
        return Frame(observations, (True,) * len(self.agents), self._masks(observations, info))

    def step(self, actions: dict[Any, Any]) -> Frame:
        (observations, paid, ended, cut, info), cost = five_values(self.env.step(self.as_given(actions)))
        rewards, count = self._numbers_in(paid), len(self.agents)
        if len(rewards) not in (1, count):
            raise ValueError(f"The env has {count} agents, but paid {len(rewards)} rewards: {paid!r}.")
        if not isinstance(ended, bool) or not isinstance(cut, bool):
            ended, cut = bool(np.all(ended)), bool(np.any(cut))
        masks, rewards = self._masks(observations, info), rewards * (count // len(rewards))
        costs = reported_costs([info], cost)
        return Frame(observations, (not ended,) * count, masks, rewards, cut and not ended, cut, info, costs)

    def as_given(self, actions: dict[Any, Any]) -> Any:
        parts = list(actions.values())
        return self._whole.packed(parts) if self._several else parts[0]

    def own(self, observations: Any, agent: int) -> Any:
        return observations[agent] if self._apart else observations

    def own_space(self, agent: int) -> Any:
        return self.own(getattr(self.env, "observation_space", None), agent)

    def together(self, observations: Any) -> Any:
        return observations

    def _masks(self, observations: Any, info: Any) -> Sequence[Any]:
        return self._masks_of_parts(observations, info) if self._several else [mask_in(observations, info)]

    def _masks_of_parts(self, observations: Any, info: Any) -> Sequence[Any]:
        if (mask := mask_in(observations, info)) is not None:
            return self._whole.masks_of_parts(mask)
        return [mask_in(self.own(observations, k), None) for k in range(len(self._whole.parts))]

    def _pays_each_part(self) -> bool:
        """No space says how many rewards there are, so this takes one step to see."""
        masks = self._masks_of_parts(*self.env.reset(seed=0))
        firsts = [part.action(part.usable(mask)[0]) for part, mask in zip(self._whole.parts, masks, strict=True)]
        return len(self._numbers_in(self.env.step(self._whole.packed(firsts))[1])) > 1

    def _declared_objectives(self) -> Any:
        """The env's reward space, if it gives an agent several objectives."""
        space = reward_space_of(self.env)
        is_by_agent = self._apart and isinstance(space, spaces.Tuple | list) and len(space) == len(self._whole.parts)
        return space if any(map(has_objectives, space if is_by_agent else [space])) else None

    def _numbers_in(self, paid: Any) -> list[Any]:
        if self._objectives is not None:
            check_weighed(self.env, self._objectives, paid)
        return list(np.ravel(paid).tolist())


Adapter = Simultaneous | Gymnasium


def adapted(env: Any) -> Adapter:
    if isinstance(env, ParallelEnv):
        return Simultaneous(env)
    if isinstance(env, AECEnv):
        # Where the agents only seem to take turns, a later one must not learn what an earlier one chose.
        together = getattr(env, "metadata", {}).get("is_parallelizable")
        return Simultaneous(env, aec_to_parallel(env)) if together else TurnBased(env)
    if isinstance(env, gymnasium.Env):
        return Gymnasium(env)
    raise TypeError(f"Expected a PettingZoo or Gymnasium env, not {type(env).__name__}.")


def mask_in(observation: Any, info: Any) -> Any:
    """The action mask, wherever the env puts it; None if it has none."""
    if isinstance(observation, dict) and observation.get("action_mask") is not None:
        return observation["action_mask"]
    return info.get("action_mask") if isinstance(info, dict) else None
