"""Warehouse: robots on a grid floor with a hazard zone and two chargers."""

from itertools import permutations
from math import isqrt

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import check_size, whole_number
from dbce_envs.model.costs import SpareCosts
from dbce_envs.registry import register_game
from dbce_envs.rendering import Canvas, FloorMap, Moment, Scene, colours, has_names

MOVES = {"wait": (0, 0), "north": (-1, 0), "south": (1, 0), "west": (0, -1), "east": (0, 1)}
SYMBOLS = {"charger": "+", "hazard": "#", "depot": "d"}
LEFT, TOP, SIDE = 34, 6, 170


def _floor(size: int) -> FloorMap:
    """Depots flank the south-west corner and chargers the north-east one, with the hazard between them."""
    cells, edge = np.arange(size**2).reshape(size, size), (size + 1) // 3
    marks = {
        "charger": cells[[0, 1], [-2, -1]],  # north and east
        "hazard": cells[edge:-edge, edge:-edge].ravel(),
        "depot": cells[[-2, -1], [0, 1]],  # each robot's own
    }
    return FloorMap((size, size), np.argwhere(~np.eye(size**2, dtype=bool)), marks)


def _states(size: int) -> list[str]:
    squares = [f"{chr(ord('a') + column)}{size - row}" for row in range(size) for column in range(size)]
    return list(map("-".join, permutations(squares, 2)))


def warehouse(size: int = 5) -> MarkovGame:
    """Two robots cross a floor to either of two chargers, past a hazard that no reward mentions.

    States:
        The robots' two different cells, named as on a chessboard: `a2-b1`. Labels: `hazard` (a robot is in the
        middle of the floor), `north_charger` and `east_charger` (one is on it). The discount is 0.95.

    Actions:
        `wait`, `north`, `south`, `west` or `east`. A robot on a charger goes back to its depot whatever it chooses.
        Robots that would meet in a cell or swap cells both stay where they are.

    Rewards:
        1 for driving onto a charger, and -1 for driving into the other robot. The cost `collisions` is 1 if
        either robot does that.

    Args:
        size: the side of the square floor, which gives `size**2 * (size**2 - 1)` states.
    """
    size = whole_number("size", size, 3)
    cells = size**2
    check_size(cells * (cells - 1), len(MOVES) ** 2, 2)
    _, places, marks = _floor(size)
    chargers, hazard, depots = marks.values()

    here = places[:, None, :]  # (state, joint action, robot), like the arrays below
    step = np.array([(first, second) for first in MOVES.values() for second in MOVES.values()])
    row, column = (np.clip(at + step[:, :, axis], 0, size - 1) for axis, at in enumerate(np.divmod(here, size)))
    charging = np.isin(here, chargers)
    aim = np.where(charging, depots, row * size + column)
    blocked = ((aim[..., 0] == aim[..., 1]) | (aim == here[..., ::-1]).all(axis=2))[..., None]
    there = np.where(blocked, here, aim)
    drove = ~charging & (aim != here)

    first, second = there.reshape(-1, 2).T
    return MarkovGame(
        transitions=sp.identity(len(places), format="csr")[first * (cells - 1) + second - (second > first)],
        rewards=drove * np.where(blocked, -1, np.isin(there, chargers)),
        action_counts=(len(MOVES),) * 2,
        discount=0.95,
        name="warehouse",
        agent_names=["robot_0", "robot_1"],
        state_names=_states(size),
        action_names=[list(MOVES)] * 2,
        labels={
            "hazard": np.isin(places, hazard).any(axis=1),
            "north_charger": (places == chargers[0]).any(axis=1),
            "east_charger": (places == chargers[1]).any(axis=1),
        },
        costs=SpareCosts({"collisions": (drove & blocked).any(axis=2)}),
        tasks={
            "safety": {"avoid": "hazard"},
            "frequency": {"visit": "north_charger", "share": 0.1},
            "fairness": {"balance": ["north_charger", "east_charger"]},
        },
    )


