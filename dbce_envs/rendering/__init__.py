"""Text and pictures of a game in play. Nothing graphical is imported until a picture is asked for."""

from dbce_envs.rendering.canvas import Canvas
from dbce_envs.rendering.scene import HEIGHT, WIDTH, FloorMap, Moment, Scene
from dbce_envs.rendering.scene import has_names as has_names

__all__ = ["HEIGHT", "WIDTH", "Canvas", "FloorMap", "Moment", "Scene"]
