"""Results in the game's own words. Importing this gives them their text and HTML forms, which the command prints."""

from dbce_solver.presenting import frontiers, results

__all__ = ["frontiers", "results"]
