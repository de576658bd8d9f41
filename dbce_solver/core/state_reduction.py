"""The long run of a Markov chain by state reduction, the method of Grassmann, Taksar and Heyman.

Watch the chain only while it is outside a state `k`. That is again a Markov chain, with

    flow(i, j) + flow(i, k) * flow(k, j) / outflow(k),      outflow(k) = the sum over j other than k of flow(k, j).

Taking out every state that has an outflow leaves one *root* in each recurrent class. Putting the states back, last
first, then gives each its visits from those of the states that lead to it.

Nothing is ever subtracted. So a way out keeps its digits however rare it is, where a linear solve loses them all.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.clock import time_left

UNDERFLOW = 1e-250
"""A smaller outflow counts as none. Dividing by it could overflow."""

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


class _Removal(NamedTuple):
    """Some states that were taken out together, with their visits in terms of those to the states that were left."""

    states: Ints
    left: Ints
    per_visit: Table  # (left, states)
    from_the_start: Floats  # (states,): the visits before play first gets to a state that was left


def by_state_reduction(flow: sp.csr_array, initial: Floats, is_recurrent: Bools) -> LongRun:
    """`flow` `(S, S)` has the moves to other states, and `is_recurrent` marks the classes that it never leaves."""
    rng = np.random.default_rng(0)
    states = np.arange(len(initial))
    table: Table = flow
    arrivals = initial
    durations = np.ones(len(states))  # the steps that a visit stands for, with those in the states taken out
    removals: list[_Removal] = []
    while (outflow := table.sum(axis=1)).max() > UNDERFLOW:
        time_left()
        is_taken = _next_to_go(table, outflow, rng)
        taken, left = np.flatnonzero(is_taken), np.flatnonzero(~is_taken)
        onwards, staying = table[taken][:, left], table[left]
        per_visit = staying[:, taken] * (1 / outflow[taken])
        from_the_start = arrivals[taken] / outflow[taken]
        removals.append(_Removal(states[taken], states[left], per_visit, from_the_start))

        states = states[left]
        arrivals = arrivals[left] + from_the_start @ onwards
        durations = durations[left] + per_visit @ durations[taken]
        table = _without_loops(staying[:, left] + per_visit @ onwards)

    shares, passing = np.zeros((2, len(initial)))
    shares[states] = arrivals / durations
    for removal in reversed(removals):
        shares[removal.states] = shares[removal.left] @ removal.per_visit
        visits = removal.from_the_start + passing[removal.left] @ removal.per_visit
        passing[removal.states] = visits * ~is_recurrent[removal.states]
    return LongRun(shares, passing)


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
