"""Freeing the states in which a smooth method is stuck.

Such a *stubborn* state is at the edge of a one-round equilibrium that does not quite exist, where no small step helps.
It jumps to one that does. The method then goes on with the state pinned to that support, so that it cannot slide back.
"""

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.fixed_q.polytopes import Equilibria
from dbce_solver.problem.candidate import Candidate
from dbce_solver.runtime.lp import Solver
from dbce_solver.tolerances import LP_TOLERANCE, UNVISITED


def jumped(here: Candidate, states: Ints, solver: Solver, dearest: float) -> Floats:
    """The policy with these states at a one-round equilibrium that is near, and that does little harm to the cost.

    The joint action that harms it most costs as much as moving `dearest` of probability.
    """
    policy, live = here.policy.copy(), here.problem.dynamics.allowed[states]
    price = here.price(limit_weight=0.0)[None]
    costs = here.objective.quantities.gradient(here.occupancies, price, floor=LP_TOLERANCE)[states, :, 0]
    costs = costs - costs.min(axis=1, keepdims=True)
    costs *= dearest / np.maximum(costs.max(axis=1, keepdims=True), UNVISITED)
    policy[states] = Equilibria(here.estimate, solver, mixing=False).games.cheapest(
        states, live, costs, policy[states], 1.0
    )
    return policy
