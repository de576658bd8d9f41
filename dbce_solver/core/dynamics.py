"""How play moves between states, and the linear systems of one policy.

With `P` the state-to-state matrix of a policy and `r` its expected reward in each state,

    values   solve  (I - discount P) V = r,
    density  solves (I - discount P)' rho = initial.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import bicgstab, splu

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats

DENSE_UP_TO = 200


class Dynamics:
    """A game without its rewards."""

    def __init__(self, transitions: sp.csr_array, discount: float, initial: Floats, allowed: Bools) -> None:
        self.transitions, self.discount, self.initial, self.allowed = transitions, discount, initial, allowed
        self.n_states, self.n_actions = allowed.shape
        self.mass = 1 / (1 - discount)
        self.work = 2e-4 + 4e-6 * self.n_states + 3e-8 * transitions.nnz  # of evaluating a policy; see `Clock`
        # The pair, state and next state of each stored transition probability.
        self.pair = np.repeat(np.arange(allowed.size), np.diff(transitions.indptr))
        self.origin, self.target = self.pair // self.n_actions, transitions.indices.astype(np.intp)

    @classmethod
    def of(cls, game: MarkovGame) -> "Dynamics":
        return cls(game.transitions, game.discount, game.initial, game.allowed)

    def uniform_policy(self) -> Floats:
        return distribution(self.allowed.astype(float))

    def ahead(self, values: Floats) -> Floats:
        """`(S, A, ...)`: the discounted expectation of `values` `(S, ...)` at the next state."""
        expected: Floats = self.discount * (self.transitions @ values)
        return expected.reshape(*self.allowed.shape, *values.shape[1:])


class Chain:
    """The Markov chain of one policy."""

    def __init__(self, dynamics: Dynamics, policy: Floats) -> None:
        self.dynamics, self.policy = dynamics, policy
        self._odds = policy.ravel()[dynamics.pair] * dynamics.transitions.data

    @cached_property
    def matrix(self) -> sp.csr_array:
        """`(S, S)`: where each state leads."""
        d, used = self.dynamics, self._odds > 0
        return sp.csr_array((self._odds[used], (d.origin[used], d.target[used])), shape=(d.n_states, d.n_states))

    @cached_property
    def density(self) -> Floats:
        """`(S,)`: the discounted number of visits to each state."""
        return np.maximum(self._solve(self.dynamics.initial, True), 0)

    def values(self, rewards: Floats) -> Floats:
        """`(S, ...)`: the discounted sum of `rewards` `(S, A, ...)` from each state."""
        return self._solve(expectation(self.policy, rewards), False)

    def q(self, rewards: Floats) -> Floats:
        """`(S, A, ...)`: the same after each joint action."""
        return rewards + self.dynamics.ahead(self.values(rewards))

    @cached_property
    def _solve(self) -> Callable[[Floats, bool], Floats]:
        d, n = self.dynamics, self.dynamics.n_states
        if n > DENSE_UP_TO:
            return SparseSystem(sp.eye_array(n, format="csr") - d.discount * self.matrix).solve
        matrix = np.bincount(d.origin * n + d.target, self._odds, n * n).reshape(n, n)
        factors = lu_factor(np.eye(n) - d.discount * matrix, check_finite=False)
        return lambda right, transposed: lu_solve(factors, right, trans=1 if transposed else 0, check_finite=False)


class SparseSystem:
    """A large sparse linear system.

    The LU factors of a chain that mixes well fill in towards `S x S`, but a Krylov method then needs few steps.
    So that is tried first, and the factors are kept for the nearly deterministic chains on which it stalls.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self._factors: Any = None

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        n = len(right)
        if self._factors is None and n > 400 and self._matrix.nnz > 3 * n:
            matrix = self._matrix.T if transposed else self._matrix
            with suppress(np.linalg.LinAlgError):
                return np.stack([_krylov(matrix, b) for b in right.reshape(n, -1).T], axis=1).reshape(right.shape)
        if self._factors is None:
            self._factors = splu(sp.csc_array(self._matrix))
        return np.asarray(self._factors.solve(right, "T" if transposed else "N"))


def _krylov(matrix: Any, right: Floats) -> Floats:
    """BiCGSTAB, refined to full precision. It starts at random because it breaks down on sparse or even residuals."""
    found, start = np.zeros(len(right)), np.random.default_rng(0).random(len(right))
    for _ in range(4):
        residual = right - matrix @ found
        size = np.abs(residual).max()
        if size <= 4e-15 * np.abs(found).max():
            return found
        with np.errstate(all="ignore"):
            step, stalled = bicgstab(matrix, residual / size, x0=start, rtol=1e-9, maxiter=200)
        if stalled:
            break
        found = found + size * step
    raise np.linalg.LinAlgError


def expectation(policy: Floats, table: Floats) -> Floats:
    """`(S, ...)`: the mean of `table` `(S, A, ...)` under the policy."""
    return np.asarray(np.einsum("sa,sa...->s...", policy, table))


def distribution(weights: Floats) -> Floats:
    """Each row made a distribution, with an LP's rounding errors below zero removed."""
    weights = np.maximum(weights, 0)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
