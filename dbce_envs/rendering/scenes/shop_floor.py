"""Warehouse: the floor from above."""

from __future__ import annotations

from math import isqrt
from typing import TYPE_CHECKING

from dbce_envs.games.warehouse import MOVES, floor
from dbce_envs.model import MarkovGame
from dbce_envs.rendering import colours
from dbce_envs.rendering.scene import HEIGHT, WIDTH, Moment, Scene

if TYPE_CHECKING:
    from dbce_envs.rendering.canvas import Canvas, Point

LEFT, TOP, SIDE = 34, 6, 170


class ShopFloor(Scene):
    def __init__(self, game: MarkovGame) -> None:
        super().__init__(game)
        self._size = isqrt(isqrt(game.n_states) + 1)
        self._floor, self._cell = floor(self._size), SIDE / self._size

    def lines(self, moment: Moment) -> list[str]:
        size, (depots, chargers, hazard, places) = self._size, self._floor
        marks = ["#" if danger else "." for danger in hazard]
        for symbols, cells in (("dd", depots), ("++", chargers), ("01", places[moment.state])):
            for symbol, cell in zip(symbols, cells, strict=True):
                marks[cell] = symbol
        rows = [f"{size - row:>4} " + " ".join(marks[row * size : (row + 1) * size]) for row in range(size)]
        for row, note in enumerate(["+ charger   d depot", "# hazard", self._alarm(moment)]):
            rows[row] += f"    {note}"
        return [*rows, "     " + " ".join(chr(ord("a") + column) for column in range(size))]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        size, cell, (depots, chargers, hazard, places) = self._size, self._cell, self._floor
        canvas.box(0, 0, WIDTH, HEIGHT, colours.SAND)
        canvas.box(LEFT - 1, TOP - 1, SIDE + 2, SIDE + 2, colours.RULE)
        for k in range(size**2):
            kind = "hazard" if hazard[k] else "charger" if k in chargers else "depot" if k in depots else ""
            _tile(canvas, *self._centre(k), cell - 1, kind)
        for k in range(size):
            small = min(10, 0.75 * cell)
            canvas.text(LEFT - 9, TOP + (k + 0.5) * cell, str(size - k), colours.MUTED, small)
            canvas.text(LEFT + (k + 0.5) * cell, TOP + SIDE + 8, chr(ord("a") + k), colours.MUTED, small)
        for row, kind in enumerate(("charger", "hazard", "depot")):
            _tile(canvas, 256, 34 + 32 * row, 22, kind)
            canvas.text(276, 34 + 32 * row, kind, align="l")
        if alarm := self._alarm(moment):
            canvas.box(232, 140, 136, 22, colours.BAD, 11)
            canvas.text(300, 151, alarm, colours.WHITE, 11, bold=True, room=126)

        for i, place in enumerate(places[moment.state]):
            x, y = self._centre(place)
            if moment.move:
                before = places[moment.move.origin, i]
                if before != place and before not in chargers:
                    canvas.line([self._centre(before), (x, y)], colours.of_agent(i), cell / 12)
                    canvas.disc(*self._centre(before), cell / 9, colours.of_agent(i))
                if moment.move.rewards[i] < 0:
                    down, right = list(MOVES.values())[moment.move.actions[i]]
                    canvas.arrow([(x, y), (x + 0.8 * cell * right, y + 0.8 * cell * down)], colours.BAD, cell / 14)
        for i, place in enumerate(places[moment.state]):
            x, y = self._centre(place)
            canvas.disc(x, y, 0.36 * cell, colours.of_agent(i))
            canvas.text(x, y, str(i), colours.WHITE, 0.45 * cell, bold=True)

    def _centre(self, place: int) -> Point:
        row, column = divmod(place, self._size)
        return LEFT + (column + 0.5) * self._cell, TOP + (row + 0.5) * self._cell

    def _alarm(self, moment: Moment) -> str:
        bumped = moment.move is not None and min(moment.move.rewards) < 0
        return ", ".join(["HAZARD"] * bool(self.game.labels["hazard"][moment.state]) + ["BUMP"] * bumped)


def _tile(canvas: Canvas, x: float, y: float, side: float, kind: str) -> None:
    fill = {"hazard": colours.ALARM, "charger": colours.GOLD, "depot": colours.STONE}.get(kind, colours.WHITE)
    canvas.box(x - side / 2, y - side / 2, side, side, fill)
    if kind == "charger":
        bolt = ((0.1, -0.38), (-0.22, 0.06), (-0.02, 0.06), (-0.1, 0.38), (0.22, -0.06), (0.02, -0.06))
        canvas.polygon([(x + dx * side, y + dy * side) for dx, dy in bolt], colours.INK)
    elif kind == "hazard":
        canvas.text(x, y, "!", colours.BAD, side / 2, bold=True)
