"""The fixed-Q problem: the best policy when each state's mixture must lie in a fixed polytope.

This is the paper's Problem 1. While all its quantities count play in one chain it is a linear program, which the
`Master` solves exactly. Otherwise the `Linearised` method finds a local optimum, and each measure by itself gives a
bound.
"""

from functools import partial
from typing import NamedTuple

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics, pure_policy
from dbce_solver.fixed_q.linearised import Linearised
from dbce_solver.fixed_q.master import Master
from dbce_solver.fixed_q.polytopes import Equilibria, Simplices
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.objective import Aim, Objective
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.sums import Sum
from dbce_solver.runtime.clock import in_time
from dbce_solver.runtime.lp import Solver, surviving

STEP_WORK, BOUND_WORK = 0.1, 3.0
"""What closing in on a curve may take, in one step of a search and for a bound; see `Clock`."""


class Least(NamedTuple):
    policy: Floats
    bound: float


def solve_fixed_q(here: Candidate, solver: Solver) -> Floats:
    """The best policy among the equilibria of the one-round games that have the Q of `here`."""
    polytopes = Equilibria(here.estimate, solver)
    start = here.policy if here.is_equilibrium else polytopes.nearest()
    return best_policy(here.problem.dynamics, here.problem.objective, polytopes, start, solver)


def best_policy(
    dynamics: Dynamics, objective: Objective, polytopes: Simplices, start: Floats, solver: Solver
) -> Floats:
    """From `start`, each aim in turn is made least, or enough, and is then held."""
    if is_linear(dynamics, objective):
        master = Master(dynamics, objective, polytopes, start, solver)
        for place in range(len(objective.aims)):
            master.minimise(place, STEP_WORK)
        return master.best.chain.policy
    if not objective.limits:
        return _locally_least(dynamics, objective.last, polytopes, start, solver)
    policy = best_policy(dynamics, Objective(objective.limits), polytopes, start, solver)
    play = Occupancies(dynamics, objective.quantities.meant(dynamics, policy))
    return Linearised(dynamics, objective.at(play).held(), polytopes, solver).least(policy).policy


def lower_bound(dynamics: Dynamics, error: Sum, solver: Solver) -> float:
    """An error that no policy at all can beat: the fixed-Q problem without its regret rows."""
    if not error.is_convex:
        return error.least
    if error.is_constant:
        return error.value
    first = pure_policy(dynamics.allowed.argmax(axis=1), dynamics.n_actions)
    start = dynamics.uniform_policy() if error.is_curved else first  # a curve may be steep at the edges
    return _bound(dynamics, error, Simplices(dynamics.allowed), start, solver)


def least_error(dynamics: Dynamics, error: Sum, polytopes: Simplices, start: Floats, solver: Solver) -> Least:
    """The policy of least error found within the polytopes, from `start`, and an error that none within can beat."""
    if is_linear(dynamics, Objective.of(error)):
        return _least_in_one_chain(dynamics, error, polytopes, start, solver)
    bound = _bound(dynamics, error, polytopes, start, solver)
    return Least(_locally_least(dynamics, Aim(error, bound), polytopes, start, solver), bound)


def is_linear(dynamics: Dynamics, objective: Objective) -> bool:
    """Whether a mixture of occupancies has the quantities that the master LP gives it."""
    measures = objective.quantities.measures
    return len(measures) == 1 and measures[0].is_smooth(dynamics)


def _locally_least(dynamics: Dynamics, aim: Aim, polytopes: Simplices, start: Floats, solver: Solver) -> Floats:
    """If a descent from `start` falls short, others begin at what is best for each measure by itself."""
    descents = Linearised(dynamics, Objective((aim,)), polytopes, solver)
    best = descents.least(start)
    for part in aim.sum.by_measure():
        cost = best.objective.last.sum
        if cost.value <= aim.enough + cost.precision:
            break
        master = Master(dynamics, Objective.of(part, part.least), polytopes, start, solver)
        master.minimise(0, STEP_WORK)
        other = descents.least(master.best.chain.policy)
        if other.objective.last.sum.value < cost.value - cost.precision:
            best = other
    return best.policy


def _bound(dynamics: Dynamics, error: Sum, polytopes: Simplices, start: Floats, solver: Solver) -> float:
    """The sum of each measure's own. A term that has several is a distance, so it adds at least 0."""
    bounds = [_least_in_one_chain(dynamics, part, polytopes, start, solver).bound for part in error.by_measure()]
    return float(sum(bounds))


def _least_in_one_chain(dynamics: Dynamics, error: Sum, polytopes: Simplices, start: Floats, solver: Solver) -> Least:
    """If time runs out or an LP fails, the bound so far still holds."""
    master = None
    with surviving("The lower bound"):
        if master := in_time(partial(Master, dynamics, Objective.of(error, error.least), polytopes, start, solver)):
            in_time(partial(master.minimise, 0, BOUND_WORK))
    if master is None:
        return Least(start, error.least)
    return Least(master.best.chain.policy, max(error.least, master.lower_bound) if error.is_convex else error.least)
