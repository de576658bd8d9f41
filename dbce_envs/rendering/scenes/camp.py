"""Collect and Explore: a camp among berry bushes, and the mountains beyond."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dbce_envs.rendering import colours
from dbce_envs.rendering.scene import HEIGHT, WIDTH, Moment, Scene
from dbce_envs.rendering.scenes.crowd import places

if TYPE_CHECKING:
    from dbce_envs.rendering.canvas import Canvas

COLLECT = 0


class Camp(Scene):
    def lines(self, moment: Moment) -> list[str]:
        explorer = moment.state - 1
        home = " ".join("." if i == explorer else str(i) for i in range(self.game.n_agents))
        return [f"  home       [ {home} ]", f"  exploring  ^ {'.' if explorer < 0 else explorer} ^"]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        canvas.box(0, 0, WIDTH, HEIGHT, colours.SAND)
        canvas.box(8, 8, 244, HEIGHT - 16, colours.GRASS, 10)
        canvas.polygon([(96, 74), (130, 22), (164, 74)], colours.WOOD)
        canvas.polygon([(120, 74), (130, 48), (140, 74)], colours.INK)
        for x in (52.0, 208.0):
            for dx, dy in ((-13, 0), (13, 0), (0, -10), (0, 1)):
                canvas.disc(x + dx, 59 + dy, 14, colours.LEAF)
            for dx, dy in ((-15, 2), (-4, -12), (8, -6), (17, 5), (0, 6)):
                canvas.disc(x + dx, 59 + dy, 2.5, colours.BAD)
        for x, top in ((298, 34), (338, 18)):
            slope = 36 / (78 - top)
            canvas.polygon([(x - 36, 78), (x, top), (x + 36, 78)], colours.STONE)
            canvas.polygon([(x - 14 * slope, top + 14), (x, top), (x + 14 * slope, top + 14)], colours.WHITE)
        canvas.text(130, 170, "home", colours.MUTED)
        canvas.text(318, 170, "exploring", colours.MUTED)

        spots, size = places(self.game.n_agents, 127, 120, 232)
        for i, (x, y) in enumerate(spots):
            if i == moment.state - 1:
                canvas.figure(314, 120, i, 1.15)
                canvas.line([(332, 142), (332, 92)], colours.WOOD, 2)
                canvas.polygon([(333, 92), (353, 100), (333, 108)], colours.of_agent(i))
                continue
            canvas.figure(x, y, i, size)
            if moment.move and moment.move.actions[i] == COLLECT:
                for dx in (12, 17):
                    canvas.disc(x + dx * size, y + 9 * size, 3 * size, colours.BAD)
                canvas.box(x + 8 * size, y + 10 * size, 13 * size, 9 * size, colours.WOOD, 2 * size)
