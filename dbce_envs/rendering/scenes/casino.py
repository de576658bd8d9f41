"""Fair Gamble: a lobby that leads to three tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dbce_envs.games.fair_gamble import STAKES
from dbce_envs.rendering import colours
from dbce_envs.rendering.scene import HEIGHT, WIDTH, Moment, Scene

if TYPE_CHECKING:
    from dbce_envs.rendering.canvas import Canvas

ROOMS = ((107, 8), (8, 108), (134, 108), (260, 108))
PICKS = ("", "first > second", "equal picks", "first < second")


class Casino(Scene):
    def lines(self, moment: Moment) -> list[str]:
        return [
            f"  {name:<6}  [ {'0 1' if room == moment.state else '. .'} ]" + f"  stake {STAKES[room]:g}" * (room > 0)
            for room, name in enumerate(self.game.state_names)
        ]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        canvas.box(0, 0, WIDTH, HEIGHT, colours.SAND)
        move = moment.move
        for room, (x, y) in enumerate(ROOMS):
            width, here = 116 if room else 170, room == moment.state
            middle = x + width / 2
            canvas.box(x, y, width, 76 if room else 64, colours.WHITE if here else colours.PAPER, 8, colours.RULE)
            if room:
                canvas.text(middle, y + 12, f"game {room}: stake {STAKES[room]:g}", colours.MUTED, 10.5)
                canvas.disc(middle, y + 48, 19, colours.LEAF, colours.WOOD)
                for coin in range(round(2 * STAKES[room])):
                    canvas.disc(middle + 12 * coin - 12 * STAKES[room] + 6, y + 48, 7, colours.GOLD, colours.WOOD)
                path, used = [(WIDTH / 2 + 60 * (room - 2), 74), (middle, y - 2)], move and room == moment.state
                if move and room == move.origin:
                    path, used = path[::-1], True
                canvas.arrow(path, colours.INK if used else colours.RULE)
                if here and move:
                    canvas.text(*{1: (54, 84), 2: (236, 94), 3: (332, 84)}[room], PICKS[room], colours.MUTED, 10.5)
            else:
                canvas.text(middle, y + 12, "lobby", colours.MUTED, 10.5)
            for i, side in enumerate((-1, 1) if here else ()):
                canvas.figure(middle + 37 * side, y + (47 if room else 37), i)
                if move and move.rewards[i] > 0:
                    canvas.disc(middle + 60 * side, y + 44, 8, colours.GOLD, colours.WOOD)
