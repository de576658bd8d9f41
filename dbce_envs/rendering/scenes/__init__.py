"""A scene for each built-in game, and one for all others."""

from collections.abc import Iterator
from math import isqrt

import numpy as np

from dbce_envs.games.chicken import chicken
from dbce_envs.games.collect_explore import collect_explore
from dbce_envs.games.fair_gamble import fair_gamble
from dbce_envs.games.hunters import hunters
from dbce_envs.games.nosde import nosde
from dbce_envs.games.warehouse import warehouse
from dbce_envs.model import MarkovGame
from dbce_envs.rendering.scene import Scene
from dbce_envs.rendering.scenes.camp import Camp
from dbce_envs.rendering.scenes.casino import Casino
from dbce_envs.rendering.scenes.catch import Catch
from dbce_envs.rendering.scenes.diagram import Diagram
from dbce_envs.rendering.scenes.road import Road
from dbce_envs.rendering.scenes.shop_floor import ShopFloor
from dbce_envs.rendering.scenes.village import Village


def scene_for(game: MarkovGame) -> Scene:
    """A built-in game's scene if `game` has its name and its rules, with any discount or start; else a diagram."""
    for scene, original in _namesakes(game):
        if _same_rules(game, original):
            return scene(original)
    return Diagram(game)


def _namesakes(game: MarkovGame) -> Iterator[tuple[type[Scene], MarkovGame]]:
    """The built-in games that `game` could be. None is built that is larger than `game` or than a few states."""
    n, states, side = game.n_agents, game.n_states, isqrt(isqrt(game.n_states) + 1)
    binary = n >= 2 and set(game.action_counts) == {2}
    match game.name:
        case "hunters" if binary and states == 2**n:
            yield Village, hunters(n)
            yield Village, hunters(n, "released")
        case "collect_explore" if binary and states == n + 1:
            yield Camp, collect_explore(n)
        case "warehouse" if game.action_counts == (5, 5) and side >= 3 and states == side**4 - side**2:
            yield ShopFloor, warehouse(side)
        case "fair_gamble":
            yield Casino, fair_gamble()
        case "chicken":
            yield Road, chicken()
        case "nosde":
            yield Catch, nosde()


def _same_rules(game: MarkovGame, other: MarkovGame) -> bool:
    words = ("agent_names", "state_names", "action_names", "state_actions", "terminal")
    return (
        all(getattr(game, key) == getattr(other, key) for key in words)
        and np.allclose(game.rewards, other.rewards, rtol=0, atol=1e-9)
        and bool(abs(game.transitions - other.transitions).max() <= 1e-9)
        and (other.outcomes is None or _stakes(game) == _stakes(other))
    )


def _stakes(game: MarkovGame) -> set[tuple[float, ...]]:
    """Each pair with each of the random rewards that it can pay."""
    outcomes = game.outcomes
    return set() if outcomes is None else set(map(tuple, np.column_stack([outcomes.pair, outcomes.rewards]).tolist()))
