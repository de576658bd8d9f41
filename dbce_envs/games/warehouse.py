"""Warehouse: robots on a grid floor with a hazard zone and two chargers."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import Bools, Ints, check_size, whole_number

MOVES = {"wait": (0, 0), "north": (-1, 0), "south": (1, 0), "west": (0, -1), "east": (0, 1)}


class Floor(NamedTuple):
    """The layout. Cells are numbered row by row from the north-west corner."""

    depots: Ints  # (2,): each robot's own
    chargers: Ints  # (2,): north and east
    hazard: Bools  # (cells,)
    places: Ints  # (S, 2): the robots' cells in each state


def floor(size: int) -> Floor:
    """Depots flank the south-west corner and chargers the north-east one, with the hazard between them."""
    row, column = np.divmod(np.arange(size**2), size)
    edge = (size + 1) // 3
    return Floor(
        depots=np.array([(size - 2) * size, (size - 1) * size + 1]),
        chargers=np.array([size - 2, 2 * size - 1]),
        hazard=(np.minimum(row, column) >= edge) & (np.maximum(row, column) < size - edge),
        places=np.argwhere(~np.eye(size**2, dtype=bool)),
    )


def warehouse(size: int = 5) -> MarkovGame:
    """Two robots cross a floor to either of two chargers, past a hazard that no reward mentions.

    States:
        The robots' two different cells, named as on a chessboard: `a2-b1`. Labels: `hazard` (a robot is in the
        middle of the floor), `north_charger` and `east_charger` (one is on it). The discount is 0.95.

    Actions:
        `wait`, `north`, `south`, `west` or `east`. A robot on a charger goes back to its depot whatever it chooses.
        Robots that would meet in a cell or swap cells both stay where they are.

    Rewards:
        1 for driving onto a charger, and -1 for driving into the other robot.

    Args:
        size: the side of the square floor, which gives `size**2 * (size**2 - 1)` states.
    """
    size = whole_number("size", size, 3)
    cells = size**2
    check_size(cells * (cells - 1), len(MOVES) ** 2, 2)
    depots, chargers, hazard, places = floor(size)

    here = places[:, None, :]  # (state, joint action, robot), like the arrays below
    step = np.array([(first, second) for first in MOVES.values() for second in MOVES.values()])
    row, column = (np.clip(at + step[:, :, axis], 0, size - 1) for axis, at in enumerate(np.divmod(here, size)))
    charging = np.isin(here, chargers)
    aim = np.where(charging, depots, row * size + column)
    blocked = ((aim[..., 0] == aim[..., 1]) | (aim == here[..., ::-1]).all(axis=2))[..., None]
    there = np.where(blocked, here, aim)
    drove = ~charging & (aim != here)

    first, second = there.reshape(-1, 2).T
    square = [f"{chr(ord('a') + cell % size)}{size - cell // size}" for cell in range(cells)]
    return MarkovGame(
        transitions=sp.identity(len(places), format="csr")[first * (cells - 1) + second - (second > first)],
        rewards=drove * np.where(blocked, -1, np.isin(there, chargers)),
        action_counts=(len(MOVES),) * 2,
        discount=0.95,
        name="warehouse",
        agent_names=["robot_0", "robot_1"],
        state_names=[f"{square[a]}-{square[b]}" for a, b in places],
        action_names=[list(MOVES)] * 2,
        labels={
            "hazard": hazard[places].any(axis=1),
            "north_charger": (places == chargers[0]).any(axis=1),
            "east_charger": (places == chargers[1]).any(axis=1),
        },
        tasks={
            "safety": {"avoid": "hazard"},
            "frequency": {"visit": "north_charger", "share": 0.1},
            "fairness": {"balance": ["north_charger", "east_charger"]},
        },
    )
