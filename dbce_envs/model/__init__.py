"""`MarkovGame`, and what it is made of."""

from dbce_envs.model import description as description  # gives a game its text and HTML forms
from dbce_envs.model.game import MarkovGame, State

__all__ = ["MarkovGame", "State"]
