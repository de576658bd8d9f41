"""The methods in turn, on a narrowed game: an exact one if it fits, and else DBCPI and the stages."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import expectation, without_traces
from dbce_solver.chains.planning import must_last_too_long
from dbce_solver.fixed_q.dbcpi import dbcpi
from dbce_solver.fixed_q.polytopes import Equilibria
from dbce_solver.fixed_q.solving import is_linear
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.lp import surviving
from dbce_solver.search.bounds import Theory, least_of_what_is_left, theory_of
from dbce_solver.search.exact.backward_induction import backward_induction
from dbce_solver.search.reductions.chain import Reduced
from dbce_solver.search.rounds import refine
from dbce_solver.search.standing import Context, Searching, Standing, in_order

IDLE_ITERATIONS = 6
"""The iterations without gain after which DBCPI hands over to the stages. A given start counts as the last gain."""

SWEEPS_PER_HORIZON, MOST_SWEEPS = 3, 100
"""Of value iteration, for a rough Q. Three horizons of `1 / (1 - discount)` steps hold 95% of a value."""


def search(reduced: Reduced, context: Context, start: Floats | None) -> Iterator[Standing]:
    """Yield the standing after each policy that is found."""
    problem = reduced.problem
    first = Candidate.of(problem, _first_policy(problem.model, context) if start is None else start)
    yield (standing := Standing(first, "dbcpi"))

    bound, solved = _theory(reduced, first.policy, context)
    problem = replace(problem, enough=max(problem.enough, bound))
    standing = standing.judged_by(problem)._replace(equilibrium_bound=bound if context.plan.refine else None)
    if solved is not None:
        for policy in (solved.minimax, solved.best):
            first = Candidate.of(problem, problem.model.deviations.product.like(policy))
            yield (standing := standing.after(first, "minimax", context))
        context.solver.clock.remaining()  # a bound that the deadline has cut short must not pass for the last word
        if _is_the_last_word(first, solved.bound):
            yield _dusted(standing)
            return

    # A tie-break must not worsen the error, so it follows the whole search that would be made without it. Under a cap,
    # DBCPI serves both aims at once, as the paper's baseline does, and only the stages take them in order.
    problems = [problem] if problem.is_capped else problem.aim_by_aim
    standing = yield from in_order(standing, problems, partial(_by_all_methods, first, context, start))
    yield _dusted(standing)


def _theory(reduced: Reduced, start: Floats, context: Context) -> Theory:
    """Plain DBCPI needs a bound only to know when to stop."""
    if context.plan.refine:
        return theory_of(reduced, start, context.solver)
    return Theory(least_of_what_is_left(reduced, context.solver) if reduced.problem.enough < math.inf else -math.inf)


def _is_the_last_word(best: Candidate, bound: float) -> bool:
    """Of the minimax method. Its two agents get the same values in every equilibrium, but a bystander need not."""
    kind = best.problem.model.kind
    if not kind.tells_only_best_replies:
        return False
    is_least = best.error.value <= bound + best.error.tie or (best.error.is_discounted and not kind.is_independent)
    has_bystanders = best.problem.model.rewards.shape[2] > 2
    return best.is_equilibrium and is_least and (best.problem.prefer is None or not has_bystanders)


def _by_all_methods(first: Candidate, context: Context, start: Floats | None, standing: Standing) -> Searching:
    """Backward induction if it fits, then DBCPI from its answer or else from the `first` policy, then the stages."""
    problem = standing.best.problem
    model, here = problem.model, Candidate(problem, first.estimate)
    if _needs_no_stages(problem):
        context = context._replace(plan=context.plan._replace(refine=False))
    plan, solver, progress = context

    if plan.refine and len(model.deciders) > 1 and not model.has_fixed_gains and model.dynamics.is_acyclic:
        with surviving("Backward induction"):
            costs = Candidate(problem.aim_by_aim[0], first.estimate).step_costs()
            here = Candidate.of(problem, backward_induction(model, costs, solver))
            yield (standing := standing.after(here, "backward_induction", context))
            if here.is_enough:
                return standing

    iterations = IDLE_ITERATIONS if plan.refine and start is not None else plan.max_iterations
    with surviving("DBCPI"):
        progress("DBCPI", 0.0)
        iterates = dbcpi(here, solver, IDLE_ITERATIONS if plan.refine else math.inf)
        for done, found in enumerate(islice(iterates, iterations), 1):
            yield (standing := standing.after(found, "dbcpi", context))
            if plan.refine and solver.clock.is_pressing() and not standing.best.is_equilibrium:
                break
            progress("DBCPI", done / iterations)

    if plan.refine and _has_room(standing.best):
        standing = yield from refine(standing, context, start)
    return standing


def _has_room(best: Candidate) -> bool:
    """Whether the stages could do better than DBCPI has."""
    model = best.problem.model
    if best.is_equilibrium:
        return model.kind.is_independent or not model.has_fixed_gains  # else DBCPI has solved the whole problem
    return not must_last_too_long(model.dynamics)  # else nothing can be certified


def _needs_no_stages(problem: Problem) -> bool:
    """If nobody can disobey, the fixed-Q problem is the whole problem. Stages only help where it is not convex."""
    is_convex = problem.error.is_convex and is_linear(problem.dynamics, problem.objective)
    return is_convex and not problem.model.kind.is_independent and not problem.model.deviations.n_rows


def _dusted(standing: Standing) -> Standing:
    """Dust would decide where play ends up. But beside a ruinous reward, an equilibrium may need so small a chance."""
    best = standing.best
    policy = without_traces(best.policy)
    if policy is best.policy:
        return standing
    dusted = Candidate.of(best.problem, best.problem.model.deviations.product.like(policy))
    return standing if best.is_equilibrium and best.beats(dusted) else standing._replace(best=dusted)


def _first_policy(model: Model, context: Context) -> Floats:
    """Random play; or where that is costly to evaluate, the nearest one-round equilibria for a rough Q of it."""
    dynamics, policy = model.dynamics, model.dynamics.uniform_policy()
    if not dynamics.is_large:
        return policy
    moves, paid = dynamics.discount * dynamics.moves(policy), expectation(policy, model.rewards)
    values = paid
    for _ in range(int(min(SWEEPS_PER_HORIZON * dynamics.mass, MOST_SWEEPS))):
        context.progress("DBCPI", 0.0)
        context.solver.clock.remaining()
        values = paid + moves @ values
    rough = Estimate(policy, model.rewards + dynamics.ahead(values), model.units, model.deviations)
    with surviving("The first policy"):
        return Equilibria(rough, context.solver, mixing=False).nearest()
    return dynamics.any_policy()
