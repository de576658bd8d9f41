"""Where a policy's play ends up, undiscounted.

The density can meet "10% of steps" by trapping a tenth of all runs, and then no single run shows 10%.
The recurrent classes tell the two apart. Every move counts, however rare, since endless play makes it in the end.
"""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Chain, reached
from dbce_solver.chains.state_reduction import UNDERFLOW, LongRun, Reduction, TooManyLinks
from dbce_solver.chains.systems import SparseSystem
from dbce_solver.runtime.lp import SolverError

MOST_MOVES = 1e7
"""A linear solve loses about as many digits as there are in the number of moves that play takes to leave its states."""

SWEEPS = 20
"""The moves over which play is followed to find a state that it often returns to."""

_TOO_SLOW = "Play takes so long to leave some states that rounding hides where it ends up."


class RecurrentClass(NamedTuple):
    """A set of states that play never leaves."""

    states: Ints
    shares: Floats  # of the steps spent in each of `states` by a run that ends up here
    probability: float  # that a run from the start ends up here


def recurrent_classes(chain: Chain) -> tuple[RecurrentClass, ...]:
    """The classes that play can reach, the most likely first."""
    classes, _ = classes_and_passing_visits(chain)
    return classes


def classes_and_passing_visits(chain: Chain) -> tuple[tuple[RecurrentClass, ...], Floats]:
    """The `recurrent_classes`, and `(S,)`: the expected visits to each state that is in none."""
    group, (shares, passing) = _long_run(chain)
    arrivals = np.bincount(group, shares)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    classes = tuple(
        RecurrentClass(members[k], shares[members[k]] / arrivals[k], float(arrivals[k] / arrivals.sum()))
        for k in np.argsort(-arrivals, kind="stable")
        if arrivals[k] > 0
    )
    return classes, passing


def long_run_shares(classes: tuple[RecurrentClass, ...], n_states: int) -> Floats:
    """`(S,)`: the share of steps in each state in the long run, averaged over runs."""
    shares = np.zeros(n_states)
    for states, within, probability in classes:
        shares[states] = probability * within
    return shares


def _long_run(chain: Chain) -> tuple[Ints, LongRun]:
    """With each state's strongly connected group."""
    moves, initial = chain.matrix.tocoo(), chain.dynamics.initial
    is_move = (moves.data > 0) & (moves.row != moves.col)
    origin, target = moves.row[is_move], moves.col[is_move]
    flow = sp.csr_array((moves.data[is_move], (origin, target)), shape=moves.shape)
    group = connected_components(flow, connection="strong")[1].astype(np.intp)
    is_recurrent = ~np.isin(group, group[origin[group[origin] != group[target]]])
    with suppress(SolverError):
        return group, _by_linear_systems(flow, initial, is_recurrent, group, MOST_MOVES)
    with suppress(TooManyLinks):
        return group, Reduction(flow).long_run(initial, is_recurrent)
    rough = _by_linear_systems(flow, initial, is_recurrent, group, math.inf)
    message = (
        "Undiscounted shares may be inaccurate. They depend on very rare moves, and the game is too large to "
        "follow those exactly."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    return group, rough


def _by_linear_systems(
    flow: sp.csr_array, initial: Floats, is_recurrent: Bools, group: Ints, most_moves: float
) -> LongRun:
    """Unlike state reduction, this suits a large chain whose states are widely linked."""
    passing = _visits(flow, ~is_recurrent & reached(flow, initial > 0), initial, most_moves)
    arrivals = np.bincount(group, (initial + passing @ flow) * is_recurrent)
    if not arrivals.any():
        raise SolverError(_TOO_SLOW)
    # Shares are in proportion to the visits between two visits to any one state of the class, its anchor.
    is_anchor = _busiest(flow, group)
    returning = (1.0 * (is_anchor & is_recurrent)) @ flow
    visits = is_anchor + _visits(flow, is_recurrent & ~is_anchor, returning, most_moves)
    return LongRun(visits * (arrivals / np.bincount(group, visits))[group], passing)


def _busiest(flow: sp.csr_array, group: Ints) -> Bools:
    """`(S,)`: in each group, the state that most play is in after a few moves from everywhere."""
    outflow = np.maximum(flow.sum(axis=1), UNDERFLOW)
    inflows, mass = sp.csr_array(flow.T), np.ones(len(group))
    for _ in range(SWEEPS):
        mass += inflows @ (mass / outflow)
    order = np.argsort(-mass, kind="stable")
    is_busiest = np.zeros(len(group), bool)
    is_busiest[order[np.unique(group[order], return_index=True)[1]]] = True
    return is_busiest


def _visits(flow: sp.csr_array, inside: Bools, entering: Floats, most_moves: float) -> Floats:
    """The expected visits to each state `inside` before play leaves them. `flow` has no diagonal.

    Raises `SolverError` if leaving can take more than `most_moves`.
    """
    visits, states = np.zeros(len(inside)), np.flatnonzero(inside)
    if not len(states):
        return visits
    outflow = flow.sum(axis=1)
    balance = sp.csr_array(sp.diags_array(outflow) - flow)[states][:, states]
    try:
        system = SparseSystem(balance)
        moves_to_leave = system.solve(outflow[states])
    except RuntimeError as error:  # rounding has made it singular, or all but
        raise SolverError(_TOO_SLOW) from error
    if not (np.abs(moves_to_leave) < most_moves).all():
        raise SolverError(_TOO_SLOW)
    visits[states] = np.maximum(system.solve(entering[states], True), 0)
    return visits
