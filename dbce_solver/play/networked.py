"""Joint policies that are functions of the state, as `dbce_solver.neural` learns them. Nothing here needs PyTorch."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np

from dbce_envs import MarkovGame, Simulator
from dbce_envs.importers.adapters import Frame
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.reader import Options, Reader, Seen
from dbce_envs.model import names
from dbce_envs.model.checks import SIZE_LIMIT, Floats
from dbce_envs.model.keys import plain
from dbce_envs.model.policies import policy_of

Masks = Mapping[Any, Any]
"""For each agent who moves, by id or by name: a flag for each of its actions, or None if it may take any."""


class StatePolicy(ABC):
    """All that playing needs to know of a network.

    Attributes:
        agents: their ids.
        action_names: for each agent, those of `ActionSet.name`.
    """

    agents: tuple[Any, ...]
    action_names: tuple[tuple[str, ...], ...]

    @property
    def action_counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.action_names))

    @property
    @abstractmethod
    def n_states(self) -> int | None:
        """If a state is one number that counts the states from 0, how many there are."""

    @abstractmethod
    def seated_in(self, reader: Reader) -> "StatePolicy":
        """The same policy, with this env's own ids and actions. Raises `ValueError` if it does not fit."""

    @abstractmethod
    def options_in(self, state: Any, masks: Masks | None) -> Options:
        """Those of the masks; or with none, those that the state seems to have."""

    @abstractmethod
    def chances_in(self, states: Sequence[Any], options: Sequence[Options]) -> Floats:
        """`(B, A)`."""

    def draw(self, state: Any, options: Options, rng: np.random.Generator) -> int:
        """A joint action."""
        (chances,) = self.chances_in([state], [options])
        return int(rng.choice(len(chances), p=chances))

    def check_fits(self, agents: Sequence[Any], counts: tuple[int, ...]) -> None:
        """Advice goes by place, so agents may have other names, but not each other's."""
        ours, theirs = list(map(str, self.agents)), list(map(str, agents))
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise ValueError(f"This policy has the agents in the order {names.listing(ours)}, and these have another.")
        if counts != self.action_counts:
            raise ValueError(f"This policy is for agents with {self.action_counts} actions, and these have {counts}.")


def network_in(policy: Any) -> StatePolicy | None:
    """The policy itself or that of a result, if it is a network."""
    found = getattr(policy, "policy", policy)
    return found if isinstance(found, StatePolicy) else None


def is_neural_solution(given: object) -> TypeGuard[Any]:
    return isinstance(getattr(given, "policy", None), StatePolicy)


def table_of(game: MarkovGame, policy: Any) -> Floats:
    """As `policy_of`, which this extends to a network that was learned from the game."""
    if (network := network_in(policy)) is None:
        return policy_of(game, policy)
    network.check_fits(game.agent_names, game.action_counts)
    if network.n_states != game.n_states:
        raise ValueError(
            f"This network does not take the states of {game!r}. Give it the Simulator that it learned in."
        )
    menus = map(game.actions_in, game.state_names)
    options = [tuple(tuple(k for k, name in enumerate(own) if name is not None) for own in menu) for menu in menus]
    return policy_of(game, network.chances_in(range(game.n_states), options))


class Wanderer(Probe):
    """A probe for play that may never meet a state twice. A state may be an array, and `max_states` does not apply."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(replace(simulator, max_states=SIZE_LIMIT))

    def state_in(self, frame: Frame) -> Any:
        """An env may change its arrays in place."""
        state = super().state_in(frame)
        return state if _is_hashable(state) else copy.deepcopy(state)

    def described(self, frame: Frame, value: Hashable, given: Any, options: Options) -> Seen:
        seen = super().described(frame, value, given, options)
        return seen if self.simulator.state is None else seen._replace(name=names.of(value))

    def _value_of(self, given: Any) -> Any:
        return plain(given)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
