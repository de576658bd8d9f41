"""What no equilibrium can beat: bounds on the error and on the preference, from what is known of the equilibria."""

import math
from contextlib import suppress

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.dynamics import LONGEST_PLAY, Dynamics
from dbce_solver.core.goal import Candidate
from dbce_solver.core.incentives import TOLERANCE, Incentives
from dbce_solver.core.lp import Solver, SolverError
from dbce_solver.core.master import Master
from dbce_solver.core.model import Model
from dbce_solver.core.planning import optimum
from dbce_solver.core.polytopes import Equilibria, Simplices
from dbce_solver.core.stage import lower_bound, step_losses
from dbce_solver.core.stage_games import is_wide
from dbce_solver.core.terms import Error
from dbce_solver.search.exact import zero_sum
from dbce_solver.search.narrowing import lone_agent, narrowed


def equilibrium_bound(model: Model, error: Error, policy: Floats, solver: Solver) -> float:
    """An error that no exact equilibrium can beat, or -inf if none is known beyond that of any policy.

    If the `policy` is near an equilibrium, that only saves time.
    """
    if not can_be_narrowed(model):
        return -math.inf
    game = narrowed(model)
    error = error.within(game.inside)
    solved = zero_sum.solve(game.model, game.model.dynamics, error, game.part.lower(policy), solver)
    if solved is not None:
        return solved.bound
    return lower_bound(game.model.dynamics, error, solver) if game.rules_out else -math.inf


def can_be_narrowed(model: Model) -> bool:
    """Whether a proof may rest on what narrowing and minimax rule out. Over very long play they can miss a gain."""
    if model.dynamics.mass < LONGEST_PLAY:
        return True
    agent = lone_agent(model)
    return agent is not None and _best_total(model.dynamics, model.rewards[:, :, agent]) < math.inf


def least_loss(best: Candidate, model: Model, solver: Solver) -> float:
    """A loss that no equilibrium with an error up to the goal's `enough` can beat, from the equilibrium `best`.

    In general it is that of any policy of the model. It is exact where all equilibria have the same gains or values.
    """
    goal = best.goal
    if model.rewards.shape[2] == 2 and zero_sum.maximiser(model) is not None:
        return best.loss
    if goal.dynamics.may_last_too_long:
        losses = np.moveaxis(step_losses(goal, best.estimate), 2, 0)
        return max(-_best_total(goal.dynamics, -own) for own in losses)
    is_exact = model.has_fixed_gains and not is_wide(model.deviations)
    polytopes = Equilibria(best.estimate, solver) if is_exact else Simplices(goal.dynamics.allowed)
    error, cap = goal.error, max(goal.enough, best.error)
    if not (error.convex and error.is_discounted):  # a linear program cannot hold the cap, so the bound ignores it
        error, cap = Error.of([], goal.dynamics.n_states, goal.dynamics.mass), math.inf
    with suppress(SolverError):  # -inf is a bound too, and the reason says that there is no other
        master = Master(goal.dynamics, error, polytopes, best.policy, solver)
        return master.reduce_loss(step_losses(goal, best.estimate), cap)
    return -math.inf


def _best_total(dynamics: Dynamics, rewards: Floats) -> float:
    """Of `rewards` `(S, A)` under any policy, or infinity if play can last so long that rounding may hide a higher."""
    chain, q, _ = optimum(dynamics, rewards, dynamics.allowed, unit=0.0)
    planning = Model.from_tables(dynamics, rewards[:, :, None], (dynamics.n_actions,))
    if Incentives(planning, chain.policy, chain).breach(TOLERANCE) is not None:
        return math.inf
    return float(dynamics.initial @ q.max(axis=1))
