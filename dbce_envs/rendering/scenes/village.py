"""Hunters: a village on the left and a forest on the right."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dbce_envs.rendering import colours
from dbce_envs.rendering.scene import HEIGHT, WIDTH, Moment, Scene
from dbce_envs.rendering.scenes.crowd import places

if TYPE_CHECKING:
    from dbce_envs.rendering.canvas import Canvas


class Village(Scene):
    def lines(self, moment: Moment) -> list[str]:
        out = self.game.joint_actions[moment.state]  # a state is numbered like the joint action that leads to it
        home, away = (" ".join(str(i) if o == side else "." for i, o in enumerate(out)) for side in (0, 1))
        alarm = "  UNGUARDED" * self._unguarded(moment)
        return [f"  village  [ {home} ]{alarm}", f"  forest   ^ {away} ^"]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        unguarded = self._unguarded(moment)
        canvas.box(0, 0, WIDTH, HEIGHT, colours.GRASS)
        canvas.box(8, 8, 180, HEIGHT - 16, colours.ALARM if unguarded else colours.SAND, 10)
        for x, y in ((44.0, 52.0), (98, 44), (152, 52)):
            canvas.box(x - 15, y, 30, 22, colours.WHITE)
            canvas.box(x - 4, y + 8, 8, 14, colours.INK)
            canvas.polygon([(x - 22, y + 2), (x, y - 20), (x + 22, y + 2)], colours.WOOD)
        for x, y in ((222, 62), (254, 52), (288, 66), (322, 50), (356, 62)):
            canvas.box(x - 3, y, 6, 12, colours.WOOD)
            for drop, half in ((0, 17), (14, 13)):
                canvas.polygon([(x - half, y - drop), (x, y - drop - 26), (x + half, y - drop)], colours.LEAF)
        if unguarded:
            canvas.box(44, 160, 108, 19, colours.BAD, 9)
            canvas.text(98, 170, "UNGUARDED", colours.WHITE, bold=True)
        else:
            canvas.text(98, 170, "village", colours.MUTED)
        canvas.text(288, 170, "forest", colours.MUTED)

        spots, size = places(self.game.n_agents, 95, 120, 168)
        for i, ((x, y), out) in enumerate(zip(spots, self.game.joint_actions[moment.state], strict=True)):
            x += 190 * out
            canvas.figure(x, y, i, size)
            hand = x + 15 * size
            if out:
                canvas.line([(hand, y + 19 * size), (hand, y - 14 * size)], colours.WOOD, 2 * size)
                spearhead = ((-3.5, -13), (0, -24), (3.5, -13))
                canvas.polygon([(hand + dx * size, y + dy * size) for dx, dy in spearhead], colours.MUTED)
            else:
                shield = ((-7, 1), (5, 1), (5, 11), (-1, 18), (-7, 11))
                canvas.polygon([(hand + dx * size, y + dy * size) for dx, dy in shield], colours.STONE)

    def _unguarded(self, moment: Moment) -> bool:
        return bool(self.game.labels["unguarded"][moment.state])
