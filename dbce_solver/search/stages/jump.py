"""Freeing the states in which a smooth method is stuck.

Such a *stubborn* state is at the edge of a one-round equilibrium that does not quite exist, where no small step helps.
It jumps to one that does. The method then goes on with the state pinned to that support, so that it cannot slide back.
"""

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.fixed_q.one_round import OneRoundGames
from dbce_solver.problem.goal import Candidate
from dbce_solver.runtime.lp import Solver


def jumped(here: Candidate, states: Ints, solver: Solver, dearest: float) -> Floats:
    """The policy with these states at a one-round equilibrium that is near, and that does little harm to the goal.

    The joint action that harms it most costs as much as moving `dearest` of probability.
    """
    goal, policy, live = here.goal, here.policy.copy(), here.goal.dynamics.allowed[states]
    if goal.serves_preference:
        slopes, _ = goal.losses(here.estimate.units)
        costs = here.estimate.q[states] @ slopes[here.losses.argmax()]
    else:
        costs = here.densities.gradient(here.price[None], floor=1e-9)[states, :, 0]
    costs = costs - costs.min(axis=1, keepdims=True)
    costs *= dearest / np.maximum(costs.max(axis=1, keepdims=True), 1e-21)
    policy[states] = OneRoundGames(here.estimate, solver).cheapest(states, live, costs, policy[states], 1.0)
    return policy
