"""A game or an env, whichever the user has."""

import warnings
from typing import Any

from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator, make_game
from dbce_envs.importers.wrappers import doubtful_wrappers, warn_of_wrappers, wrappers

Source = MarkovGame | str | Simulator | ParallelEnv[Any, Any, Any] | AECEnv[Any, Any, Any]
"""A game, the name of a registered one, an env (wrapped or not) that plays one, or a `Simulator`."""

NO_TABLE = "This needs a game's table, and a Simulator has no table. solve(simulator).game is one learned from steps."


def resolved(source: Source) -> MarkovGame | Simulator | ParallelEnv[Any, Any, Any] | AECEnv[Any, Any, Any]:
    """The game of a name. Any other source is as it was."""
    return make_game(source) if isinstance(source, str) else source


def game_of(source: Source) -> MarkovGame:
    if isinstance(source := resolved(source), MarkovGame):
        return source
    if isinstance(base := getattr(source, "unwrapped", None), MarkovGameEnv):
        return base.model
    if isinstance(source, Simulator):
        raise TypeError(NO_TABLE)
    raise TypeError(
        f"Expected a MarkovGame or an env that plays one, such as dbce_envs.parallel_env('hunters'), not {source!r}. "
        "dbce_envs.Simulator takes any other env, and from_gymnasium one that has a table."
    )


def env_of(source: Source, **options: Any) -> ParallelEnv[str, Any, Any]:
    """The parallel form of an env, or for a game a new env with these options."""
    if isinstance(source := resolved(source), MarkovGame):
        return MarkovGameEnv(source, **options)
    if isinstance(source, Simulator):
        raise TypeError(NO_TABLE)
    return aec_to_parallel(source) if isinstance(source, AECEnv) else source


def is_bare(source: Source) -> bool:
    """Whether nothing wraps or overrides a game's env, but for the layers of its own turn-by-turn form."""
    if isinstance(source, MarkovGame | str | Simulator):
        return not isinstance(source, Simulator)
    layers = [type(layer).__name__ for layer in wrappers(source)]
    return layers in ([], ["OrderEnforcingWrapper", "_CheckedTurns"]) and not _is_overridden(source)


def may_differ(source: Source) -> bool:
    """Whether an env may play another game than its table."""
    return bool(doubtful_wrappers(source)) or _is_overridden(source)


def warn_of_unseen(source: Source, consequence: str, stacklevel: int) -> None:
    """Warn if an env may play another game than its table. `stacklevel` counts from the caller."""
    if doubtful_wrappers(source):
        warn_of_wrappers(source, consequence, stacklevel + 1)
    elif _is_overridden(source):
        warnings.warn(f"The env has code of its own, which acts as a wrapper. {consequence}", stacklevel=stacklevel + 1)


def _is_overridden(source: Source) -> bool:
    """Whether a subclass has replaced a method of the env, or someone has patched one in it or in a wrapper."""
    if not isinstance(base := getattr(source, "unwrapped", None), MarkovGameEnv):
        return False
    kinds = type(base).__mro__
    holders = [base, *wrappers(source), *kinds[: kinds.index(MarkovGameEnv)]]
    return any(name in vars(holder) for holder in holders for name in ("step", "reset", "_draw", "state_index"))
