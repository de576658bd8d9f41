"""The joint policy of agents that choose independently: `policy(s, a) = prod over i of policy_i(s, a_i)`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike, NDArray

from dbce_envs import MarkovGame, Simulator
from dbce_envs.model import names
from dbce_envs.model.agents import by_agent
from dbce_envs.model.checks import Floats, numbers
from dbce_envs.model.policies import multiplied
from dbce_solver.play.networked import StatePolicy
from dbce_solver.sources import Source, game_of

OwnPolicy = ArrayLike | Callable[[NDArray[Any]], ArrayLike]
"""One agent's policy: a table over the states, or a function from a batch of observations to rows of that table."""

OwnPolicies = Mapping[Any, OwnPolicy] | Sequence[OwnPolicy] | Callable[[NDArray[Any]], ArrayLike]
"""One for each agent, by id, by name or in order; or one function that they all follow."""

BATCH = 1024
"""The most observations that a function is given at once. All of them, one-hot, would take `S * S` numbers."""


def joint_policy(source: Source, policies: OwnPolicies) -> Floats:
    """The `(S, A)` policy, fit for `certify`, in which each agent follows its own policy independently.

    Args:
        source: a game, or an env that plays one.
        policies: one for each agent, by id, by name or in the game's order. Each is a table, with a row of action
            probabilities or one action for each state, or a function that gives those for a batch of observations.
            A function sees what the unwrapped env shows: one-hot float32 rows, or indices if that is what it observes.
            A function alone is followed by every agent.

    In a terminal state no choice matters and no learner has made one, so there the result is uniform.
    """
    game = game_of(source)
    tables = []
    for agent, given in zip(game.agent_names, in_order(game.agent_names, policies), strict=True):
        what = f"The policy of {agent}"
        tables.append(_ask(source, what, given) if callable(given) else numbers(what, given))
    return multiplied(game, tables)


def are_own_policies(given: object) -> TypeGuard[OwnPolicies]:
    """A list that holds only tables does not count. `policy_of` reads that, since only a game can tell what it is."""
    if isinstance(given, StatePolicy):
        return False
    if isinstance(given, list | tuple):
        return any(map(callable, given))
    return isinstance(given, Mapping) or callable(given)


def in_order(agents: Sequence[Any], policies: OwnPolicies) -> Sequence[OwnPolicy]:
    if callable(policies):
        return [policies] * len(agents)
    if isinstance(policies, Mapping):
        own = by_agent(agents, policies)
        if missing := [agent for agent in agents if agent not in own]:
            raise ValueError(f"No policy was given for {names.listing(missing)}.")
        return [own[agent] for agent in agents]
    if not hasattr(policies, "__len__"):
        raise TypeError(f"policies must be a dict or list with a policy for {names.listing(agents)}, not {policies!r}.")
    if len(policies) != len(agents):
        raise ValueError(f"The game has {len(agents)} agents, but {len(policies)} policies were given.")
    return policies


def _ask(source: Source, what: str, function: Callable[[NDArray[Any]], ArrayLike]) -> Floats:
    """The table of a function's answers in every state."""
    game = game_of(source)
    indices = not isinstance(source, Simulator | MarkovGame | str) and isinstance(
        source.unwrapped.observation_space(game.agent_names[0]), Discrete
    )
    answers = []
    for states in np.split(np.arange(game.n_states), range(BATCH, game.n_states, BATCH)):
        seen = states if indices else (states[:, None] == np.arange(game.n_states)).astype(np.float32)
        answers.append(numbers(f"{what}'s answer", function(seen)))
        if answers[-1].shape[:1] != states.shape:
            raise ValueError(
                f"{what} must answer each of the {len(states)} observations in a batch, "
                f"but its answer has shape {answers[-1].shape}."
            )
    return np.concatenate(answers)
