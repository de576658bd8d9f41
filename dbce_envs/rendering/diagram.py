"""Any game: the present state, the one before it, and those that can follow."""

import numpy as np

from dbce_envs.model import names
from dbce_envs.rendering import colours
from dbce_envs.rendering.canvas import Canvas
from dbce_envs.rendering.scene import WIDTH, Moment, Scene

MOST_NEXT, MOST_LABELS, MIDDLE = 5, 3, 98


class Diagram(Scene):
    def lines(self, moment: Moment) -> list[str]:
        over, origin = moment.state in self.game.terminal, moment.move and moment.move.origin
        rows = {
            "came from": "" if origin is None else self.game.state_names[origin],
            "labels": names.listing(self._labels(moment.state)),
            "can lead to": "nothing: the game is over" if over else names.listing(self._next(moment.state), MOST_NEXT),
        }
        return [f"  {key:<11}  {words}" for key, words in rows.items() if words]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        game, state = self.game, moment.state
        if moment.move:
            canvas.text(54, 14, "came from", colours.MUTED, 10.5)
            _node(canvas, 8, MIDDLE, game.state_names[moment.move.origin])
            canvas.arrow([(102, MIDDLE), (124, MIDDLE)], colours.INK)
        canvas.text(188, 14, "now", colours.MUTED, 10.5)
        canvas.box(126, MIDDLE - 20, 124, 40, colours.INK, 10)
        canvas.text(188, MIDDLE, game.state_names[state], colours.WHITE, room=114, bold=True)
        for row, label in enumerate(_first(self._labels(state), MOST_LABELS)):
            canvas.box(138, MIDDLE + 25 + 18 * row, 100, 16, colours.GOLD, 8)
            canvas.text(188, MIDDLE + 33 + 18 * row, label, size=10.5, room=90)

        if state in game.terminal:
            canvas.text(320, MIDDLE, "game over", colours.BAD, 13, bold=True)
        else:
            canvas.text(330, 14, "can lead to", colours.MUTED, 10.5)
            following = _first(self._next(state), MOST_NEXT)
            for row, name in enumerate(following):
                offset = row - (len(following) - 1) / 2
                canvas.arrow([(252, MIDDLE + 6 * offset), (282, MIDDLE + 28 * offset)], colours.STONE, 1)
                _node(canvas, 284, MIDDLE + 28 * offset, name)

        # Where the state lies among all states: a cell each if they are few, else a mark on a bar.
        pitch = (WIDTH - 16) / game.n_states
        cells = [(8 + s * pitch, pitch - 2) for s in range(game.n_states)] if pitch >= 6 else [(8, WIDTH - 16)]
        for x, width in cells:
            canvas.box(x, 182, width, 5, colours.WHITE)
        canvas.box(8 + state * pitch, 182, max(pitch - 2, 3), 5, colours.INK)

    def _labels(self, state: int) -> list[str]:
        weights = ((label, table[state]) for label, table in self.game.labels.items())
        return [label if weight == 1 else f"{label} x{weight:g}" for label, weight in weights if weight]

    def _next(self, state: int) -> list[str]:
        """The states that can follow, from the likeliest under random play."""
        pairs = state * self.game.n_joint_actions + np.flatnonzero(self.game.allowed[state])
        odds = self.game.transitions[pairs].sum(axis=0)
        return [self.game.state_names[s] for s in np.argsort(-odds, kind="stable")[: np.count_nonzero(odds)]]


def _first(items: list[str], most: int) -> list[str]:
    return items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1:,} more"]


def _node(canvas: Canvas, x: float, y: float, name: str) -> None:
    canvas.box(x, y - 12, 92, 24, colours.WHITE, 7, colours.RULE)
    canvas.text(x + 46, y, name, size=11, room=84)
