"""Fair Gamble, from Zhang et al. (2023)."""

import itertools

import numpy as np

from dbce_envs.model import MarkovGame
from dbce_envs.outcomes import Outcomes

STAKES = (0.0, 0.0, 0.5, 1.0)


def fair_gamble() -> MarkovGame:
    """Two gamblers pick numbers that decide which of three fair games they play.

    States:
        `lobby`, `game_1`, `game_2` and `game_3`. From the lobby, a first pick above the second leads to game 1,
        equal picks to game 2, and one below to game 3. Every game leads back to the lobby.

    Actions:
        Pick 0, 1 or 2.

    Rewards:
        On leaving a game, a fair coin moves its stake (0, 0.5 or 1) from one gambler to the other.
        Every expected reward is 0, so every policy is an equilibrium.
    """
    rows = []
    for pair, (state, first, second) in enumerate(itertools.product(range(4), range(3), range(3))):
        after = 0 if state else 2 - np.sign(first - second)
        wins = (STAKES[state], -STAKES[state]) if STAKES[state] else (0.0,)
        rows += [(pair, 1 / len(wins), after, (win, 0.0 - win)) for win in wins]
    return MarkovGame.from_outcomes(
        Outcomes(*map(np.array, zip(*rows, strict=True))),
        n_states=4,
        action_counts=(3, 3),
        name="fair_gamble",
        agent_names=["gambler_0", "gambler_1"],
        state_names=["lobby", "game_1", "game_2", "game_3"],
        action_names=[["pick_0", "pick_1", "pick_2"]] * 2,
        tasks={
            "safety": {"avoid": "game_3"},
            "frequency": {"visit": "game_3", "share": 0.1},
            "fairness": {"balance": ["game_1", "game_2"]},
        },
    )
