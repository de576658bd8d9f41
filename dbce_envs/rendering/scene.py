"""What a frame shows, and what every game's scene must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import Ints
from dbce_envs.rendering.canvas import Canvas

WIDTH, HEIGHT = 384, 192
"""The size of a scene, in pixels."""


class Move(NamedTuple):
    """One step: the state that it began in, and each agent's action and reward."""

    origin: int
    actions: tuple[int, ...]
    rewards: tuple[float, ...]

    @classmethod
    def of(cls, game: MarkovGame, pair: int, rewards: Iterable[float]) -> "Move":
        origin, action = divmod(int(pair), game.n_joint_actions)
        return cls(origin, tuple(game.joint_actions[action].tolist()), tuple(map(float, rewards)))


class Moment(NamedTuple):
    """The `state` after `step` steps, and the `move` that led to it. There is none at the start."""

    step: int
    state: int
    move: Move | None = None


class FloorMap(NamedTuple):
    """The grid that a game is played on. Cells are numbered row by row from the top left.

    Attributes:
        shape: the numbers of rows and columns.
        cells: `(S, N)`, where each agent stands in each state, or -1 for nowhere.
        marks: the cells of each kind, such as `"hazard"`.
    """

    shape: tuple[int, int]
    cells: Ints
    marks: Mapping[str, Ints]


class Scene(ABC):
    """The view of one game's states. The heading and the agents' actions and rewards are added around it."""

    def __init__(self, game: MarkovGame) -> None:
        self.game = game

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        """Whether the scene can show a game that has the registered name. One that it cannot gets a diagram."""
        return True

    @abstractmethod
    def lines(self, moment: Moment) -> list[str]:
        """The scene as text."""

    @abstractmethod
    def draw(self, canvas: Canvas, moment: Moment) -> None:
        """The scene as a picture of `WIDTH` by `HEIGHT` pixels, which is 384 by 192."""

    def floor(self) -> FloorMap | None:
        """The map that densities are drawn on, if the game has one."""
        return None


def has_names(game: MarkovGame, states: Iterable[str], actions: Iterable[str], agents: int = 2) -> bool:
    """Whether `game` has just these states, and so many agents who each have these actions, in this order."""
    return game.action_names == (tuple(actions),) * agents and game.state_names == tuple(states)
