"""The joint policy of agents that choose independently: `policy(s, a) = prod over i of policy_i(s, a_i)`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike, NDArray

from dbce_envs import MarkovGame, Simulator
from dbce_envs.model import names
from dbce_envs.model.checks import SUM_TOLERANCE, Bools, Floats, numbers, refuse_rows
from dbce_solver.sources import Source, game_of

OwnPolicy = ArrayLike | Callable[[NDArray[Any]], ArrayLike]
"""One agent's policy: a table over the states, or a function from a batch of observations to rows of that table."""

OwnPolicies = Mapping[Any, OwnPolicy] | Sequence[OwnPolicy] | Callable[[NDArray[Any]], ArrayLike]
"""One for each agent, by name or in order; or one function that they all follow."""

BATCH = 1024
"""The most observations that a function is given at once. All of them, one-hot, would take `S * S` numbers."""


def joint_policy(source: Source, policies: OwnPolicies) -> Floats:
    """The `(S, A)` policy, fit for `certify`, in which each agent follows its own policy independently.

    Args:
        source: a game, or an env that plays one.
        policies: one for each agent, by name or in the game's order. Each is a table, with a row of action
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


def multiplied(game: MarkovGame, tables: Sequence[Floats]) -> Floats:
    """The joint policy of each agent's table, of probabilities or of actions."""
    joint, playing = game.allowed.astype(np.float64), ~np.isin(np.arange(game.n_states), game.terminal)
    for agent, table in enumerate(tables):
        joint *= checked_chances(game, agent, table, playing)[:, game.joint_actions[:, agent]]
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))


def are_own_policies(given: object) -> TypeGuard[OwnPolicies]:
    """As against a joint policy, which a list of tables could be taken for."""
    if isinstance(given, list | tuple):
        return any(map(callable, given))
    return isinstance(given, Mapping) or callable(given)


def in_order(agents: Sequence[Any], policies: OwnPolicies) -> Sequence[OwnPolicy]:
    if callable(policies):
        return [policies] * len(agents)
    if isinstance(policies, Mapping):
        for agent in policies:
            if agent not in agents:
                raise ValueError(names.unknown("agent", agent, list(map(str, agents))))
        if missing := [agent for agent in agents if agent not in policies]:
            raise ValueError(f"No policy was given for {names.listing(missing)}.")
        return [policies[agent] for agent in agents]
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


def checked_chances(game: MarkovGame, agent: int, table: Floats, playing: Bools) -> Floats:
    """`(S, actions)` from an agent's table, which is checked where it is `playing`. In other states it has ones."""
    count, what = game.action_counts[agent], f"The policy of {game.agent_names[agent]}"

    def refuse(problem: str, wrong: Any) -> None:
        refuse_rows(
            f"{what} must {problem}",
            np.flatnonzero(wrong & playing),
            lambda s: f"state {s} ({game.state_names[s]}): {np.array2string(table[s], precision=4, threshold=16)}",
        )

    if table.shape == (game.n_states,):
        refuse(f"choose whole numbers from 0 to {count - 1}", ~np.isin(table, np.arange(count)))
        own = 1.0 * (table[:, None] == np.arange(count))
    elif table.shape == (game.n_states, count):
        own = np.where(playing[:, None], table, 0.0)
        refuse("hold probabilities, which are finite and not negative", ~(np.isfinite(own) & (own >= 0)).all(axis=1))
        refuse("sum to 1 in each state", np.abs(own.sum(axis=1) - 1) > SUM_TOLERANCE)
    else:
        raise ValueError(
            f"{what} must have shape {(game.n_states, count)} (probabilities) or {(game.n_states,)} (actions), "
            f"not {table.shape}."
        )
    exists = game.allowed @ (game.joint_actions[:, agent, None] == np.arange(count))
    refuse("not choose actions that do not exist", ((own != 0) & ~exists).any(axis=1))
    return np.where(playing[:, None], own, 1.0)
