"""How play moves between states, and the linear systems of one policy.

With `P` the state-to-state matrix of a policy and `r` its expected reward in each state,

    values   solve  (I - discount P) V = r,
    density  solves (I - discount P)' rho = initial.

With a discount of 1, the terminal states lead nowhere. Each is then visited once, and both systems have a solution if
play ends. If it takes very long to end, or never does, they are solved by state reduction.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_envs.model.ending import endless_states
from dbce_solver.chains.state_reduction import EndingSystem, TooManyLinks
from dbce_solver.chains.systems import Solve, SparseSystem, dense_solver
from dbce_solver.tolerances import DUST, LONGEST_PLAY

DENSE_UP_TO = 150

MOST_LINKS = 100_000
"""Adding up `links` saves a sparse product's fixed cost. With more of them, it only takes memory."""


class Dynamics:
    """A game without its rewards.

    Attributes:
        is_large: whether evaluating random play, whose chain is the densest, may take a second or more.
        work: the cost of evaluating a policy; see `Clock`.
        derived: keeps the dynamics that have been made from these.
    """

    def __init__(self, transitions: sp.csr_array, discount: float, initial: Floats, allowed: Bools) -> None:
        self.transitions, self.discount, self.initial, self.allowed = transitions, discount, initial, allowed
        self.n_states: int = allowed.shape[0]
        self.n_actions: int = allowed.shape[1]
        self.derived: dict[Hashable, Any] = {}
        self.work: float = 2e-4 + 1e-6 * self.n_states + 3e-8 * transitions.nnz
        self.is_large = self.n_states > 10_000

    @classmethod
    def of(cls, game: MarkovGame) -> "Dynamics":
        return cls.like(game, game.transitions, game.initial)

    @classmethod
    def like(cls, game: MarkovGame, transitions: sp.csr_array, initial: Floats) -> "Dynamics":
        """Of the game with other transitions and another start, such as estimates of its own."""
        dynamics = cls(transitions, game.discount, initial, game.allowed)
        return dynamics.until(terminal_mask(game)) if game.discount == 1 else dynamics

    def until(self, is_stop: Bools) -> "Dynamics":
        """Undiscounted play that ends after a visit to one of these states."""
        if (key := is_stop.tobytes()) not in self.derived:
            transitions = sp.csr_array(sp.diags_array(np.repeat(1.0 * ~is_stop, self.n_actions)) @ self.transitions)
            transitions.eliminate_zeros()
            self.derived[key] = Dynamics(transitions, 1.0, self.initial, self.allowed)
        stopped: Dynamics = self.derived[key]
        return stopped

    @cached_property
    def is_endless(self) -> bool:
        """Whether there is no discount, and some policy never ends."""
        return self.discount == 1 and bool(endless_states(self.transitions, self.allowed, self.ending == 1).any())

    @cached_property
    def may_last_too_long(self) -> bool:
        """Whether there is no discount, and some policy lasts `LONGEST_PLAY`."""
        return self.discount == 1 and self.mass == LONGEST_PLAY

    @cached_property
    def solvable(self) -> "Dynamics":
        """These; or if play `may_last_too_long`, the same under a discount that is all but 1, to guide the search."""
        if not self.may_last_too_long:
            return self
        return Dynamics(self.transitions, 1 - 1 / LONGEST_PLAY, self.initial, self.allowed)

    @cached_property
    def ending(self) -> Floats:
        """`(S,)`: the chance that a step here is the last to count. Over any density these add up to 1."""
        leads_on = np.diff(self.transitions.indptr)[:: self.n_actions] > 0
        return np.asarray(1 - self.discount * leads_on)

    @cached_property
    def has_ends(self) -> bool:
        """Whether play lasts until it is ended. Then a constant added to all rewards favours long play."""
        return self.discount == 1 or (bool((self.ending == 1).any()) and self.discount > 0)

    @cached_property
    def mass(self) -> float:
        """The sum of a density. With no discount it is the longest that any policy plays, up to `LONGEST_PLAY`."""
        if self.discount < 1:
            return 1 / (1 - self.discount)
        if self.is_endless:
            return LONGEST_PLAY
        lengths = np.zeros(self.n_states)
        while True:
            choices = self.ahead(lengths).argmax(axis=1)
            longer = Chain(self, pure_policy(choices, self.n_actions)).lengths
            if longer is None:
                return LONGEST_PLAY
            if (longer <= (1 + 1 / LONGEST_PLAY) * lengths).all():
                return float(longer.max())
            lengths = longer

    @cached_property
    def links(self) -> tuple[Ints, Ints, Ints]:
        """The pair, state and next state of each stored transition probability."""
        pair = np.repeat(np.arange(self.allowed.size), np.diff(self.transitions.indptr))
        return pair, pair // self.n_actions, self.transitions.indices.astype(np.intp)

    @cached_property
    def reachable(self) -> Bools:
        """`(S,)`: the states that some play can reach from the start."""
        return self.initial > 0 if self.initial.all() else reached(self.moves(self.allowed), self.initial > 0)

    @cached_property
    def is_acyclic(self) -> bool:
        """Whether play can never go back to a state that it has left."""
        return bool(connected_components(self.moves(self.allowed), connection="strong")[0] == self.n_states)

    def uniform_policy(self) -> Floats:
        return distribution(self.allowed.astype(float))

    def any_policy(self) -> Floats:
        """One that is quick to evaluate."""
        return pure_policy(self.allowed.argmax(axis=1), self.n_actions) if self.is_large else self.uniform_policy()

    def moves(self, policy: Floats | Bools) -> sp.csr_array:
        """`(S, S)`: where each state leads."""
        index = self.transitions.indices.dtype  # with any other, the product would copy the transitions
        pairs = np.flatnonzero(policy > 0)
        starts = np.searchsorted(pairs, self.n_actions * np.arange(self.n_states + 1))
        odds = policy.ravel()[pairs].astype(float), pairs.astype(index), starts.astype(index)
        moves: sp.csr_array = sp.csr_array(odds, shape=(self.n_states, policy.size)) @ self.transitions
        moves.sort_indices()
        return moves

    def ahead(self, values: Floats) -> Floats:
        """`(S, A, ...)`: the discounted expectation of `values` `(S, ...)` at the next state."""
        expected: Floats = self.transitions @ (self.discount * values)
        return expected.reshape(*self.allowed.shape, *values.shape[1:])


