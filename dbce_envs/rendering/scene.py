"""What a frame shows, and what every game's scene must provide."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from dbce_envs.model import MarkovGame
from dbce_envs.rendering.canvas import Canvas

WIDTH, HEIGHT = 384, 192
"""The size of a scene, in pixels."""


class Move(NamedTuple):
    """One step: the state that it began in, and each agent's action and reward."""

    origin: int
    actions: tuple[int, ...]
    rewards: tuple[float, ...]


class Moment(NamedTuple):
    """The `state` after `step` steps, and the `move` that led to it. There is none at the start."""

    step: int
    state: int
    move: Move | None = None


class Scene(ABC):
    """The view of one game's states. The heading and the agents' actions and rewards are added around it."""

    def __init__(self, game: MarkovGame) -> None:
        self.game = game

    @abstractmethod
    def lines(self, moment: Moment) -> list[str]:
        """The scene as text."""

    @abstractmethod
    def draw(self, canvas: Canvas, moment: Moment) -> None:
        """The scene as a picture of `WIDTH` by `HEIGHT`."""
