"""The rows of a kind of equilibrium in a game, and what each gains. Every solver takes its rows from here.

A row has an *entry* for each of its swaps of `a` for `b`, and each choice `c` of the others. For its agent `i`,

    gain(s, entry) = Q_i(s, b, c) - Q_i(s, a, c) - slack_i,
    regret(s, row) = sum over the row's entries of policy(s, a, c) * gain(s, entry).

A policy is an equilibrium if no regret is positive.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.kind import Kind, Reply
from dbce_solver.problem.product import Product
from dbce_solver.problem.seating import Seating


class Entries(NamedTuple):
    """The `E` entries of some rows of a state, sorted by row, and those of one swap together."""

    row: Ints
    seat: Ints
    told: Ints  # the joint action recommended
    played: Ints  # the one that results


def entries_of(kind: Kind, seat: int, joint_actions: Ints, rows: Ints) -> Entries:
    """Those of some `rows` of a seat, whose actions make these `joint_actions` `(own action, the others' choice)`."""
    count, choices = joint_actions.shape
    row, told, played = kind.swaps(count, rows)
    seats = np.full(len(row) * choices, seat)
    return Entries(np.repeat(row, choices), seats, joint_actions[told].ravel(), joint_actions[played].ravel())


class Deviations(Seating):
    """A seating, with the rows that a `kind` gives it.

    Attributes:
        choosing: the seats that have rows.
        n_rows: `K`, of a state.
        size: the most entries that a state has.
        slack: `(S, N)`, by seat.
    """

    def __init__(self, kind: Kind, counts: tuple[int, ...], allowed: Bools, seats: Ints | None = None) -> None:
        super().__init__(counts, allowed, seats)
        self.kind = kind
        self.choosing = [seat for seat, count in enumerate(counts) if count > 1 and kind.n_rows(count)]
        self.n_rows = sum(kind.n_rows(counts[seat]) for seat in self.choosing)
        self.size = allowed.shape[1] * sum(counts[seat] - 1 for seat in self.choosing)
        slack = np.broadcast_to(kind.slack, len(counts))
        self.slack: Floats = slack[self.seats] if slack.any() else np.broadcast_to(0.0, self.seats.shape)

    @cached_property
    def product(self) -> Product:
        """How its policies are made: by one draw of the joint action, or by a draw for each seat."""
        return Product(self.counts if self.kind.is_independent else (self.allowed.shape[1],))

    def of_kind(self, kind: Kind) -> "Deviations":
        return Deviations(kind, self.counts, self.allowed, self.seats if self.is_reseated else None)

    def of_states(self, states: Ints) -> "Deviations":
        return Deviations(self.kind, self.counts, self.allowed[states], self.seats[states])

    @cached_property
    def movers(self) -> Bools:
        """`(S, N)`: the seats that have a way to disobey."""
        movers = np.zeros(self.seats.shape, bool)
        for seat in self.choosing:
            movers[:, seat] = self.exists[seat].sum(axis=1) > 1
        return movers

    def reply(self, policy: Floats, q: Floats, seat: int) -> Reply:
        """From the seat's own `q` `(S, A)`."""
        if seat not in self.choosing:
            return Reply.obeying(len(policy), self.counts[seat])
        return self.kind.reply(self.matrix(policy, seat), self.matrix(q, seat), self.exists[seat], self.slack[:, seat])

    def regret_slopes(self, q: Floats, reply: Reply, seat: int) -> Floats:
        """`(S, A)`: the slopes by the policy of the reply's whole regret. They are the gains of its entries."""
        own, played = self.grid(q, seat), reply.action[:, None, :, None]
        disobeys = played != np.arange(self.counts[seat])[:, None]
        gains = np.take_along_axis(own, played, axis=2) - own - self.slack[:, seat, None, None, None]
        return np.asarray((gains * disobeys).reshape(q.shape))

    def forfeits(self, policy: Floats, reply: Reply, seat: int) -> Floats:
        """`(S,)`: the seat's slack, times the chance that this reply disobeys."""
        if not self.slack[:, seat].any():
            return self.slack[:, seat]
        told = self.grid(policy, seat).sum(axis=(1, 3))
        return np.asarray(self.slack[:, seat] * (told * (reply.action != np.arange(told.shape[1]))).sum(axis=1))

    def best_offers(self, q: Floats, seat: int) -> Floats:
        """The most that the seat's own `q` `(S, A, ...)` offers it against each choice of the others, less its slack.

        It broadcasts against `grid(q, seat)`. In every kind, a joint action is an equilibrium by itself if it pays each
        seat that much.
        """
        exists = self.exists[seat][:, None, :, None]
        offers = np.where(exists, self.grid(q, seat), -np.inf)
        is_long = offers.shape[2] >= len(offers)  # NumPy is slow to reduce a short axis
        best = offers.max(axis=2) if is_long else reduce(np.maximum, np.moveaxis(offers, 2, 0))
        return np.asarray(best[:, :, None] - self.slack[:, seat, None, None, None])

    @cached_property
    def entries(self) -> Entries:
        """Of all rows. Only a game with few actions can afford them."""
        parts, first = [Entries(*np.zeros((4, 0), np.intp))], 0
        for seat in self.choosing:
            rows = np.arange(self.kind.n_rows(self.counts[seat]))
            own = entries_of(self.kind, seat, self.joint_actions(seat), rows)
            parts.append(own._replace(row=first + own.row))
            first += len(rows)
        return Entries._make(map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def row_starts(self) -> Ints:
        """`(K,)`: each row's first entry."""
        return np.searchsorted(self.entries.row, np.arange(self.n_rows))

    @property
    def row_agents(self) -> Ints:
        """`(S, K)`: whose each row is."""
        return np.asarray(self.seats[:, self.entries.seat[self.row_starts]])

    @cached_property
    def possible(self) -> Bools:
        """`(S, E)`: whether both joint actions of an entry exist."""
        return self.allowed[:, self.entries.told] & self.allowed[:, self.entries.played]

    def gains(self, seated_q: Floats) -> Floats:
        """`(S, E)`; zero for an entry that is not `possible`."""
        _, seat, told, played = self.entries
        return np.asarray((seated_q[:, played, seat] - seated_q[:, told, seat] - self.slack[:, seat]) * self.possible)

    def by_row(self, entries: Floats) -> Floats:
        """`(S, K)`: the sum of each row's entries."""
        return np.add.reduceat(entries, self.row_starts, axis=1) if self.n_rows else entries
