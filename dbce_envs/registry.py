"""The built-in games by name, and their entries in PettingZoo's and Gymnasium's registries."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import gymnasium
import pettingzoo

from dbce_envs.games.chicken import chicken
from dbce_envs.games.collect_explore import collect_explore
from dbce_envs.games.fair_gamble import fair_gamble
from dbce_envs.games.hunters import hunters
from dbce_envs.games.nosde import nosde
from dbce_envs.games.warehouse import warehouse
from dbce_envs.model import MarkovGame, names
from dbce_envs.parallel import MarkovGameEnv
from dbce_envs.parallel.aec import to_aec

_BUILDERS: dict[str, Callable[..., MarkovGame]] = {
    "FairGamble": fair_gamble,
    "Hunters": hunters,
    "CollectExplore": collect_explore,
    "Warehouse": warehouse,
    "Chicken": chicken,
    "NoSDE": nosde,
}

GAMES: Mapping[str, Callable[..., MarkovGame]] = MappingProxyType({f.__name__: f for f in _BUILDERS.values()})
"""The function that builds each built-in game."""

TITLES: Mapping[str, str] = MappingProxyType({f.__name__: title for title, f in _BUILDERS.items()})
"""Each game's name in registry ids such as `dbce/Hunters-v0`."""

_ENV_OPTIONS = dict(list(inspect.signature(MarkovGameEnv).parameters.items())[1:])


def make_game(name: str, **options: Any) -> MarkovGame:
    """The model of a built-in game."""
    _check_options(name, options, ())
    return GAMES[name](**options)


def parallel_env(game: str | MarkovGame, **options: Any) -> MarkovGameEnv:
    """A parallel env of a model, or of a built-in game by name. Options are the game's and `MarkovGameEnv`'s."""
    if isinstance(game, MarkovGame):
        return MarkovGameEnv(game, **options)
    _check_options(game, options, _ENV_OPTIONS)
    for_env = {key: options.pop(key) for key in _ENV_OPTIONS if key in options}
    return MarkovGameEnv(GAMES[game](**options), **for_env)


def env(game: str | MarkovGame, **options: Any) -> pettingzoo.AECEnv[str, Any, Any]:
    """The AEC form of `parallel_env`."""
    return to_aec(parallel_env(game, **options))


def register() -> None:
    """Enter every game in Gymnasium's registry, and in PettingZoo's, which exists from PettingZoo 1.27."""
    # The ids without a title, `dbce/Joint-v0` and `dbce/Agent-v0`, take the game as an argument.
    for title, given in [*((title, {"game": name}) for name, title in TITLES.items()), ("", {})]:
        for view in ("Joint", "Agent"):
            gymnasium.register(
                f"dbce/{title}{view}-v0",
                entry_point=f"dbce_envs.gym:{view}Env",
                vector_entry_point=f"dbce_envs.gym:{view}VectorEnv",
                max_episode_steps=_ENV_OPTIONS["max_cycles"].default,
                kwargs=dict(given),
            )
    if hasattr(pettingzoo, "register"):
        for name, title in TITLES.items():
            pettingzoo.register("parallel", f"dbce/{title}-v0", partial(parallel_env, name))
            pettingzoo.register("aec", f"dbce/{title}-v0", partial(env, name))


def _check_options(name: str, options: Mapping[str, Any], others: Iterable[str]) -> None:
    if name not in GAMES:
        raise ValueError(names.unknown("game", name, GAMES))
    known = [*inspect.signature(GAMES[name]).parameters, *others]
    for option in options:
        if option not in known:
            raise ValueError(names.unknown(f"{name} option", option, known))
