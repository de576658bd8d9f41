"""Correlated equilibria. An agent hears its advice before it chooses, so each swap is a row by itself.

A Nash equilibrium is one whose agents are independent.
"""

from dataclasses import dataclass

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.kind import Kind, Reply, Swaps
from dbce_solver.runtime.chunks import chunks

CROWDED = 100_000
"""With more pairs of an action told and one played, it pays to leave some out: in a table, and then in one state."""

PASSES = 4
"""The search for dominated actions makes so many comparisons for each action, which keeps its work linear."""

ROWS_EACH = 3
"""Of each action that is told, so many rows are worth adding to a linear program at a time."""


@dataclass(frozen=True)
class Correlated(Kind):
    """The rows are in order of the action told, and then of the other action played."""

    @property
    def hears_advice(self) -> bool:
        return True

    def n_rows(self, count: int) -> int:
        return count * (count - 1)

    def swaps(self, count: int, rows: Ints) -> Swaps:
        told, other = np.divmod(rows, max(count - 1, 1))
        return Swaps(np.arange(len(rows)), told, other + (other >= told))

    def reply(self, odds: Floats, q: Floats, exists: Bools, slack: Floats) -> Reply:
        best = _best_reply(odds, q, exists)
        regret = best.regret - slack[:, None] * odds.sum(axis=2) if slack.any() else best.regret
        return Reply(np.where(regret > 0, best.action, np.arange(exists.shape[1])), np.maximum(regret, 0))

    def worst_rows(self, odds: Floats, q: Floats, slack: float) -> tuple[Ints, Floats]:
        rows, regrets = [np.zeros(0, np.intp)], [np.zeros(0)]
        for told in chunks(np.flatnonzero(odds.any(axis=1)), len(q)):
            each = np.arange(len(told))
            gains = odds[told] @ q.T
            gains -= gains[each, told, None] + slack * odds[told].sum(axis=1, keepdims=True)
            gains[each, told] = -np.inf
            for _ in range(min(ROWS_EACH, len(q) - 1)):
                played = gains.argmax(axis=1)
                rows.append(told * (len(q) - 1) + played - (played > told))
                regrets.append(gains[each, played])
                gains[each, played] = -np.inf
        return np.concatenate(rows), np.concatenate(regrets)


def _best_reply(odds: Floats, q: Floats, exists: Bools) -> Reply:
    """With no slack. In a large table, only the actions that are ever told cost work."""
    count = exists.shape[1]
    if odds.shape[2] == 1:
        offers = np.where(exists, q[..., 0], -np.inf)
        regret = odds[..., 0] * (offers.max(axis=1, keepdims=True) - q[..., 0])
        return Reply(np.broadcast_to(offers.argmax(axis=1)[:, None], regret.shape), regret)
    if exists.size * count <= CROWDED:
        return _reply_when_told(np.broadcast_to(np.arange(count), exists.shape), odds, q, exists)
    reply = Reply.obeying(len(odds), count)
    used = np.asarray(odds.any(axis=2))
    widths = used.sum(axis=1)
    crowded = widths > max(1, CROWDED // count)
    for state in np.flatnonzero(crowded):
        reply.action[state], reply.regret[state] = _reply_among_many(odds[state], q[state], exists[state])
    for group in (np.flatnonzero(widths == 1), np.flatnonzero((widths > 1) & ~crowded)):
        width = int(widths[group].max(initial=1))
        for states in chunks(group, count * max(width, odds.shape[2])):
            rows, told = states[:, None], np.argsort(~used[states], axis=1, kind="stable")[:, :width]
            own = _reply_when_told(told, odds[rows, told], q[states], exists[states])
            reply.action[rows, told], reply.regret[rows, told] = own
    return reply


def _reply_when_told(told: Ints, odds: Floats, q: Floats, exists: Bools) -> Reply:
    """To some actions `told` `(S, n)`, whose rows of the odds are given."""
    worth = odds @ q.swapaxes(1, 2)  # (state, told, played)
    worth -= worth[np.arange(len(told))[:, None], np.arange(told.shape[1]), told][..., None]
    np.copyto(worth, -np.inf, where=~exists[:, None])
    return Reply(worth.argmax(axis=2), worth.max(axis=2))


def _reply_among_many(odds: Floats, q: Floats, exists: Bools) -> Reply:
    """One state's reply.

    The best action depends only on the *belief* about the others that a recommendation gives. So a run of
    recommendations with one belief shares the work, and random play is a single run.
    """
    told = np.flatnonzero(odds.any(axis=1))
    beliefs = odds[told] / odds[told].max(axis=1, keepdims=True)
    is_new = np.append(True, (beliefs[1:] != beliefs[:-1]).any(axis=1))
    beliefs = beliefs[is_new]

    offered = np.flatnonzero(exists)
    offered = offered[undominated(q[offered])]
    offers = q[offered].T
    best = [(beliefs[part] @ offers).argmax(axis=1) for part in chunks(np.arange(len(beliefs)), len(offered))]
    played = offered[np.concatenate(best)][np.cumsum(is_new) - 1]

    reply = Reply(np.arange(len(q)), np.zeros(len(q)))
    reply.action[told] = played
    reply.regret[told] = np.einsum("ac,ac->a", odds[told], q[played] - q[told])
    return reply


def undominated(q: Floats, margin: float = 0.0) -> Ints:
    """The rows of `q` `(own action, the others' choice)`, less some that another beats everywhere by over `margin`.

    The rows of highest total take turns to strike out others. Few are left if the others have few choices.
    """
    kept, totals, comparisons = np.arange(len(q)), q.sum(axis=1), 0
    while comparisons < PASSES * len(q) and np.isfinite(totals[kept]).any():
        leader = kept[totals[kept].argmax()]
        totals[leader] = -np.inf  # it has had its turn
        comparisons += len(kept)
        kept = kept[(q[kept] >= q[leader] - margin).any(axis=1)]
    return kept
