"""NoSDE: two players, and the turn as a ball."""

from __future__ import annotations

from math import pi, sin
from typing import TYPE_CHECKING

from dbce_envs.rendering import colours
from dbce_envs.rendering.scene import HEIGHT, WIDTH, Moment, Scene

if TYPE_CHECKING:
    from dbce_envs.rendering.canvas import Canvas

BALL = (120, 264)


class Catch(Scene):
    def lines(self, moment: Moment) -> list[str]:
        flight = ("<------", "------>")[moment.state] if self._sent(moment) else " " * 7
        ends = ("(o)", "   ") if moment.state == 0 else ("   ", "(o)")
        return [f"  0 {ends[0]} {flight} {ends[1]} 1"]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        canvas.box(0, 0, WIDTH, HEIGHT, colours.SAND)
        canvas.box(0, 140, WIDTH, HEIGHT - 140, colours.GRASS)
        for i, x in enumerate((82, 302)):
            canvas.figure(x, 108, i, 2)
        here, there = BALL[moment.state], BALL[1 - moment.state]
        if self._sent(moment):
            way = (k / 20 for k in (*range(1, 18), 19))
            canvas.arrow([(there + (here - there) * f, 106 - 66 * sin(pi * f)) for f in way], colours.MUTED)
        canvas.disc(here, 114, 13, colours.GOLD, colours.WOOD)
        verb = "has" if moment.move is None else "is sent" if self._sent(moment) else "keeps"
        canvas.text(WIDTH / 2, 170, f"{self.game.agent_names[moment.state]} {verb} the turn", colours.MUTED)

    def _sent(self, moment: Moment) -> bool:
        return moment.move is not None and moment.move.origin != moment.state
