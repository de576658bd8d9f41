"""Coarse correlated equilibria. An agent chooses whether to obey before it hears the advice.

So row `b` is to play `b` whatever it is told. It pays the slack only if it was told something else.
"""

from dataclasses import dataclass

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.correlated import ROWS_EACH, Correlated
from dbce_solver.problem.kind import Kind, Reply, Swaps


@dataclass(frozen=True)
class Coarse(Kind):
    @property
    def merges_copies(self) -> bool:
        """An agent who is told either of two copies cannot know which of them escapes the slack."""
        return not self.has_slack

    @property
    def in_turns(self) -> Kind:
        """A lone mover that cannot gain by its best action is told no other. A slack lets a rare bad one through."""
        return self if self.has_slack else Correlated()

    def n_rows(self, count: int) -> int:
        return count

    def swaps(self, count: int, rows: Ints) -> Swaps:
        row, told = np.nonzero(rows[:, None] != np.arange(count))
        return Swaps(row, told, rows[row])

    def reply(self, odds: Floats, q: Floats, exists: Bools, slack: Floats) -> Reply:
        """The whole regret stands at the advice that the agent is gladdest to leave."""
        regrets = np.where(exists, _regrets(odds, q, slack), -np.inf)
        states = np.flatnonzero(regrets.max(axis=1) > 0)
        played = regrets[states].argmax(axis=1)
        gains = (odds[states] * (q[states, played][:, None] - q[states])).sum(axis=2)
        reply = Reply.obeying(*exists.shape)
        reply.action[states] = played[:, None]
        reply.regret[states, gains.argmax(axis=1)] = regrets[states, played]
        return reply

    def worst_rows(self, odds: Floats, q: Floats, slack: float) -> tuple[Ints, Floats]:
        regrets = _regrets(odds[None], q[None], np.array([slack]))[0]
        worst = np.argsort(-regrets)[: ROWS_EACH * np.count_nonzero(odds.any(axis=1))]
        return worst, regrets[worst]


def _regrets(odds: Floats, q: Floats, slack: Floats) -> Floats:
    """`(S, actions)`: of each row. It is exactly 0 for an action that is the only one told."""
    chances, obeying = odds.sum(axis=2), (odds * q).sum(axis=2)
    odds_if_told_another = odds.sum(axis=1, keepdims=True) - odds
    disobeying = (odds_if_told_another * q).sum(axis=2)
    forgone = obeying.sum(axis=1, keepdims=True) - obeying
    return np.asarray(disobeying - forgone - slack[:, None] * (chances.sum(axis=1, keepdims=True) - chances))
