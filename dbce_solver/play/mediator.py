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
from dbce_envs.model.checks import Floats, whole_number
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
        self._adviser = _adviser_of(source, policy)

    def recommend(self, state: Any, masks: Masks | None = None) -> dict[Any, Any]:
        """Draw a joint action for a state, given by name or index. An agent's entry is all that it should be told.

        A solution of a `Simulator` takes the env's own states, and gives the env's own actions, of the agents who play.
        The keys are the env's own ids, and an id that is not text can also be looked up as text.
        In a state that learning never saw it warns, and draws among all the actions, whatever the env's masks say.

        A network from `neural.solve` takes states and `masks` as in `neural.Solution`, unless it was given with a game.
        """
        return self._adviser.advice(state, masks, self._rng)


class _ByTable:
    def __init__(self, game: MarkovGame, table: Floats, agents: Sequence[Any]) -> None:
        self._game, self._choices, self._agents = game, Lotteries(table), agents
        self._parts = game.joint_actions.tolist()
        self._new_advice = dict if all(isinstance(agent, str) for agent in agents) else ById

    def advice(self, state: Any, masks: Masks | None, rng: np.random.Generator) -> dict[Any, Any]:
        if masks is not None:
            raise TypeError("This mediator takes no masks, since its game says which actions a state has.")
        game = self._game
        if not game.state_keys:
            drawn = self._choices.draw_one(game.state_index(state), rng.random)
            return self._new_advice(zip(self._agents, self._parts[drawn], strict=True))
        try:
            index = game.state_index(state)
        except ValueError:
            message = f"Learning never saw the state {state!r}, so the actions are drawn at random."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            actions = tuple(own[rng.integers(len(own))] for own in game.action_names)
        else:
            actions = game.joint_action_names(index, self._choices.draw_one(index, rng.random))
        named = zip(self._agents, actions, strict=True)
        return self._new_advice((agent, action_named(action)) for agent, action in named if action != ABSENT)


class _ByNetwork:
    def __init__(self, network: StatePolicy) -> None:
        self._network = network

    def advice(self, state: Any, masks: Masks | None, rng: np.random.Generator) -> dict[Any, Any]:
        network = self._network
        options = network.options_in(state, masks)
        actions = np.unravel_index(network.draw(state, options, rng), network.action_counts)
        seats = zip(network.agents, network.action_names, actions, options, strict=True)
        return ById((agent, action_named(own[action])) for agent, own, action, usable in seats if usable)


def _adviser_of(source: Source | Solution, policy: Policy | None) -> _ByTable | _ByNetwork:
    """Given a game, even a network becomes a table, since the game knows the states' names and their masks."""
    if policy is None:
        if (network := network_in(source)) is not None:
            return _ByNetwork(network)
        if not isinstance(source, Solution):
            game_of(source)  # names what is wrong with the source, if anything is
            raise TypeError("A Mediator needs a Solution, or a game and a policy.")
        policy = source
    if isinstance(source, Simulator) and (network := network_in(policy)) is not None:
        return _ByNetwork(_seated(network, source))
    holder = policy if isinstance(source, Simulator) and isinstance(policy, Solution) else source
    game = holder.game if isinstance(holder, Solution) else game_of(holder)
    return _ByTable(game, table_of(game, policy), _ids_of(source, game))


def _seated(network: StatePolicy, simulator: Simulator) -> StatePolicy:
    """A Gymnasium env may have to be stepped to count its agents, so the user's own is left alone."""
    if not simulator.makes_envs and not _ids_in(simulator):
        return network
    with closing(Reader(simulator)) as reader:
        return network.seated_in(reader)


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
