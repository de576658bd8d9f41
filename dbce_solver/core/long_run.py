"""Where a policy's play ends up, undiscounted.

The density can meet "10% of steps" by trapping a tenth of all runs, and then no single run shows 10%.
The recurrent classes tell the two apart.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.dynamics import Chain
from dbce_solver.core.systems import SparseSystem

NEGLIGIBLE = 1e-12
"""A transition less likely than this is rounding error, and does not count as a way out of a class."""

COARSER = (1e-9, 1e-6, 1e-3)
"""Several rare transitions in a row are a way out that rounding hides. Then ever likelier ones have to be left out."""


class RecurrentClass(NamedTuple):
    """A set of states that play never leaves."""

    states: Ints
    shares: Floats  # of the steps spent in each of `states` by a run that ends up here
    probability: float  # that a run from the start ends up here


class Structure(NamedTuple):
    flow: sp.csr_array  # the moves to other states
    group: Ints  # each state's strongly connected group
    recurrent: Bools  # whether play never leaves that group
    passing: Floats  # the expected visits to each of the other states


def recurrent_classes(chain: Chain) -> tuple[RecurrentClass, ...]:
    """The classes that play can reach, the most likely first."""
    flow, group, recurrent, passing = _structure(chain)
    count = group.max() + 1
    initial = chain.dynamics.initial
    arrivals = np.bincount(group, (initial + passing @ flow) * recurrent, count)
    # Shares are in proportion to the visits between two visits to any one state of the class.
    anchors = recurrent & np.isin(np.arange(len(group)), np.unique(group, return_index=True)[1])
    visits = anchors + _visits(flow, recurrent & ~anchors, (1.0 * anchors) @ flow)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return tuple(
        RecurrentClass(members[k], visits[members[k]] / visits[members[k]].sum(), float(arrivals[k] / arrivals.sum()))
        for k in np.argsort(-arrivals, kind="stable")
        if arrivals[k] > NEGLIGIBLE
    )


def long_run_shares(classes: tuple[RecurrentClass, ...], n_states: int) -> Floats:
    """`(S,)`: the share of steps in each state in the long run, averaged over runs."""
    shares = np.zeros(n_states)
    for states, within, probability in classes:
        shares[states] = probability * within
    return shares


def visits_before_the_long_run(chain: Chain) -> Floats:
    """`(S,)`: the expected visits to each state that is in no recurrent class."""
    return _structure(chain).passing


def _structure(chain: Chain) -> Structure:
    """With as many of the rare transitions as leave every run accounted for."""
    initial = chain.dynamics.initial
    for negligible in (NEGLIGIBLE, *COARSER):
        found = _structure_above(chain, negligible)
        flow, _, recurrent, passing = found
        if np.isfinite(passing).all() and abs((initial + passing @ flow) @ recurrent - 1) < 1e-2:
            break
    return found


def _structure_above(chain: Chain, negligible: float) -> Structure:
    moves = chain.matrix.tocoo()
    real = (moves.data > negligible) & (moves.row != moves.col)
    origin, target = moves.row[real], moves.col[real]
    flow = sp.csr_array((moves.data[real], (origin, target)), shape=moves.shape)
    _, group = connected_components(flow, connection="strong")
    recurrent = ~np.isin(group, group[origin[group[origin] != group[target]]])
    return Structure(flow, group.astype(np.intp), recurrent, _visits(flow, ~recurrent, chain.dynamics.initial))


def _visits(flow: sp.csr_array, inside: Bools, entering: Floats) -> Floats:
    """The expected visits to each state `inside` before play leaves them. `flow` has no diagonal."""
    visits, states = np.zeros(len(inside)), np.flatnonzero(inside)
    if len(states):
        balance = sp.csr_array(sp.diags_array(flow.sum(axis=1)) - flow)
        visits[states] = np.maximum(SparseSystem(balance[states][:, states]).solve(entering[states], True), 0)
    return visits
