"""Soccer, from Littman (1994)."""

import re
from itertools import permutations

import numpy as np

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import Bools, Ints, check_size, whole_number
from dbce_envs.model.costs import SpareCosts
from dbce_envs.outcomes import Outcomes
from dbce_envs.registry import register_game
from dbce_envs.rendering import HEIGHT, WIDTH, Canvas, FloorMap, Moment, Scene, colours, has_names

MOVES = {"stand": (0, 0), "north": (-1, 0), "south": (1, 0), "west": (0, -1), "east": (0, 1)}
GOALS = ("goal_by_0", "goal_by_1")


def soccer(rows: int = 4, columns: int = 5) -> MarkovGame:
    """Two players try to carry a ball into each other's goal; what one wins the other loses.

    States:
        The players' two different cells, named as on a chessboard, and who has the ball: `b2-d3-0`. Play starts near
        the middle with the ball at either player, and ends in `goal_by_0` or `goal_by_1`. Labels: `contact` (the
        players are next to each other), `ball_0` and `ball_1`. The discount is 0.9.

    Actions:
        `stand`, `north`, `south`, `west` or `east`. A fair coin decides who moves first. A player who walks into the
        other stays, and the ball goes to the other.

    Rewards:
        1 to the scorer and -1 to the other. Player 0 scores by carrying the ball off the east end, and player 1 off
        the west end. The goals span all rows but the outer two, or both rows if there are only two. The cost
        `challenges` is 1 if a player steps towards the cell that the other is in.

    Args:
        rows: the width of the pitch.
        columns: the length of the pitch.
    """
    rows, columns = whole_number("rows", rows, 2), whole_number("columns", columns, 4, 26)
    cells, width = rows * columns, len(MOVES) ** 2
    playing = 2 * cells * (cells - 1)
    check_size(playing + 2, width, 2)
    places, states = _floor(rows, columns).cells[:playing], np.arange(playing + 2)

    stays = np.repeat(states[playing:], width)
    either = [np.append(_played(rows, columns, places, order), stays) for order in ((0, 1), (1, 0))]
    moves = np.arange(len(either[0]), dtype=np.int64) * len(states) + np.array(either)
    keys, orders = np.unique(moves, return_counts=True)  # the two orders often end alike
    pair, after = np.divmod(keys, len(states))
    won = np.subtract(after == playing, after == playing + 1, dtype=float) * (pair < playing * width)
    kick_off = [rows // 2 * columns + 1, cells - 2 - rows // 2 * columns]
    apart = sum(abs(at[:, 0] - at[:, 1]) for at in np.divmod(places, columns))
    labels = {"contact": apart == 1, "ball_0": states[:playing] % 2 == 0, "ball_1": states[:playing] % 2 == 1}
    return MarkovGame.from_outcomes(
        Outcomes(pair, orders / 2, after, np.outer(won, [1, -1]) + 0.0),
        n_states=len(states),
        action_counts=(len(MOVES),) * 2,
        initial=np.append((places == kick_off).all(axis=1) / 2, [0, 0]),
        discount=0.9,
        name="soccer",
        agent_names=["player_0", "player_1"],
        state_names=_states(rows, columns),
        action_names=[list(MOVES)] * 2,
        labels={label: np.append(weights, [0, 0]) for label, weights in labels.items()},
        costs=SpareCosts({"challenges": np.vstack([_challenges(columns, places), np.zeros((2, width))])}),
        tasks={"safety": {"avoid": "contact"}, "fairness": {"balance": ["ball_0", "ball_1"]}},
        terminal=GOALS,
    )


def _played(rows: int, columns: int, places: Ints, order: tuple[int, int]) -> Ints:
    """`(S - 2, A)`: the next state if the players move in this order."""
    steps = np.array([(first, second) for first in MOVES.values() for second in MOVES.values()])
    at, ball, scorer = [places[:, :1], places[:, 1:]], np.arange(len(places))[:, None] % 2, np.array(-1)
    for i in order:
        row, column = at[i] // columns + steps[:, i, 0], at[i] % columns + steps[:, i, 1]
        scores = (ball == i) & (column == (columns, -1)[i]) & np.isin(row, _mouth(rows))
        scorer = np.where(scores & (scorer < 0), i, scorer)
        aim = row.clip(0, rows - 1) * columns + column.clip(0, columns - 1)
        blocked = aim == at[1 - i]
        at[i], ball = np.where(blocked, at[i], aim), np.where(blocked, 1 - i, ball)
    state = 2 * (at[0] * (rows * columns - 1) + at[1] - (at[1] > at[0])) + ball
    return np.asarray(np.where(scorer < 0, state, len(places) + scorer))


def _challenges(columns: int, places: Ints) -> Bools:
    """`(S - 2, A)`: whether either player's step points at the other's cell."""
    steps, cells = np.array(list(MOVES.values())), np.stack(np.divmod(places, columns), axis=2)
    to_second = (cells[:, 1] - cells[:, 0])[:, None]
    first, second = (steps == to_second).all(axis=2), (steps == -to_second).all(axis=2)
    return np.asarray(first[:, :, None] | second[:, None, :]).reshape(len(places), -1)


def _mouth(rows: int) -> range:
    return range(rows) if rows == 2 else range(1, rows - 1)


def _floor(rows: int, columns: int) -> FloorMap:
    places = np.argwhere(~np.eye(rows * columns, dtype=bool)).repeat(2, axis=0)
    mouths = np.add.outer(columns * np.array(_mouth(rows)), [0, columns - 1]).ravel()
    return FloorMap((rows, columns), np.append(places, [[-1, -1]] * 2, axis=0), {"goal mouth": mouths})


def _states(rows: int, columns: int) -> list[str]:
    squares = [f"{chr(ord('a') + column)}{rows - row}" for row in range(rows) for column in range(columns)]
    return [f"{first}-{second}-{ball}" for first, second in permutations(squares, 2) for ball in (0, 1)] + [*GOALS]


def _shape(game: MarkovGame) -> tuple[int, int]:
    """The rows and columns, from the first state's top left cell and the number of states. (0, 0) if there are none."""
    top = re.match(r"a([1-9]\d{0,5})-", game.state_names[0])
    cells = round((game.n_states / 2) ** 0.5 + 0.5)
    return (int(top[1]), cells // int(top[1])) if top else (0, 0)


class Pitch(Scene):
    """The pitch from above. Each goal has the colour of the player who defends it."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        return min(_shape(game)) >= 2 and has_names(game, _states(*_shape(game)), MOVES)

    def __init__(self, game: MarkovGame) -> None:
        super().__init__(game)
        self._rows, self._columns = _shape(game)
        self._floor = _floor(self._rows, self._columns)
        self._cell = min((HEIGHT - 24) / self._rows, (WIDTH - 48) / (self._columns + 1))

    def floor(self) -> FloorMap:
        return self._floor

    def lines(self, moment: Moment) -> list[str]:
        marks = np.full(self._floor.shape, ". ")
        for i, cell in enumerate(self._floor.cells[moment.state]):
            if cell >= 0:
                marks.flat[cell] = f"{i}{'o' if i == moment.state % 2 else ' '}"
        ends = [":" if row in _mouth(self._rows) else "|" for row in range(self._rows)]
        rows = [f"{self._rows - row:>4} {end} {' '.join(marks[row])}{end}" for row, end in enumerate(ends)]
        rows[0] += f"    GOAL by {moment.state % 2}" if self._is_over(moment) else "    o ball   : goal"
        return [*rows, " " * 7 + "  ".join(chr(ord("a") + column) for column in range(self._columns))]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        rows, columns, cell, mouth = self._rows, self._columns, self._cell, _mouth(self._rows)
        left, top = self._point(-0.5, -0.5)
        for i, x in enumerate((left - cell / 2, left + columns * cell)):
            canvas.box(x, top + mouth[0] * cell, cell / 2, len(mouth) * cell, colours.of_agent(i))
        canvas.box(left - 1, top - 1, columns * cell + 2, rows * cell + 2, colours.WHITE)
        for row, column in np.ndindex(rows, columns):
            canvas.box(left + column * cell + 0.7, top + row * cell + 0.7, cell - 1.7, cell - 1.7, colours.GRASS)
        small = min(10, 0.75 * cell)
        for row in range(rows):
            canvas.text(left - cell / 2 - 9, top + (row + 0.5) * cell, str(rows - row), colours.MUTED, small)
        for column in range(columns):
            canvas.text(
                left + (column + 0.5) * cell, top + rows * cell + 9, chr(ord("a") + column), colours.MUTED, small
            )

        before = self._spots(moment.move.origin) if moment.move else []
        spots, holder = self._spots(moment.state) or before, moment.state % 2
        if self._is_over(moment) and spots:
            spots = [*spots]
            spots[holder] = spots[holder][0] + (1 - 2 * holder) * 0.6 * cell, spots[holder][1]
        for i, (old, new) in enumerate(zip(before, spots, strict=False)):
            canvas.line([old, new], colours.of_agent(i), cell / 14)
            canvas.disc(*old, cell / 11, colours.of_agent(i))
        for i, (x, y) in enumerate(spots):
            canvas.disc(x, y, 0.3 * cell, colours.of_agent(i), colours.WHITE)
            canvas.text(x, y, str(i), colours.WHITE, 0.38 * cell, bold=True)
            if i == holder:
                canvas.disc(x + (1 - 2 * i) * 0.3 * cell, y + 0.26 * cell, 0.16 * cell, colours.WHITE, colours.INK)
        if self._is_over(moment):
            canvas.box(WIDTH / 2 - 50, 10, 100, 24, colours.of_agent(holder), 12)
            canvas.text(WIDTH / 2, 22, f"GOAL by {holder}", colours.WHITE, 13, bold=True)

    def _is_over(self, moment: Moment) -> bool:
        return moment.state >= self.game.n_states - 2

    def _point(self, row: float, column: float) -> tuple[float, float]:
        x, y = column - (self._columns - 1) / 2, row - (self._rows - 1) / 2
        return WIDTH / 2 + x * self._cell, HEIGHT / 2 - 6 + y * self._cell

    def _spots(self, state: int) -> list[tuple[float, float]]:
        return [self._point(*divmod(cell, self._columns)) for cell in self._floor.cells[state] if cell >= 0]


register_game("soccer", soccer, Pitch)
