"""The game that is played in some states, once the values of all others are known."""

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.model import Model


def subgame(model: Model, states: Ints, values: Floats) -> Model:
    """A move out of `states` pays the `values` `(S, N)` of where it leads, and ends the game in one more, last state.

    The `values` of `states` themselves must be 0. Play starts anywhere.
    """
    whole, deviations, end = model.dynamics, model.deviations, len(states)
    _, actions, agents = model.rewards.shape
    moves = whole.transitions[(states[:, None] * actions + np.arange(actions)).ravel()]
    paid = model.rewards[states] + whole.discount * (moves @ values).reshape(end, actions, agents)
    rewards = np.concatenate([paid, np.zeros((1, actions, agents))])

    places = np.full(whole.n_states, end)
    places[states] = np.arange(end)
    odds = np.append(moves.data, np.full(actions, 0.0 if whole.has_ends else 1.0))
    targets = np.append(places[moves.indices], np.full(actions, end))
    starts = np.append(moves.indptr, moves.nnz + 1 + np.arange(actions))
    transitions = sp.csr_array((odds, targets, starts), shape=((end + 1) * actions, end + 1))
    transitions.sum_duplicates()
    transitions.eliminate_zeros()

    allowed = np.vstack([whole.allowed[states], np.arange(actions) == 0])
    seats = np.vstack([deviations.seats[states], np.arange(agents)])
    dynamics = Dynamics(transitions, whole.discount, np.full(end + 1, 1 / (end + 1)), allowed)
    return Model(
        dynamics,
        rewards,
        Deviations(model.kind, deviations.counts, allowed, seats if deviations.is_reseated else None),
        model.units,
    )
