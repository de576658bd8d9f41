"""A game from an OpenSpiel game of perfect information.

A *position* is what OpenSpiel calls a state: it holds the whole history. Positions with the same key are one state
here, and the first found stands for them all. A step runs from one decision to the next, through any chance nodes.
"""

from dbce_envs.importers.open_spiel.importer import from_open_spiel

__all__ = ["from_open_spiel"]
