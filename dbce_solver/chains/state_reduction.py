"""Markov chains by state reduction, the method of Grassmann, Taksar and Heyman.

Watch the chain only while it is outside a state `k`. That is again a Markov chain, with

    flow(i, j) + flow(i, k) * flow(k, j) / outflow(k),      outflow(k) = the sum over j other than k of flow(k, j).

Taking out every state that has an outflow leaves one *root* in each recurrent class. Putting the states back, last
first, then gives each its visits from those of the states that lead to it, and its value from those that it leads to.

Nothing is ever subtracted. So a way out keeps its digits however rare it is, where a linear solve loses them all.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.runtime.clock import time_left

UNDERFLOW = 1e-250
"""A smaller outflow counts as none. Dividing by it could overflow."""

FOR_EVER = 1e200
"""Stands for the number of visits to a root, which is infinite. Unlike infinity, it gives 0 if the root pays 0."""

CROWDED = 0.1
"""With a larger share of its entries filled, the flow is kept as a dense table."""

MOST_ENTRIES = 4_000_000
"""Of the flow as it fills in. The reduction then takes up to about a minute."""

Table = Any
"""A sparse array or a dense one."""


class TooManyLinks(Exception):
    """The flow has filled in beyond `MOST_ENTRIES`."""


class LongRun(NamedTuple):
    shares: Floats  # (S,): of the steps in the long run, averaged over runs
    passing: Floats  # (S,): the expected visits to the states that are in no recurrent class, and 0 in the others


def is_infinite(figures: Floats | float) -> Bools:
    """Whether figures hold `FOR_EVER`, even times a small chance or reward."""
    return np.asarray(np.abs(figures) > FOR_EVER**0.75)


def unbounded(figures: Floats | float) -> Floats:
    """With infinity where the figures hold what stands for it."""
    return np.where(is_infinite(figures), np.copysign(np.inf, figures), figures)


class _Removal(NamedTuple):
    """Some states that were taken out together, and how they were linked with the states that were left."""

    states: Ints
    left: Ints
    outflow: Floats  # (states,)
    onwards: Table  # (states, left): their flow
    per_visit: Table  # (left, states): the visits to them that follow from one to a state that was left


class Reduction:
    """Of a `flow` `(S, S)`, which has the moves to other states.

    Attributes:
        roots: the states that are left at the end.
    """

    def __init__(self, flow: Table) -> None:
        rng = np.random.default_rng(0)
        states = np.arange(flow.shape[0])
        table: Table = flow
        self._removals: list[_Removal] = []
        while (outflow := table.sum(axis=1)).max() > UNDERFLOW:
            time_left()
            is_taken = _next_to_go(table, outflow, rng)
            taken, left = np.flatnonzero(is_taken), np.flatnonzero(~is_taken)
            onwards, staying = table[taken][:, left], table[left]
            per_visit = staying[:, taken] * (1 / outflow[taken])
            self._removals.append(_Removal(states[taken], states[left], outflow[taken], onwards, per_visit))
            states = states[left]
            table = _without_loops(staying[:, left] + per_visit @ onwards)
        self.roots: Ints = states

    def long_run(self, initial: Floats, is_recurrent: Bools) -> LongRun:
        """`is_recurrent` marks the classes that the flow never leaves."""
        arrivals = self._arrivals(initial)
        durations = self._gathered(np.ones(len(initial)))
        shares, passing = np.zeros((2, len(initial)))
        shares[self.roots] = arrivals[self.roots] / durations[self.roots]
        for states, left, outflow, _, per_visit in reversed(self._removals):
            shares[states] = shares[left] @ per_visit
            passing[states] = (arrivals[states] / outflow + passing[left] @ per_visit) * ~is_recurrent[states]
        return LongRun(shares, passing)

    def visits(self, initial: Floats) -> Floats:
        """`(S,)`: the expected visits to each state. See `FOR_EVER`."""
        visits = self._arrivals(initial)
        visits[self.roots] *= FOR_EVER
        for states, left, outflow, _, per_visit in reversed(self._removals):
            visits[states] = visits[states] / outflow + visits[left] @ per_visit
        return visits

    def values(self, rewards: Floats) -> Floats:
        """`(S,)`: the expected total of the `rewards` `(S,)` from each state. See `FOR_EVER`."""
        values = self._gathered(rewards)
        values[self.roots] *= FOR_EVER
        for states, left, outflow, onwards, _ in reversed(self._removals):
            values[states] = (values[states] + onwards @ values[left]) / outflow
        return values

    def _arrivals(self, initial: Floats) -> Floats:
        """For each state, the chance that it is the first that play gets to of those that were there when it went."""
        arrivals = np.array(initial, float)
        for states, left, outflow, onwards, _ in self._removals:
            arrivals[left] += (arrivals[states] / outflow) @ onwards
        return arrivals

    def _gathered(self, rewards: Floats) -> Floats:
        """For each state, what a visit pays, with the steps that follow it in the states that went before."""
        gathered = np.array(rewards, float)
        for states, left, _, _, per_visit in self._removals:
            gathered[left] += per_visit @ gathered[states]
        return gathered


class EndingSystem:
    """The linear systems of undiscounted `moves` `(S, S)`, in which each state has this chance of `ending` play.

    Attributes:
        roots: `(S,)`: the states at which play is taken to go on for ever.
    """

    def __init__(self, moves: sp.csr_array, ending: Floats) -> None:
        size = len(ending)
        rows = sp.hstack([moves, sp.csr_array(ending[:, None])])  # the end is one more state, last
        flow = sp.csr_array(sp.vstack([rows, sp.csr_array((1, size + 1))]))
        self._reduction = Reduction(_without_loops(flow))
        self.roots: Bools = np.isin(np.arange(size), self._reduction.roots)

    def solve(self, right: Floats, transposed: bool) -> Floats:
        method = self._reduction.visits if transposed else self._reduction.values
        columns = [method(np.append(column, 0.0))[:-1] for column in right.reshape(len(right), -1).T]
        return np.stack(columns, axis=1).reshape(right.shape)


def _next_to_go(table: Table, outflow: Floats, rng: np.random.Generator) -> Bools:
    """States with no move between them, which can therefore go together.

    Those that play leaves soonest go first. A root then has about the most visits of its class, so nothing overflows.
    """
    if isinstance(table, np.ndarray):
        return np.asarray(np.arange(len(outflow)) == outflow.argmax())
    origin, target = table.nonzero()
    links = np.bincount(np.append(origin, target), minlength=len(outflow))
    # Few links mean little fill. Chance breaks the ties, so that many states go at once.
    priority = (outflow > UNDERFLOW) * outflow / (1 + links) * rng.uniform(1, 2, len(outflow))
    is_taken = priority > 0
    is_taken[np.where(priority[origin] < priority[target], origin, target)] = False
    return np.asarray(is_taken)


def _without_loops(table: Table) -> Table:
    if isinstance(table, np.ndarray):
        np.fill_diagonal(table, 0.0)
        return table
    if table.nnz > MOST_ENTRIES:
        raise TooManyLinks
    moves = sp.csr_array(table - sp.diags_array(table.diagonal()))  # exact, so it loses nothing
    entries = moves.shape[0] ** 2
    if entries < MOST_ENTRIES and moves.nnz > CROWDED * entries:
        return moves.toarray()
    return moves
