"""`MarkovGame`, and what it is made of."""

from dbce_envs.model.game import MarkovGame, State

__all__ = ["MarkovGame", "State"]
