"""Markov games as data, and the environments that play them."""

from dbce_envs import registry
from dbce_envs.model import MarkovGame
from dbce_envs.outcomes import Outcomes
from dbce_envs.parallel import MarkovGameEnv
from dbce_envs.registry import GAMES, env, make_game, parallel_env

__all__ = [
    "GAMES",
    "MarkovGame",
    "MarkovGameEnv",
    "Outcomes",
    "env",
    "make_game",
    "parallel_env",
]

registry.register()
