"""Games as CSV or xlsx tables, in the layout of sGameSolver: a row for each state and joint action."""

from dbce_envs.importers.tables.reader import read_table
from dbce_envs.importers.tables.writer import write_table

__all__ = ["read_table", "write_table"]
