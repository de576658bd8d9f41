"""A policy and its shares under the game's own names."""

from typing import Any, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model import names
from dbce_envs.model.checks import Floats, Ints
from dbce_solver.runtime.clock import time_left

Play = dict[str, dict[tuple[str, ...], float]]


class Shares(NamedTuple):
    """The share of steps in a label's states. For a label with weights, it is their mean over the steps."""

    discounted: float
    long_run: float


class Totals(NamedTuple):
    """What play is expected to use of a cost."""

    discounted: float
    per_step: float
    per_episode: float | None


def likeliest(odds: Floats) -> Ints:
    """The joint actions that have a chance, the most likely first."""
    played = np.flatnonzero(odds)
    return played[np.argsort(-odds[played].round(9), kind="stable")]


def play_in(game: MarkovGame, policy: Floats, state: int) -> dict[tuple[str, ...], float]:
    """The joint actions that are played in one state, the most likely first."""
    odds = policy[state]
    return {game.joint_action_names(state, action): float(odds[action]) for action in likeliest(odds).tolist()}


def play(game: MarkovGame, policy: Floats) -> Play:
    named = {}
    for state in np.setdiff1d(np.arange(game.n_states), game.terminal).tolist():
        time_left()
        named[game.state_names[state]] = play_in(game, policy, state)
    return named


def label_shares(game: MarkovGame, discounted: Floats, long_run: Floats) -> dict[str, Shares]:
    return {label: Shares(float(own @ discounted), float(own @ long_run)) for label, own in game.labels.items()}


def play_frame(game: MarkovGame, policy: Floats, density: Floats, discounted: Floats, long_run: Floats) -> Any:
    """A row for each state and joint action played there. A terminal state has one, without actions."""
    rows, ended = [], set(game.terminal)
    for state, name in enumerate(game.state_names):
        shares = density[state], discounted[state], long_run[state]
        played: Any = {(None,) * game.n_agents: 1.0} if state in ended else play_in(game, policy, state)
        rows += [(name, *shares, chance, *actions) for actions, chance in played.items()]
    return data_frame(
        rows, ["state", "density", "discounted_share", "long_run_share", "probability", *game.agent_names]
    )


def data_frame(rows: list[Any], columns: list[str]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("A DataFrame needs pandas: pip install pandas.") from None
    return pandas.DataFrame(rows, columns=names.unique(columns))
