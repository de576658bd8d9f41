"""NoSDE, from Zinkevich, Greenwald and Littman (2005)."""

import numpy as np

from dbce_envs.model import MarkovGame


def nosde() -> MarkovGame:
    """Two players pass a turn back and forth; no stationary deterministic policy is an equilibrium.

    States:
        `turn_0` and `turn_1`. Only the action of the player whose turn it is counts. The discount is 3/4.

    Actions:
        `keep` the turn or `send` it.

    Rewards:
        In `turn_0`, (1, 0) for keeping and (0, 3) for sending. In `turn_1`, (3, 1) and (0, 0).
        In every equilibrium player 0 sends with probability 2/3 and player 1 with 5/12,
        and the values in `turn_0` are 4 and 16/3.
    """
    return MarkovGame(
        transitions=np.eye(2)[[[0, 0, 1, 1], [1, 0, 1, 0]]],
        rewards=[[(1, 0), (1, 0), (0, 3), (0, 3)], [(3, 1), (0, 0), (3, 1), (0, 0)]],
        action_counts=(2, 2),
        discount=0.75,
        name="nosde",
        agent_names=["player_0", "player_1"],
        state_names=["turn_0", "turn_1"],
        action_names=[["keep", "send"]] * 2,
    )
