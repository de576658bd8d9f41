"""Whole frames: a heading, the game's scene, and what each agent last did and earned."""

import sys
import time
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from dbce_envs.model import MarkovGame
from dbce_envs.model.names import printable
from dbce_envs.rendering import colours
from dbce_envs.rendering.canvas import Canvas, Pixels
from dbce_envs.rendering.diagram import Diagram
from dbce_envs.rendering.scene import HEIGHT, WIDTH, Moment, Scene

HEADING, CARD, COLUMNS, MOST_CARDS = 32, 40, 3, 18


SCENES: dict[str, type[Scene] | None] = {}
"""The scene of each registered game."""


def scene_for(game: MarkovGame) -> Scene:
    """The scene that is registered under the game's name, if it fits the game; else a diagram."""
    scene = SCENES.get(game.name)
    return scene(game) if scene and scene.fits(game) else Diagram(game)


class Renderer:
    """Renders the moments of one game. All its pictures have one size, in multiples of 16 as video codecs want."""

    def __init__(self, game: MarkovGame) -> None:
        self._game, self._due = game, 0.0

    @cached_property
    def _scene(self) -> Scene:
        return scene_for(self._game)

    def frames(self, mode: str | None, moments: Iterable[Moment], frames_per_second: float) -> tuple[Any, ...] | None:
        """What an env's `render` gives: a frame of each moment, unless the mode prints it instead."""
        if mode in ("ansi", "rgb_array"):
            return tuple(map(self.text if mode == "ansi" else self.picture, moments))
        if mode is None:
            warnings.warn("render() does nothing, since the env was made without a render_mode.", stacklevel=3)
        for moment in moments if mode else ():
            if sys.stdout.isatty():  # wait until the last frame has had its time
                time.sleep(min(max(self._due - time.monotonic(), 0), 1 / frames_per_second))
                self._due = time.monotonic() + 1 / frames_per_second
            encoding = sys.stdout.encoding or "utf-8"
            print(self.text(moment).encode(encoding, "backslashreplace").decode(encoding), flush=True)
        return None

    def text(self, moment: Moment) -> str:
        """Plain lines, without escape codes."""
        lines = [f"{self._game.name}, step {moment.step}: {self._game.state_names[moment.state]}"]
        lines += self._scene.lines(moment)
        if moment.move is not None:
            rows = [(printable(agent), printable(action), paid) for agent, action, paid in self._cards(moment)]
            first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
            lines += [f"{agent:<{first}}  {action:<{second}}  {paid}" for agent, action, paid in rows]
        return "".join(printable(line).rstrip() + "\n" for line in lines)

    def picture(self, moment: Moment) -> Pixels:
        """`(height, width, 3)` RGB."""
        heading, scene = Canvas(WIDTH, HEADING), Canvas(WIDTH, HEIGHT, colours.SAND)
        left = heading.text(10, 16, self._game.name, size=13, align="l", room=140, bold=True)
        right = heading.text(WIDTH - 10, 16, f"step {moment.step}", colours.MUTED, align="r")
        state = self._game.state_names[moment.state]
        heading.text(left + 20, 16, state, size=13, align="l", room=WIDTH - left - right - 40)
        self._scene.draw(scene, moment)
        return np.concatenate([heading.pixels(), scene.pixels(), self._panel(moment)])

    def _cards(self, moment: Moment) -> list[tuple[str, str, str]]:
        """Each agent's name, last action and reward."""
        if (move := moment.move) is None:
            return [(agent, "", "") for agent in self._game.agent_names]
        parts = zip(self._game.agent_names, self._game.actions_in(move.origin), move.actions, move.rewards, strict=True)
        return [(agent, str(menu[action]), f"{paid:+.4g}" if paid else "0") for agent, menu, action, paid in parts]

    def _panel(self, moment: Moment) -> Pixels:
        cards = self._cards(moment)
        if len(cards) > MOST_CARDS:
            cards[MOST_CARDS - 1 :] = [(f"and {len(cards) - MOST_CARDS + 1} more", "", "")]
        columns = 2 if len(cards) in (1, 2, 4) else COLUMNS
        rows, width = -(-len(cards) // columns), (WIDTH - 4) / columns
        canvas = Canvas(WIDTH, -(-(rows * CARD + 8) // 16) * 16)
        for i, (agent, action, paid) in enumerate(cards):
            x, y = 4 + i % columns * width, 6 + i // columns * CARD
            canvas.box(x, y, width - 4, CARD - 4, colours.WHITE, 5, colours.RULE)
            canvas.text(x + 7, y + 10, agent, colours.of_agent(i), 11, align="l", room=width - 18, bold=True)
            colour = {"+": colours.GOOD, "-": colours.BAD}.get(paid[:1], colours.MUTED)
            used = canvas.text(x + width - 11, y + 25, paid, colour, align="r")
            canvas.text(x + 7, y + 25, action, align="l", room=width - used - 24)
        return canvas.pixels()
