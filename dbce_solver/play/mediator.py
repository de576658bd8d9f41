"""The mediator of a correlated equilibrium: it draws a joint action and tells each agent only its own part."""

import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs import MarkovGame, Simulator
from dbce_envs.importers.action_sets import action_named
from dbce_envs.importers.estimation import ABSENT
from dbce_envs.importers.reader import Reader
from dbce_envs.model.agents import ById
from dbce_envs.model.checks import whole_number
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver.certificate import Certificate
from dbce_solver.play.networked import Masks, StatePolicy, network_in, table_of
from dbce_solver.solution import Solution
from dbce_solver.sources import Source, game_of

Policy = Solution | Certificate | ArrayLike | Literal["random"]
"""An `(S, A)` array, something that holds one, or `"random"` for a uniform choice among the actions that exist."""


class Mediator:
    """Recommends actions from a joint policy.

    Args:
        source: the game, or an env or `Simulator` that plays it. A `Solution` alone is enough, since it holds both.
        policy: a `Solution`, an `(S, A)` array or `"random"`. A result of `neural.solve` counts as a `Solution`.
        seed: None draws one. The mediator's draws are independent of those of an env that has the same seed.
    """

    def __init__(self, source: Source | Solution, policy: Policy | None = None, *, seed: int | None = None) -> None:
        self._rng = generator(seed).spawn(1)[0]
        self._network = network_in(source if policy is None else policy)
        if self._network is not None and policy is None:
            self._agents: Sequence[Any] = self._network.agents
            return
        if self._network is not None and isinstance(source, Simulator):
            with closing(Reader(source)) as reader:
                self._network.check_fits(reader.agents, reader.counts)
            self._agents = reader.agents
            return
        given, self._network = source, None
        if isinstance(source, Simulator) and isinstance(policy, Solution):
            source = policy
        self._game = source.game if isinstance(source, Solution) else game_of(source)
        if policy is None and not isinstance(source, Solution):
            raise TypeError("A Mediator needs a Solution, or a game and a policy.")
        self._choices = Lotteries(table_of(self._game, source if policy is None else policy))
        self._parts = self._game.joint_actions.tolist()
        self._agents = _ids_of(given, self._game)
        self._new_advice = dict if all(isinstance(agent, str) for agent in self._agents) else ById

    def recommend(self, state: Any, masks: Masks | None = None) -> dict[Any, Any]:
        """Draw a joint action for a state, given by name or index. An agent's entry is all that it should be told.

        A solution of a `Simulator` takes the env's own states, and gives the env's own actions, of the agents who play.
        The keys are the env's own ids, and an id that is not text can also be looked up as text.
        In a state that learning never saw it warns, and draws among all the actions, whatever the env's masks say.

        `masks` are for a network from `neural.solve`, which has no table to say who may do what. See `neural.Solution`.
        """
        if self._network is not None:
            return self._advice_of(self._network, state, masks)
        if masks is not None:
            raise TypeError("Only a network takes masks. This policy's game says which actions a state has.")
        game = self._game
        if not game.state_keys:
            drawn = self._choices.draw_one(game.state_index(state), self._rng.random)
            return self._new_advice(zip(self._agents, self._parts[drawn], strict=True))
        try:
            index = game.state_index(state)
        except ValueError:
            message = f"Learning never saw the state {state!r}, so the actions are drawn at random."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            actions = tuple(own[self._rng.integers(len(own))] for own in game.action_names)
        else:
            actions = game.joint_action_names(index, self._choices.draw_one(index, self._rng.random))
        named = zip(self._agents, actions, strict=True)
        return self._new_advice((agent, action_named(action)) for agent, action in named if action != ABSENT)

    def _advice_of(self, network: StatePolicy, state: Any, masks: Masks | None) -> dict[Any, Any]:
        options = network.options_in(state, masks)
        actions = np.unravel_index(network.draw(state, options, self._rng), network.action_counts)
        seats = zip(self._agents, network.action_names, actions, options, strict=True)
        return ById((agent, action_named(own[action])) for agent, own, action, usable in seats if usable)


def _ids_of(source: Source | Solution, game: MarkovGame) -> Sequence[Any]:
    """What the env that the advice is for calls the agents. A saved game may have only their names."""
    if isinstance(source, Simulator):
        own = {str(agent): agent for agent in _ids_in(source)}
        return [own.get(name, name) for name in game.agent_names]
    return game.agent_ids if isinstance(source, Solution | MarkovGame) else game.agent_names


def _ids_in(simulator: Simulator) -> list[Any]:
    """The ids of a PettingZoo env's agents. A Gymnasium env has none."""
    given: Any = simulator.env
    env = given() if simulator.makes_envs else given
    ids = list(getattr(env, "possible_agents", ()))
    if simulator.makes_envs:
        with suppress(AttributeError):  # some envs close a window that they never opened
            env.close()
    return ids


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
