"""A kind of equilibrium that the package does not have, to show that no solver knows its rows by heart."""

from dataclasses import dataclass

import numpy as np

from dbce_solver.problem.kind import Kind, Reply, Swaps


@dataclass(frozen=True)
class Coarse(Kind):
    """An agent chooses before it hears the advice. So row `b` is to play `b` whatever it is told."""

    def n_rows(self, count):
        return count

    def swaps(self, count, rows):
        row, told = np.nonzero(rows[:, None] != np.arange(count))
        return Swaps(row, told, rows[row])

    def reply(self, odds, q, exists, slack):
        regrets = np.where(exists, _regrets(odds, q, slack[:, None]), -np.inf)
        reply = Reply.obeying(*exists.shape)
        for state in np.flatnonzero(regrets.max(axis=1) > 0):
            reply.action[state] = regrets[state].argmax()
            reply.regret[state, 0] = regrets[state].max()
        return reply

    def worst_rows(self, odds, q, slack):
        return np.arange(len(q)), _regrets(odds[None], q[None], slack)[0]


def _regrets(odds, q, slack):
    always = np.einsum("sc,sbc->sb", odds.sum(axis=1), q)
    return always - (odds * q).sum(axis=(1, 2))[:, None] - slack * (1 - odds.sum(axis=2))


def rows_by_definition(game, q, kind):
    """`{(state, agent, ...): (A,)}`: each row's gains, joint action by joint action."""
    rows, slack = {}, np.broadcast_to(kind.slack, game.n_agents)
    for state, joint in np.argwhere(game.allowed):
        parts = game.joint_actions[joint]
        for agent, count in enumerate(game.action_counts):
            for played in set(range(count)) - {parts[agent]}:
                instead = np.ravel_multi_index([*parts[:agent], played, *parts[agent + 1 :]], game.action_counts)
                if game.allowed[state, instead]:
                    key = (state, agent, played) if isinstance(kind, Coarse) else (state, agent, parts[agent], played)
                    gain = q[state, instead, agent] - q[state, joint, agent] - slack[agent]
                    rows.setdefault(key, np.zeros(game.n_joint_actions))[joint] = gain
    return rows