class Chain:
    """The Markov chain of one policy."""

    def __init__(self, dynamics: Dynamics, policy: Floats) -> None:
        self.dynamics, self.policy = dynamics, policy

    @cached_property
    def matrix(self) -> sp.csr_array:
        """`(S, S)`: where each state leads."""
        return self.dynamics.moves(self.policy)

    @cached_property
    def visits(self) -> Floats:
        """`(S,)`: the discounted number of visits to each state."""
        visits = np.maximum(self.solve(self.dynamics.initial, True), 0)
        if ((visits > 0) & (visits < DUST)).any():  # rounding must not pass for a small chance
            visits *= reached(self.dynamics.moves(self.policy), self.dynamics.initial > 0)
        return visits

    @cached_property
    def density(self) -> Floats:
        """`(S,)`: the visits, unless the chain is that of another measure; see `measures`."""
        return self.visits

    @cached_property
    def exact_density(self) -> Floats:
        return self.density

    def values(self, rewards: Floats) -> Floats:
        """`(S, ...)`: the discounted sum of `rewards` `(S, A, ...)` from each state."""
        return self.solve(expectation(self.policy, rewards), False)

    def q(self, rewards: Floats) -> Floats:
        """`(S, A, ...)`: the same after each joint action."""
        q = self.dynamics.ahead(self.values(rewards))
        q += rewards
        return q

    @cached_property
    def lengths(self) -> Floats | None:
        """`(S,)`: the expected steps from each state; None if some reach `LONGEST_PLAY`."""
        try:
            lengths = self._solve(np.ones(self.dynamics.n_states), False)
        except RuntimeError:  # rounding has made the system singular, or all but
            return None
        return lengths if (np.abs(lengths) < LONGEST_PLAY).all() else None

    @property
    def lasts_too_long(self) -> bool:
        """Whether there is no discount, and play lasts `LONGEST_PLAY` from some state."""
        return self.dynamics.may_last_too_long and self.lengths is None

    @cached_property
    def is_rough(self) -> bool:
        """Whether its figures are only a guide, since play lasts too long even for state reduction."""
        if not self.lasts_too_long:
            return False
        if self._reduced is None:
            return True
        can_end = reached(sp.csr_array(self.matrix.T), self.dynamics.ending == 1)
        return bool((self._reduced.roots & can_end).any())

    @cached_property
    def solve(self) -> Solve:
        if not self.lasts_too_long:
            return self._solve
        if self._reduced is None:
            return Chain(self.dynamics.solvable, self.policy).solve
        return self._reduced.solve

    @cached_property
    def _reduced(self) -> EndingSystem | None:
        try:
            return EndingSystem(self.matrix, self.dynamics.ending)
        except TooManyLinks:
            return None

    @cached_property
    def _solve(self) -> Solve:
        d, n = self.dynamics, self.dynamics.n_states
        if n > DENSE_UP_TO:
            # Not `self.matrix`, which would be kept beside the system and double the chain's memory.
            return SparseSystem(sp.eye_array(n, format="csr") - d.discount * d.moves(self.policy)).solve
        if d.transitions.nnz > MOST_LINKS:
            return dense_solver(np.eye(n) - d.discount * self.matrix.toarray())
        pair, origin, target = d.links
        matrix = np.bincount(origin * n + target, self.policy.ravel()[pair] * d.transitions.data, n * n).reshape(n, n)
        return dense_solver(np.eye(n) - d.discount * matrix)


