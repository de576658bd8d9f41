"""A tiny game's figures in exact fractions, so that no rounding can hide a chance or a gain.

Where there is no discount, one of `1 - 1e-80` stands in. That changes no finite figure in its first 30 digits, and
makes an infinite one larger than `INFINITE`.
"""

import itertools
from fractions import Fraction

import numpy as np

UNDISCOUNTED = 1 - Fraction(1, 10**80)
INFINITE = 10**50
NOTHING = Fraction(1, 10**30)


def exact(table):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(table).astype(object))


class Rational:
    def __init__(self, game):
        self.game = game
        self.discount = Fraction(game.discount) if game.discount < 1 else UNDISCOUNTED
        self.rewards, self.initial = exact(game.rewards), exact(game.initial)
        table = game.transitions.toarray().reshape(*game.allowed.shape, -1)
        self.moves = [[_distribution(row) for row in rows] for rows in table]

    def pure_policies(self):
        """Each as a tuple of joint actions."""
        return list(itertools.product(*(np.flatnonzero(row).tolist() for row in self.game.allowed)))

    def rows(self, policy):
        """A pure policy or an `(S, A)` one, as a dict of exact chances for each state."""
        return (
            [{joint: Fraction(1)} for joint in policy] if isinstance(policy, tuple) else [*map(_distribution, policy)]
        )

    def totals(self, rows, paid, discount, stops=()):
        """`(S, ...)`: the discounted sums of what is `paid` in each state, by eliminating one state at a time."""
        flows, paid = [{} for _ in rows], list(paid)
        for state, row in enumerate(rows):
            for joint, odds in {} if state in stops else row.items():
                for target, chance in self.moves[state][joint].items():
                    flows[state][target] = flows[state].get(target, 0) + discount * odds * chance
        for state in reversed(range(len(rows))):
            leaving = 1 - flows[state].pop(state, 0)
            flows[state] = {target: chance / leaving for target, chance in flows[state].items()}
            paid[state] = paid[state] / leaving
            for earlier in range(state):
                if chance := flows[earlier].pop(state, 0):
                    paid[earlier] = paid[earlier] + chance * paid[state]
                    for target, onward in flows[state].items():
                        flows[earlier][target] = flows[earlier].get(target, 0) + chance * onward
        for state in range(len(rows)):
            paid[state] = paid[state] + sum(chance * paid[target] for target, chance in flows[state].items())
        return np.array(paid, object)

    def values(self, rows, rewards=None):
        """`(S, N)`."""
        rewards = self.rewards if rewards is None else rewards
        paid = [sum(odds * rewards[state, joint] for joint, odds in row.items()) for state, row in enumerate(rows)]
        return self.totals(rows, paid, self.discount)

    def share(self, rows, weights, of):
        weights, terminal = exact(weights), set(self.game.terminal)
        if of == "episodes":
            return self.initial @ self.totals(rows, weights, UNDISCOUNTED, terminal | set(np.flatnonzero(weights)))
        if of == "discounted" and self.game.discount < 1:
            return (1 - self.discount) * self.initial @ self.totals(rows, weights, self.discount)
        is_played = exact([state not in terminal for state in range(len(rows))])
        there, steps = self.initial @ self.totals(rows, np.stack([weights * is_played, is_played], 1), UNDISCOUNTED)
        return there / steps

    def mean(self, rows, table):
        """Of a `table` `(S, A)`, over the steps played."""
        return self.share(rows, by_state(rows, table), "steps")

    def chance_of(self, rows, events):
        """That a step ever has one of the `events` `(S, A)`."""
        spared = [{joint: odds for joint, odds in row.items() if not events[s, joint]} for s, row in enumerate(rows)]
        return self.initial @ self.totals(spared, by_state(rows, events), UNDISCOUNTED)

    def disobeyed(self, rows, agent):
        """The rows that result when the agent disobeys in its best way, by policy iteration."""
        joints, counts = self.game.joint_actions, self.game.action_counts

        def swapped(joint, action):
            return int(np.ravel_multi_index(np.where(np.arange(len(counts)) == agent, action, joints[joint]), counts))

        def answered(state, answers):
            row = {}
            for joint, odds in rows[state].items():
                played = swapped(joint, answers[joints[joint, agent]])
                row[played] = row.get(played, 0) + odds
            return row if all(self.game.allowed[state, joint] for joint in row) else None

        def worth(state, row, values):
            ahead = {joint: sum(p * values[t] for t, p in self.moves[state][joint].items()) for joint in row}
            return sum(p * (self.rewards[state, j, agent] + self.discount * ahead[j]) for j, p in row.items())

        every_answer = list(itertools.product(range(counts[agent]), repeat=counts[agent]))
        options = [[row for answers in every_answer if (row := answered(s, answers))] for s in range(len(rows))]
        played = rows
        while True:
            values = self.values(played)[:, agent]
            better = [max([played[s], *options[s]], key=lambda row: worth(s, row, values)) for s in range(len(rows))]
            if better == played:
                return played
            played = better

    def reachable(self):
        found, waiting = set(), np.flatnonzero(self.game.initial).tolist()
        while waiting:
            if (state := waiting.pop()) not in found:
                found.add(state)
                waiting += [target for row in self.moves[state] for target in row]
        return sorted(found)


def by_state(rows, table):
    return np.array(
        [sum(odds * Fraction(table[s, joint]) for joint, odds in row.items()) for s, row in enumerate(rows)]
    )


def _distribution(row):
    """The entries that are not 0, made to sum to 1 exactly."""
    chances = {int(place): Fraction(row[place]) for place in np.flatnonzero(row)}
    total = sum(chances.values())
    return {place: chance / total for place, chance in chances.items()}
