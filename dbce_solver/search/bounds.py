"""What no equilibrium can beat: bounds on the error and on the preference, from what is known of the equilibria."""

import math
from contextlib import suppress

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.chains.planning import optimum
from dbce_solver.fixed_q.master import Master
from dbce_solver.fixed_q.one_round import is_wide
from dbce_solver.fixed_q.polytopes import Equilibria, Simplices
from dbce_solver.fixed_q.solving import lower_bound, step_losses
from dbce_solver.problem.error import Error
from dbce_solver.problem.goal import Candidate
from dbce_solver.problem.incentives import Incentives, is_proved_best
from dbce_solver.problem.model import Model
from dbce_solver.runtime.lp import Solver, SolverError
from dbce_solver.search.exact import zero_sum
from dbce_solver.search.narrowing import can_be_narrowed, narrowed
from dbce_solver.tolerances import LONGEST_PLAY, TOLERANCE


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
        # Shapley's equation holds only to rounding, which very long play can turn into any gain.
        is_short = game.model.dynamics.mass < LONGEST_PLAY
        if is_short or Incentives(game.model, solved.minimax).breach(TOLERANCE) is None:
            return solved.bound
    return lower_bound(game.model.dynamics, error, solver) if game.rules_out else -math.inf


def least_loss(best: Candidate, model: Model, solver: Solver) -> float:
    """A loss that no equilibrium with an error up to the goal's `enough` can beat, from the equilibrium `best`.

    In general it is that of any policy of the model. It is exact where all equilibria have the same gains or values.
    """
    goal = best.goal
    if model.rewards.shape[2] == 2 and zero_sum.maximiser(model) is not None:
        return best.loss
    if goal.dynamics.may_last_too_long:
        losses = np.moveaxis(step_losses(goal, best.estimate), 2, 0)
        return max(_least_total(goal.dynamics, own) for own in losses)
    is_exact = model.has_fixed_gains and not is_wide(model.deviations)
    polytopes = Equilibria(best.estimate, solver) if is_exact else Simplices(goal.dynamics.allowed)
    error, cap = goal.error, max(goal.enough, best.error)
    if not (error.convex and error.is_discounted):  # a linear program cannot hold the cap, so the bound ignores it
        error, cap = Error.of([], goal.dynamics.n_states, goal.dynamics.mass), math.inf
    with suppress(SolverError):  # -inf is a bound too, and the reason says that there is no other
        master = Master(goal.dynamics, error, polytopes, best.policy, solver)
        return master.reduce_loss(step_losses(goal, best.estimate), cap)
    return -math.inf


def _least_total(dynamics: Dynamics, costs: Floats) -> float:
    """Of `costs` `(S, A)` under any policy, or -inf if play can last so long that rounding may hide a lower one."""
    chain, q, _ = optimum(dynamics, -costs, dynamics.allowed, unit=0.0)
    return -float(dynamics.initial @ q.max(axis=1)) if is_proved_best(dynamics, -costs, chain.policy) else -math.inf