def may_last_too_long(game: MarkovGame) -> bool:
    """As for its `Dynamics`, which a game with a discount need not make."""
    return game.discount == 1 and Dynamics.of(game).may_last_too_long


def terminal_mask(game: MarkovGame) -> Bools:
    """`(S,)`."""
    return np.isin(np.arange(game.n_states), game.terminal)


def distinct_rows(*dynamics: Dynamics) -> tuple[Ints, Ints]:
    """The first of each set of pairs that lead on alike under all the `dynamics`, and `(S, A)`: each pair's set."""
    rng = np.random.default_rng(0)
    marks = np.sum([each.transitions @ rng.random(each.n_states) for each in dynamics], axis=0)
    _, first, set_of = np.unique(marks, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[set_of].reshape(dynamics[0].allowed.shape)


def reached(moves: sp.csr_array, starts: Bools) -> Bools:
    """`(S,)`: the states to which the stored entries of `moves` `(S, S)` lead from `starts`, those included."""
    found = np.zeros(len(starts) + 1, bool)
    first = np.flatnonzero(starts)
    found[breadth_first_order(with_source(moves, first, np.ones(len(first))), len(starts), True, False)] = True
    return found[:-1]


def with_source(graph: sp.csr_array, targets: Ints, lengths: Floats | Ints) -> sp.csr_array:
    """`graph` with one more node, last, that has edges of these `lengths` to the `targets`."""
    size, ends = graph.shape[0] + 1, np.append(graph.indptr, graph.nnz + len(targets)).astype(np.int32)
    edges = np.append(graph.data, lengths), np.append(graph.indices, targets).astype(np.int32), ends
    return sp.csr_array(edges, shape=(size, size))


def expectation(policy: Floats, table: Floats) -> Floats:
    """`(S, ...)`: the mean of `table` `(S, A, ...)` under the policy."""
    if table.ndim == 3:
        return np.asarray((policy[:, None] @ table)[:, 0])
    return np.asarray(np.einsum("sa,sa->s", policy, table))


def distribution(weights: Floats | Bools) -> Floats:
    """Each row made a distribution, with an LP's rounding errors below zero removed."""
    weights = np.maximum(weights, 0)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def without_traces(policy: Floats, least: float = DUST) -> Floats:
    """The policy without its chances below `least`. It is the same array if there are none."""
    is_trace = (policy > 0) & (policy < least)
    return distribution(policy * ~is_trace) if is_trace.any() else policy


def pure_policy(choices: Ints, n_actions: int) -> Floats:
    """The policy that plays one joint action in each state."""
    policy = np.zeros((len(choices), n_actions))
    policy[np.arange(len(choices)), choices] = 1.0
    return policy
