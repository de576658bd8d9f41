"""Joint policies as users give them: as one table, or as a table for each of the agents, who choose independently."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dbce_envs.model import names
from dbce_envs.model.checks import SUM_TOLERANCE, Bools, Floats, numbers, refuse_rows
from dbce_envs.model.game import MarkovGame


def policy_of(game: MarkovGame, given: Any) -> Floats:
    """A checked `(S, A)` copy of an array or of a solution's or certificate's policy; or `"random"` play.

    It may also be a list with each agent's own table.
    """
    if isinstance(given, str):
        names.check_known("policy", given, ["random"])
        return np.asarray(game.allowed / game.allowed.sum(axis=1, keepdims=True))
    if _are_own_tables(game, given):
        named = zip(game.agent_names, given, strict=True)
        return multiplied(game, [numbers(f"The policy of {agent}", table) for agent, table in named])
    if getattr(given, "game", game).action_counts != game.action_counts:
        raise ValueError(f"This policy is for {given.game!r}, and cannot be played in {game!r}.")
    policy = numbers("A policy", getattr(given, "policy", given))
    if policy.shape != game.allowed.shape:
        raise ValueError(
            f"A policy of {game.name} must have shape {game.allowed.shape} (states, joint actions), "
            f"not {policy.shape}. It may also be a list with a table for each of the {game.n_agents} agents."
        )

    def where(state: int) -> str:
        return f"state {state} ({game.state_names[state]}): {np.array2string(policy[state], precision=4, threshold=16)}"

    sums = np.abs(policy).sum(axis=1)
    for problem, wrong in (
        ("be finite and not be negative", ~(np.isfinite(policy) & (policy >= 0)).all(axis=1)),
        ("sum to 1 in each state", np.abs(sums - 1) > SUM_TOLERANCE),
        ("be 0 for actions that do not exist", ((policy != 0) & ~game.allowed).any(axis=1)),
    ):
        refuse_rows(f"A policy's probabilities must {problem}", np.flatnonzero(wrong), where)
    return np.asarray(policy / np.where(np.abs(sums - 1) > 1e-12, sums, 1.0)[:, None])


def _are_own_tables(game: MarkovGame, given: Any) -> bool:
    """Whether it lists the agents' tables, as against the rows of a joint policy.

    One shape can be both, if there are as many agents as states and as joint actions. Then some agent has only one
    action, since `2 ** N > N`. Its table is all zeros, and no row of a joint policy is.
    """
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 3)
    if not is_list or len(given) != game.n_agents:
        return False
    items = [numbers("A policy", item) for item in given]
    if [item.shape for item in items] != [(game.n_joint_actions,)] * game.n_states:
        return True
    return game.n_joint_actions == game.n_states and not all(item.any() for item in items)


def multiplied(game: MarkovGame, tables: Sequence[Floats]) -> Floats:
    """The joint policy of each agent's table, of probabilities or of actions."""
    joint, playing = game.allowed.astype(np.float64), ~np.isin(np.arange(game.n_states), game.terminal)
    for agent, table in enumerate(tables):
        joint *= checked_chances(game, agent, table, playing)[:, game.joint_actions[:, agent]]
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))


def faults_of(chances: Floats) -> Iterator[tuple[str, Bools]]:
    """What an agent's policy must do, and the rows of its chances that do not."""
    are_chances = np.isfinite(chances) & (chances >= 0)
    yield "hold probabilities, which are finite and not negative", np.asarray(~are_chances.all(axis=1))
    yield "sum to 1 in each state", np.abs(chances.sum(axis=1) - 1) > SUM_TOLERANCE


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
        for problem, wrong in faults_of(own):
            refuse(problem, wrong)
    else:
        raise ValueError(
            f"{what} must have shape {(game.n_states, count)} (probabilities) or {(game.n_states,)} (actions), "
            f"not {table.shape}."
        )
    exists = game.allowed @ (game.joint_actions[:, agent, None] == np.arange(count))
    refuse("not choose actions that do not exist", ((own != 0) & ~exists).any(axis=1))
    return np.where(playing[:, None], own, 1.0)
