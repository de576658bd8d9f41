"""Markov games as data, and the environments that play them."""

from dbce_envs import games as games  # registers them
from dbce_envs.importers.estimation import from_rollouts
from dbce_envs.importers.nfg import read_nfg
from dbce_envs.importers.open_spiel import from_open_spiel
from dbce_envs.importers.payoffs import from_payoffs
from dbce_envs.importers.rules import from_rule
from dbce_envs.importers.simulator import Simulator
from dbce_envs.importers.tables import read_table, write_table
from dbce_envs.importers.toy_text import from_gymnasium
from dbce_envs.model import MarkovGame
from dbce_envs.model.horizon import with_horizon
from dbce_envs.outcomes import Outcomes
from dbce_envs.parallel import MarkovGameEnv
from dbce_envs.registry import GAMES, env, make_game, parallel_env, register_game

__version__ = "0.2.0"

__all__ = [
    "GAMES",
    "MarkovGame",
    "MarkovGameEnv",
    "Outcomes",
    "Simulator",
    "env",
    "from_gymnasium",
    "from_open_spiel",
    "from_payoffs",
    "from_rollouts",
    "from_rule",
    "make_game",
    "parallel_env",
    "read_nfg",
    "read_table",
    "register_game",
    "with_horizon",
    "write_table",
]