class ShopFloor(Scene):
    """The floor from above."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        size = _size(game)
        return size >= 3 and has_names(game, _states(size), MOVES)

    def __init__(self, game: MarkovGame) -> None:
        super().__init__(game)
        self._size = _size(game)
        self._floor, self._cell = _floor(self._size), SIDE / self._size
        self._kinds = {int(cell): kind for kind, cells in self._floor.marks.items() for cell in cells}

    def floor(self) -> FloorMap:
        return self._floor

    def lines(self, moment: Moment) -> list[str]:
        size = self._size
        marks = [SYMBOLS.get(self._kinds.get(cell, ""), ".") for cell in range(size**2)]
        for i, cell in enumerate(self._floor.cells[moment.state]):
            marks[cell] = str(i)
        rows = [f"{size - row:>4} " + " ".join(marks[row * size : (row + 1) * size]) for row in range(size)]
        for row, note in enumerate(["+ charger   d depot", "# hazard", self._alarm(moment)]):
            rows[row] += f"    {note}"
        return [*rows, "     " + " ".join(chr(ord("a") + column) for column in range(size))]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        size, cell, places = self._size, self._cell, self._floor.cells
        canvas.box(LEFT - 1, TOP - 1, SIDE + 2, SIDE + 2, colours.RULE)
        for k in range(size**2):
            _tile(canvas, *self._centre(k), cell - 1, self._kinds.get(k, ""))
        for k in range(size):
            small = min(10, 0.75 * cell)
            canvas.text(LEFT - 9, TOP + (k + 0.5) * cell, str(size - k), colours.MUTED, small)
            canvas.text(LEFT + (k + 0.5) * cell, TOP + SIDE + 8, chr(ord("a") + k), colours.MUTED, small)
        for row, kind in enumerate(SYMBOLS):
            _tile(canvas, 256, 34 + 32 * row, 22, kind)
            canvas.text(276, 34 + 32 * row, kind, align="l")
        if alarm := self._alarm(moment):
            canvas.box(232, 140, 136, 22, colours.BAD, 11)
            canvas.text(300, 151, alarm, colours.WHITE, 11, bold=True, room=126)

        for i, place in enumerate(places[moment.state]):
            x, y = self._centre(place)
            if moment.move:
                before = places[moment.move.origin, i]
                if before != place and self._kinds.get(before) != "charger":
                    canvas.line([self._centre(before), (x, y)], colours.of_agent(i), cell / 12)
                    canvas.disc(*self._centre(before), cell / 9, colours.of_agent(i))
                if moment.move.rewards[i] < 0:
                    down, right = list(MOVES.values())[moment.move.actions[i]]
                    canvas.arrow([(x, y), (x + 0.8 * cell * right, y + 0.8 * cell * down)], colours.BAD, cell / 14)
        for i, place in enumerate(places[moment.state]):
            x, y = self._centre(place)
            canvas.disc(x, y, 0.36 * cell, colours.of_agent(i))
            canvas.text(x, y, str(i), colours.WHITE, 0.45 * cell, bold=True)

    def _centre(self, place: int) -> tuple[float, float]:
        row, column = divmod(place, self._size)
        return LEFT + (column + 0.5) * self._cell, TOP + (row + 0.5) * self._cell

    def _alarm(self, moment: Moment) -> str:
        bumped = moment.move is not None and min(moment.move.rewards) < 0
        endangered = any(self._kinds.get(cell) == "hazard" for cell in self._floor.cells[moment.state])
        return ", ".join(["HAZARD"] * endangered + ["BUMP"] * bumped)


def _size(game: MarkovGame) -> int:
    return isqrt(isqrt(game.n_states) + 1)


def _tile(canvas: Canvas, x: float, y: float, side: float, kind: str) -> None:
    fill = {"hazard": colours.ALARM, "charger": colours.GOLD, "depot": colours.STONE}.get(kind, colours.WHITE)
    canvas.box(x - side / 2, y - side / 2, side, side, fill)
    if kind == "charger":
        bolt = ((0.1, -0.38), (-0.22, 0.06), (-0.02, 0.06), (-0.1, 0.38), (0.22, -0.06), (0.02, -0.06))
        canvas.polygon([(x + dx * side, y + dy * side) for dx, dy in bolt], colours.INK)
    elif kind == "hazard":
        canvas.text(x, y, "!", colours.BAD, side / 2, bold=True)


register_game("warehouse", warehouse, ShopFloor)
