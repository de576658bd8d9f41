"""Smooth shapes and fitted text, over Pillow."""

from collections.abc import Sequence
from math import atan2, cos, sin

import numpy as np
from numpy.typing import NDArray

from dbce_envs.rendering import colours

Pixels = NDArray[np.uint8]
Point = tuple[float, float]

FINE = 3
"""Drawing is done this many times larger and then averaged down, since Pillow's shapes have jagged edges."""


class Canvas:
    """A picture whose origin is at the top left. Colours are strings such as `"#0072b2"`."""

    def __init__(self, width: int, height: int, ground: str = colours.PAPER) -> None:
        from dbce_envs.rendering.pillow import Image, ImageDraw

        self._image = Image.new("RGB", (width * FINE, height * FINE), ground)
        self._pen = ImageDraw.Draw(self._image)

    def pixels(self) -> Pixels:
        """`(height, width, 3)`."""
        return np.array(self._image.reduce(FINE))

    def box(
        self, x: float, y: float, width: float, height: float, fill: str, radius: float = 0, edge: str | None = None
    ) -> None:
        """A rectangle whose top left corner is at `x, y`, with corners rounded by `radius`."""
        corners = _fine([(x, y), (x + width, y + height)])
        self._pen.rounded_rectangle(corners, round(radius * FINE), fill, edge, FINE)

    def disc(self, x: float, y: float, radius: float, fill: str, edge: str | None = None) -> None:
        """A filled circle around a point."""
        self._pen.ellipse(_fine([(x - radius, y - radius), (x + radius, y + radius)]), fill, edge, FINE)

    def polygon(self, points: Sequence[Point], fill: str) -> None:
        """A filled shape with these corners."""
        self._pen.polygon(_fine(points), fill)

    def line(self, points: Sequence[Point], colour: str, width: float = 1) -> None:
        """A line through these points."""
        self._pen.line(_fine(points), colour, max(1, round(width * FINE)), "curve")

    def arrow(self, points: Sequence[Point], colour: str, width: float = 2) -> None:
        """A line with a head at its last point."""
        (x0, y0), (x, y) = points[-2:]
        angle, size = atan2(y - y0, x - x0), 4 + 2 * width

        def behind(turn: float, length: float) -> Point:
            return x - length * cos(angle + turn), y - length * sin(angle + turn)

        self.line([*points[:-1], behind(0, 0.8 * size)], colour, width)
        self.polygon([(x, y), behind(0.5, size), behind(-0.5, size)], colour)

    def figure(self, x: float, y: float, agent: int, size: float = 1) -> None:
        """An agent with its number, centred on a point: 22 by 38 pixels at full `size`."""
        colour = colours.of_agent(agent)
        self.box(x - 11 * size, y - 4 * size, 22 * size, 23 * size, colour, 7 * size)
        self.disc(x, y - 12 * size, 7 * size, colour)
        self.text(x, y + 7.5 * size, str(agent), colours.WHITE, 12 * size, bold=True)

    def crowd(self, count: int, x: float, y: float, width: float) -> tuple[list[Point], float]:
        """A place for each figure, in one or two rows of this `width` around a point, and the figures' size."""
        rows = 1 if count <= 4 else 2
        columns = -(-count // rows)
        pitch = min(width / columns, 46)
        size = min(pitch / 36, 1.15 if rows == 1 else 0.85)
        cells = (divmod(i, columns) for i in range(count))
        return [(x + (c - (columns - 1) / 2) * pitch, y + (r - (rows - 1) / 2) * 46 * size) for r, c in cells], size

    def text(
        self,
        x: float,
        y: float,
        words: str,
        colour: str = colours.INK,
        size: float = 12,
        *,
        align: str = "m",
        room: float = 1000,
        bold: bool = False,
    ) -> float:
        """Write one line, with `x` at its left, middle or right (`"l"`, `"m"`, `"r"`), and return its width.

        Words too long for the `room` lose their middle, since names often differ only at the end.
        """
        from dbce_envs.rendering import pillow

        font, words = pillow.font(max(1, round(size * FINE)), bold), pillow.drawable(words)
        shown, keep = words, min(len(words), 100)
        while keep > 1 and (len(shown) > 100 or font.getlength(shown) > room * FINE):
            keep -= 1
            shown = words[: (keep + 1) // 2] + ".." + words[len(words) - keep // 2 :]
        self._pen.text((x * FINE, y * FINE), shown, colour, font, anchor=align + "m")
        return font.getlength(shown) / FINE


def _fine(points: Sequence[Point]) -> list[tuple[int, int]]:
    return [(round(x * FINE), round(y * FINE)) for x, y in points]
