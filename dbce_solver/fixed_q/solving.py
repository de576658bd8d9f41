"""The fixed-Q problem: the best policy when each state's mixture must lie in a fixed polytope.

This is the paper's Problem 1. While all its parts count play in one chain it is a linear program, which the `Master`
solves exactly. Otherwise the `Linearised` method finds a local optimum, and each measure by itself gives a bound.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics, pure_policy
from dbce_solver.fixed_q.linearised import Linearised
from dbce_solver.fixed_q.master import BOUND_WORK, STAGE_WORK, Master
from dbce_solver.fixed_q.polytopes import Equilibria, Simplices
from dbce_solver.problem.error import Error
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.goal import Candidate, Goal
from dbce_solver.runtime.clock import OutOfTime
from dbce_solver.runtime.lp import Solver, surviving


class Aims(NamedTuple):
    """First an error down to `enough`, and then the least loss at that error."""

    error: Error
    enough: float
    losses: Floats | None  # (S, A, L): the loss is the largest of their discounted sums


class Least(NamedTuple):
    policy: Floats
    bound: float


def solve_fixed_q(goal: Goal, estimate: Estimate, solver: Solver) -> Floats:
    """The policy that best serves the goal among the equilibria of the one-round games of `estimate`."""
    polytopes = Equilibria(estimate, solver)
    start = estimate.policy if estimate.is_equilibrium(goal.tolerance) else polytopes.nearest()
    return best_within(goal, estimate, polytopes, start, solver)


def best_within(goal: Goal, estimate: Estimate, polytopes: Simplices, start: Floats, solver: Solver) -> Floats:
    """The policy within the polytopes that best serves the goal, from `start`. Any `estimate` of the game will do."""
    aims = Aims(goal.error, goal.enough, None if goal.prefer is None else step_losses(goal, estimate))
    return best_policy(goal.dynamics, aims, polytopes, start, solver, STAGE_WORK)


def best_policy(
    dynamics: Dynamics, aims: Aims, polytopes: Simplices, start: Floats, solver: Solver, work: float
) -> Floats:
    """`work` is what closing in on a curved error may take."""
    error, enough, losses = aims
    if error.is_discounted:
        master = Master(dynamics, error, polytopes, start, solver)
        master.reduce_error(enough, work)
        if losses is not None:
            master.reduce_loss(losses, max(enough, error(master.best.density)))
        return master.best.policy

    policy = _lowest(dynamics, error, polytopes, start, enough, solver)
    if losses is None:
        return policy
    local = Linearised(dynamics, error, polytopes, policy, solver)
    local.reduce_loss(losses, max(enough, local.best.error))
    return local.best.policy


def lower_bound(dynamics: Dynamics, error: Error, solver: Solver) -> float:
    """An error that no policy at all can beat: the fixed-Q problem without its regret rows."""
    if not error.convex:
        return error.least
    if error.exact and not error.pieces(error.reference).slopes.any():
        return error(error.reference)
    first = pure_policy(dynamics.allowed.argmax(axis=1), dynamics.n_actions)
    start = first if error.exact else dynamics.uniform_policy()  # a curve may be steep at the edges
    return _bound(dynamics, error, Simplices(dynamics.allowed), start, solver)


def least_error(dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> Least:
    """The policy of least error found within the polytopes, from `start`, and an error that none within can beat."""
    if _is_linear(dynamics, error):
        return _least_in_one_chain(dynamics, error, polytopes, start, solver)
    bound = _bound(dynamics, error, polytopes, start, solver)
    return Least(_lowest(dynamics, error, polytopes, start, bound, solver), bound)


def step_losses(goal: Goal, estimate: Estimate) -> Floats:
    """`(S, A, L)`: costs whose sums over an occupancy are the pieces of the preference's loss.

    A policy's value is that of the estimate's policy plus the advantages that it collects, so no reward is needed.
    That holds only of a policy that ends, and soon enough for its chain to be solved as it is.
    """
    slopes, _ = goal.losses(estimate.units)
    if goal.dynamics.may_last_too_long and estimate.model is not None:
        return np.asarray(estimate.model.rewards @ slopes.T)
    own = Candidate(goal, estimate).losses * goal.dynamics.ending[:, None, None]
    return np.asarray(estimate.advantages @ slopes.T + own)


def _is_linear(dynamics: Dynamics, error: Error) -> bool:
    """Whether a mixture of occupancies has the error that the master LP gives it."""
    return len(error.measures) == 1 and error.measures[0].is_smooth(dynamics)


def _lowest(
    dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, enough: float, solver: Solver
) -> Floats:
    """If a descent from `start` falls short, others begin at what is best for each measure by itself."""

    def best_for(part: Error, enough: float) -> Floats:
        master = Master(dynamics, part, polytopes, start, solver)
        master.reduce_error(enough, STAGE_WORK)
        return master.best.policy

    if _is_linear(dynamics, error):
        return best_for(error, enough)
    best = Linearised(dynamics, error, polytopes, start, solver)
    best.reduce_error(enough)
    for part in error.by_measure():
        if best.best.error <= enough + best.best.scale.precision:
            break
        other = Linearised(dynamics, error, polytopes, best_for(part, part.least), solver)
        other.reduce_error(enough)
        if other.best.error < best.best.error - best.best.scale.precision:
            best = other
    return best.best.policy


def _bound(dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> float:
    """The sum of each measure's own. A term that has several is a distance, so it adds at least 0."""
    bounds = [_least_in_one_chain(dynamics, part, polytopes, start, solver).bound for part in error.by_measure()]
    return float(sum(bounds))


def _least_in_one_chain(dynamics: Dynamics, error: Error, polytopes: Simplices, start: Floats, solver: Solver) -> Least:
    """If time runs out or an LP fails, the bound so far still holds."""
    master = None
    with suppress(OutOfTime), surviving("The lower bound"):
        master = Master(dynamics, error, polytopes, start, solver)
        master.reduce_error(error.least, BOUND_WORK)
    if master is None:
        return Least(start, error.least)
    return Least(master.best.policy, max(error.least, master.lower_bound) if error.convex else error.least)
