"""Places for a team of any size."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dbce_envs.rendering.canvas import Point


def places(count: int, x: float, y: float, width: float) -> tuple[list[Point], float]:
    """A place for each figure, in one or two rows of this `width` around a point, and the figures' size."""
    rows = 1 if count <= 4 else 2
    columns = -(-count // rows)
    pitch = min(width / columns, 46)
    size = min(pitch / 36, 1.15 if rows == 1 else 0.85)
    cells = (divmod(i, columns) for i in range(count))
    return [(x + (c - (columns - 1) / 2) * pitch, y + (r - (rows - 1) / 2) * 46 * size) for r, c in cells], size
