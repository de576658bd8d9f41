"""The ways to disobey a recommendation, and what each gains.

A *row* is an agent `i`, the action `a` that it is told and the action `b` that it plays instead. The row has an
*entry* for each choice `c` of the others, with

    gain(s, entry) = Q_i(s, b, c) - Q_i(s, a, c),
    regret(s, row) = sum over the row's entries of policy(s, a, c) * gain(s, entry).

A policy is a correlated equilibrium when no regret is positive under its own Q.
"""

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats

ENTRY_LIMIT = 100_000_000


class Deviations:
    """The `K` rows and `E` entries of a game, which are the same in every state.

    Attributes:
        rows: `(K, 3)`: agent, action told, action played.
        row, agent: `(E,)`: whose each entry is. Entries are sorted by row.
        told, played: `(E,)`: the joint action recommended, and the one that results.
        possible: `(S, E)`: whether both exist in a state.
    """

    def __init__(self, game: MarkovGame) -> None:
        counts, joint = game.action_counts, game.joint_actions
        size = game.allowed.size * sum(count - 1 for count in counts)
        if size > ENTRY_LIMIT:
            raise ValueError(
                f"This game is too large to solve or certify: its {game.allowed.size:,} state-action pairs "
                f"have {size:,} deviations, and the limit is {ENTRY_LIMIT:,}."
            )
        self.joint_actions, self.action_counts = joint, counts
        rows, told, played = [], [], []
        for i, count in enumerate(counts):
            having = np.argsort(joint[:, i], kind="stable").reshape(count, -1)  # [a]: the joint actions with a in them
            a, b = np.nonzero(~np.eye(count, dtype=bool))
            rows.append(np.stack([np.full(len(a), i), a, b], axis=1))
            told.append(having[a].ravel())
            played.append(having[b].ravel())
        self.rows, self.told, self.played = np.concatenate(rows), np.concatenate(told), np.concatenate(played)
        lengths = len(joint) // np.array(counts)[self.rows[:, 0]]
        self.row = np.repeat(np.arange(len(self.rows)), lengths)
        self.agent = self.rows[self.row, 0]
        self.possible = game.allowed[:, self.told] & game.allowed[:, self.played]
        self._starts = np.cumsum(lengths) - lengths

    def gains(self, q: Floats) -> Floats:
        """`(S, E)` from `q` `(S, A, N)`; zero for an entry that is not possible."""
        return np.asarray((q[:, self.played, self.agent] - q[:, self.told, self.agent]) * self.possible)

    def by_row(self, entries: Floats) -> Floats:
        """`(S, K)`: the sum of each row's entries."""
        return np.add.reduceat(entries, self._starts, axis=1) if len(self.rows) else entries

    def regrets(self, policy: Floats, gains: Floats) -> Floats:
        """`(S, K)`."""
        return self.by_row(policy[:, self.told] * gains)
