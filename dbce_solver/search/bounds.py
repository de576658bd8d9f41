"""What no equilibrium can beat. The search stops at these bounds, and the certificate's claims rest on them."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.chains.planning import optimum
from dbce_solver.fixed_q.master import Master
from dbce_solver.fixed_q.one_round import is_wide
from dbce_solver.fixed_q.polytopes import Equilibria, Simplices
from dbce_solver.fixed_q.solving import STEP_WORK, lower_bound
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.incentives import Incentives, is_proved_best
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.objective import Aim, Objective
from dbce_solver.problem.problem import Problem
from dbce_solver.problem.sums import Sum
from dbce_solver.problem.terms import Distance
from dbce_solver.runtime.lp import Solver, SolverError, surviving
from dbce_solver.search.exact import zero_sum
from dbce_solver.search.narrowing import narrowed
from dbce_solver.search.reductions.chain import Reduced
from dbce_solver.tolerances import LONGEST_PLAY, TOLERANCE


class Theory(NamedTuple):
    """A `bound` on the error of a narrowed game's equilibria, and what the minimax method has `solved`, if it fits."""

    bound: float
    solved: zero_sum.Solved | None = None


def equilibrium_bound(problem: Problem, start: Floats, solver: Solver) -> float:
    """The bound that a search of the whole `problem` would work out, for a policy that came from elsewhere."""
    reduced = narrowed(problem)
    return theory_of(reduced, reduced.lower(start), solver).bound if reduced.is_faithful else -math.inf


def theory_of(reduced: Reduced, start: Floats, solver: Solver) -> Theory:
    """The bound is -inf if none is known beyond that of any policy. A `start` near an equilibrium only saves time."""
    model, solved = reduced.problem.model, None
    with surviving("The minimax method"):
        solved = zero_sum.solve(reduced.problem, start, solver)
    # Shapley's equation holds only to rounding, which very long play can turn into any gain.
    is_sure = solved and (model.dynamics.mass < LONGEST_PLAY or not Incentives(model, solved.minimax).breach(TOLERANCE))
    if solved and is_sure and model.kind.tells_only_best_replies:  # a looser kind has more equilibria
        return Theory(solved.bound, solved)
    return Theory(least_of_what_is_left(reduced, solver), solved)


def least_of_what_is_left(reduced: Reduced, solver: Solver) -> float:
    """The least error of any policy of a narrowed game; or -inf if it has ruled nothing out."""
    return lower_bound(reduced.problem.dynamics, reduced.problem.error, solver) if reduced.rules_out else -math.inf


def least_loss(best: Candidate, solver: Solver) -> float:
    """A loss of the preference that no equilibrium within the limits can beat, from the equilibrium `best`.

    In general it is that of any policy of the model. It is exact where all equilibria have the same values, and for a
    mediator where they have the same gains.
    """
    model, dynamics, objective = best.problem.model, best.problem.dynamics, best.objective
    if model.rewards.shape[2] == 2 and not model.kind.has_slack and zero_sum.maximiser(model) is not None:
        return best.cost.value
    if dynamics.may_last_too_long:
        return _least_of_any_piece(dynamics, Objective((objective.last,)))
    is_exact = model.has_fixed_gains and not is_wide(model.deviations)
    mediated = replace(best.estimate, deviations=model.deviations.of_kind(model.kind.with_a_mediator))
    polytopes = Equilibria(mediated, solver) if is_exact else Simplices(dynamics.allowed)
    aims = (*filter(None, (_relaxed(limit, dynamics) for limit in objective.limits)), objective.last)
    with suppress(SolverError):  # -inf is a bound too, and the reason says that there is no other
        master = Master(dynamics, Objective(aims), polytopes, best.policy, solver)
        master.minimise(len(aims) - 1, STEP_WORK)
        return master.lower_bound
    return -math.inf


def _relaxed(limit: Aim, dynamics: Dynamics) -> Aim | None:
    """A limit on discounted visits, which a linear program can hold, that admits every policy that this one does.

    If a sum of distances is within a cap, so is each of them. That loses nothing if there is one, or if the cap is 0.
    """
    if limit.sum.is_convex and limit.sum.is_discounted:
        return limit
    if any(term.least < 0 for term in limit.sum.terms):
        return None
    distances = [term for term in limit.sum.terms if isinstance(term, Distance) and len(term.weights) == 1]
    cap, sides = max(limit.enough, limit.sum.value), []
    for term in distances:
        ((measure, weights),) = term.weights.items()
        for sign in (1.0,) if term.one_sided else (1.0, -1.0):
            own = measure.on_visits(dynamics, sign * weights.reshape(dynamics.n_states, -1), sign * term.target + cap)
            if own is not None:
                sides.append(Distance.of({DISCOUNTED: own[0]}, own[1], one_sided=True))
    return Aim(Sum.of(sides, limit.sum.mass), 0.0) if sides else None


def _least_of_any_piece(dynamics: Dynamics, objective: Objective) -> float:
    """For one term. A piece counts only if play cannot last so long that rounding may hide a lower total."""
    epigraph, unit, bound = objective.epigraph(objective.x), objective.last.sum.unit, -math.inf
    costs = objective.quantities.costs(unit * epigraph.slopes)[DISCOUNTED]
    for own, offset in zip(np.moveaxis(costs, 2, 0), unit * epigraph.offsets, strict=True):
        rewards = -np.broadcast_to(own, dynamics.allowed.shape)
        chain, q, _ = optimum(dynamics, rewards, dynamics.allowed, unit=0.0)
        if is_proved_best(dynamics, rewards, chain.policy):
            bound = max(bound, float(offset - dynamics.initial @ q.max(axis=1)))
    return bound
