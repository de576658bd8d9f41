"""Games by name, and their entries in PettingZoo's and Gymnasium's registries."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import gymnasium
import pettingzoo

from dbce_envs.model import MarkovGame, names
from dbce_envs.parallel import MarkovGameEnv
from dbce_envs.parallel.aec import to_aec
from dbce_envs.rendering import Scene
from dbce_envs.rendering.renderer import SCENES

_BUILDERS: dict[str, Callable[..., MarkovGame]] = {}
_ENV_OPTIONS = dict(list(inspect.signature(MarkovGameEnv).parameters.items())[1:])
_STEPS = _ENV_OPTIONS["max_cycles"].default

GAMES: Mapping[str, Callable[..., MarkovGame]] = MappingProxyType(_BUILDERS)
"""The function that builds each registered game."""


def register_game(
    name: str, build: Callable[..., MarkovGame], scene: type[Scene] | None = None, *, title: str | None = None
) -> None:
    """Make a game known by name, here and in Gymnasium's registry and PettingZoo's, which exists from 1.27.

    Args:
        name: such as `"fair_gamble"`. It replaces an earlier game of yours with that name, but no built-in one.
        build: returns the game. Its keyword arguments are the game's options.
        scene: draws the game, in place of a diagram.
        title: the name in ids such as `dbce/FairGamble-v0`, if it is not `name` in that style.
    """
    if not (isinstance(name, str) and name.isidentifier() and callable(build)):
        raise TypeError(f"A game needs a name like 'my_game' and a function that builds it, not {name!r}, {build!r}.")
    if scene is not None and not (inspect.isclass(scene) and issubclass(scene, Scene)):
        raise TypeError(f"scene must be a subclass of Scene, not {scene!r}.")
    title = name.title().replace("_", "") if title is None else title
    built_in = inspect.isfunction(GAMES.get(name)) and GAMES[name].__module__.startswith("dbce_envs.")
    if built_in or ((spec := gymnasium.registry.get(f"dbce/{title}Joint-v0")) and spec.kwargs.get("game") != name):
        raise ValueError(f"The name {name!r} or the title {title!r} is taken by another game.")
    _register_views(title, game=name)
    for form, make in (("parallel", parallel_env), ("aec", env)) if hasattr(pettingzoo, "register") else ():
        # Asked for max_cycles=-1, PettingZoo passes no limit at all, so the limit of 250 must be its own.
        pettingzoo.register(form, f"dbce/{title}-v0", partial(make, name, max_cycles=None), max_cycles=_STEPS)  # type: ignore[call-overload]
    _BUILDERS[name], SCENES[name] = build, scene


def make_game(name: str, **options: Any) -> MarkovGame:
    """Build a registered game, such as `"hunters"`, with its options."""
    return _built(name, options, ())


def parallel_env(game: str | MarkovGame, **options: Any) -> MarkovGameEnv:
    """A parallel env of a model, or of a registered game by name. Options are the game's and `MarkovGameEnv`'s."""
    if isinstance(game, MarkovGame):
        return MarkovGameEnv(game, **options)
    for_env = {key: options.pop(key) for key in _ENV_OPTIONS if key in options}
    return MarkovGameEnv(_built(game, options, _ENV_OPTIONS), **for_env)


def env(game: str | MarkovGame, **options: Any) -> pettingzoo.AECEnv[str, Any, Any]:
    """The AEC form of `parallel_env`."""
    return to_aec(parallel_env(game, **options))


def _built(name: str, options: Mapping[str, Any], others: Iterable[str]) -> MarkovGame:
    names.check_known("game", name, GAMES)
    known = inspect.signature(GAMES[name]).parameters
    for option in () if any(each.kind is each.VAR_KEYWORD for each in known.values()) else options:
        names.check_known(f"{name} option", option, [*known, *others])
    if not isinstance(game := GAMES[name](**options), MarkovGame):
        raise TypeError(f"The function registered as {name!r} must return a MarkovGame, not {game!r}.")
    return game if game.name == name else game.replace(name=name)


def _register_views(title: str, **given: str) -> None:
    for view in ("Joint", "Agent"):
        name, single, many = f"dbce/{title}{view}-v0", f"dbce_envs.gym:{view}Env", f"dbce_envs.gym:{view}VectorEnv"
        gymnasium.register(name, single, vector_entry_point=many, max_episode_steps=_STEPS, kwargs=given)


_register_views("")  # dbce/Joint-v0 and dbce/Agent-v0 take the game as an argument
