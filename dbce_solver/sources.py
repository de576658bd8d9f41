"""A game or an env, whichever the user has."""

from typing import Any

from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel

from dbce_envs import MarkovGame, MarkovGameEnv, make_game

Source = MarkovGame | str | ParallelEnv[Any, Any, Any] | AECEnv[Any, Any, Any]
"""A game, the name of a registered one, or an env (wrapped or not) that plays one."""


def resolved(source: Source) -> MarkovGame | ParallelEnv[Any, Any, Any] | AECEnv[Any, Any, Any]:
    """The game of a name. Any other source is as it was."""
    return make_game(source) if isinstance(source, str) else source


def game_of(source: Source) -> MarkovGame:
    if isinstance(source := resolved(source), MarkovGame):
        return source
    if isinstance(base := getattr(source, "unwrapped", None), MarkovGameEnv):
        return base.model
    raise TypeError(
        f"Expected a MarkovGame or an env that plays one, such as dbce_envs.parallel_env('hunters'), not {source!r}. "
        "dbce_envs.from_rollouts and from_gymnasium make a game of another env."
    )


def env_of(source: Source, **options: Any) -> ParallelEnv[str, Any, Any]:
    """The parallel form of an env, or for a game a new env with these options."""
    if isinstance(source := resolved(source), MarkovGame):
        return MarkovGameEnv(source, **options)
    return aec_to_parallel(source) if isinstance(source, AECEnv) else source
