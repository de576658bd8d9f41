"""How much evidence stands behind a game that was estimated from rollouts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Ints

CAVEAT = "The game is an estimate from rollouts: the certificate holds for the estimate, not for the env itself."


class StateCoverage(NamedTuple):
    """In `state`, `steps` steps `tried` so many of the `joint_actions` that exist, the rarest `fewest` times."""

    state: str
    steps: int
    joint_actions: int
    tried: int
    fewest: int


class Coverage(NamedTuple):
    """A summary of `game.visits`. `states` has a row for each state where play goes on, the worst covered first."""

    steps: int
    pairs: int
    untried: int
    fewest: int
    states: tuple[StateCoverage, ...]

    def __str__(self) -> str:
        seen = f"{self.pairs:,} state-action pairs in the {len(self.states):,} states seen"
        if self.untried:
            return f"{self.steps:,} steps never tried {self.untried:,} of the {seen}; their outcomes are a guess."
        times = "once" if self.fewest == 1 else f"{self.fewest:,} times"
        return f"{self.steps:,} steps tried all {seen}, each at least {times}."


def coverage_of(tries: Ints, allowed: Bools, terminal: Sequence[int], state_names: Sequence[str]) -> Coverage:
    rows = []
    for state in np.setdiff1d(np.arange(len(tries)), terminal):
        visits = tries[state, allowed[state]]
        figures = (visits.sum(), len(visits), np.count_nonzero(visits), visits.min())
        rows.append(StateCoverage(state_names[state], *map(int, figures)))
    rows.sort(key=lambda row: (row.fewest, row.tried / row.joint_actions))
    pairs = sum(row.joint_actions for row in rows)
    untried = pairs - sum(row.tried for row in rows)
    return Coverage(sum(row.steps for row in rows), pairs, untried, rows[0].fewest, tuple(rows))
