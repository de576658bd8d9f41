"""The joint policy of agents that choose independently: `policy(s, a) = prod over i of policy_i(s, a_i)`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike, NDArray

from dbce_envs import MarkovGame, Simulator
from dbce_envs.model import names
from dbce_envs.model.checks import SUM_TOLERANCE, Floats, numbers, refuse_rows
from dbce_solver.sources import Source, game_of

OwnPolicy = ArrayLike | Callable[[NDArray[Any]], ArrayLike]
"""One agent's policy: a table over the states, or a function from a batch of observations to rows of that table."""

BATCH = 1024
"""The most observations that a function is given at once. All of them, one-hot, would take `S * S` numbers."""


def joint_policy(source: Source, policies: Mapping[str, OwnPolicy] | Sequence[OwnPolicy]) -> Floats:
    """The `(S, A)` policy, fit for `certify`, in which each agent follows its own policy independently.

    Args:
        source: a game, or an env that plays one.
        policies: one for each agent, by name or in the game's order. Each is a table, with a row of action
            probabilities or one action for each state, or a function that gives those for a batch of observations.
            A function sees what the unwrapped env shows: one-hot float32 rows, or indices if that is what it observes.

    In a terminal state no choice matters and no learner has made one, so there the result is uniform.
    """
    game = game_of(source)
    joint = game.allowed.astype(np.float64)
    for i, given in enumerate(_in_order(game, policies)):
        what = f"The policy of {game.agent_names[i]}"
        table = _ask(source, what, given) if callable(given) else numbers(what, given)
        joint *= _probabilities(game, i, what, table)[:, game.joint_actions[:, i]]
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))


def _in_order(game: MarkovGame, policies: Mapping[str, OwnPolicy] | Sequence[OwnPolicy]) -> Sequence[OwnPolicy]:
    agents = game.agent_names
    if isinstance(policies, Mapping):
        for agent in policies:
            names.check_known("agent", agent, agents)
        if missing := [agent for agent in agents if agent not in policies]:
            raise ValueError(f"No policy was given for {names.listing(missing)}.")
        return [policies[agent] for agent in agents]
    if not hasattr(policies, "__len__"):
        raise TypeError(f"policies must be a dict or list with a policy for {names.listing(agents)}, not {policies!r}.")
    if len(policies) != len(agents):
        raise ValueError(f"{game.name} has {len(agents)} agents, but {len(policies)} policies were given.")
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


def _probabilities(game: MarkovGame, agent: int, what: str, table: Floats) -> Floats:
    """`(S, actions)` from an agent's checked table, with ones in the terminal states."""
    count = game.action_counts[agent]
    playing = ~np.isin(np.arange(game.n_states), game.terminal)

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
