"""The methods in turn, on one model: an exact one if it fits, and else DBCPI and the stages."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import expectation, without_traces
from dbce_solver.chains.planning import must_last_too_long
from dbce_solver.fixed_q.dbcpi import dbcpi
from dbce_solver.fixed_q.polytopes import Equilibria
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.goal import Candidate, Goal
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Progress
from dbce_solver.runtime.lp import Solver, surviving
from dbce_solver.search.exact import zero_sum
from dbce_solver.search.exact.backward_induction import backward_induction
from dbce_solver.search.history import Record
from dbce_solver.search.rounds import Plan, refine

IDLE_ITERATIONS = 6
"""The iterations without gain after which DBCPI hands over to the stages."""

WARM_ITERATIONS = 5
"""The most iterations of DBCPI from a policy that the caller thinks is close to the answer."""

SWEEPS_PER_HORIZON, MOST_SWEEPS = 3, 100
"""Of value iteration, for a rough Q. Three horizons of `1 / (1 - discount)` steps hold 95% of a value."""


def search(
    model: Model, goal: Goal, plan: Plan, start: Floats | None, solver: Solver, progress: Progress, record: Record
) -> None:
    """Offer the `record` what is found. Ties are broken only after the search that would be made with no preference."""
    if not goal.breaks_ties:
        _run_methods(model, goal, plan, start, solver, progress, record)
    else:
        _run_methods(model, replace(goal, prefer=None), plan, start, solver, progress, record)
        if (least := record.leader).is_equilibrium:
            capped = replace(goal, enough=goal.enough if least.is_enough else least.error)
            record.best = Candidate(capped, least.estimate)
            _run_methods(model, capped, plan, start, solver, progress, record)
    record.best = _dusted(record.leader, model)


def _dusted(best: Candidate, model: Model) -> Candidate:
    """Dust would decide where play ends up. But beside a ruinous reward, an equilibrium may need so small a chance."""
    policy = without_traces(best.policy)
    if policy is best.policy:
        return best
    dusted = Candidate(best.goal, Estimate.of(model, policy))
    return best if best.is_equilibrium and best.beats(dusted) else dusted


def _run_methods(
    model: Model, goal: Goal, plan: Plan, start: Floats | None, solver: Solver, progress: Progress, record: Record
) -> None:
    evaluate = partial(Estimate.of, model)
    here = Candidate(goal, evaluate(_first_policy(model, solver, progress) if start is None else start))
    record.offer(here, "dbcpi")

    if plan.refine:
        with surviving("The minimax method"):
            if solved := zero_sum.solve(model, goal.dynamics, goal.error, here.policy, solver):
                record.add(Candidate(goal, evaluate(solved.minimax)), "minimax")
                here = record.add(Candidate(goal, evaluate(solved.best)), "minimax")
                is_least = here.error <= solved.bound + here.scale.tie or goal.error.is_discounted
                # Two such agents get the same values in every equilibrium, but a bystander need not.
                has_bystanders = model.rewards.shape[2] > 2
                if here.is_equilibrium and is_least and (goal.prefer is None or not has_bystanders):
                    return
        if len(model.deciders) > 1 and not model.has_fixed_gains and model.dynamics.is_acyclic:
            with surviving("Backward induction"):
                policy = backward_induction(model, here.step_costs(model), solver)
                here = record.add(Candidate(goal, evaluate(policy)), "backward_induction")
                if here.is_enough and goal.prefer is None:
                    return

    iterations = WARM_ITERATIONS if plan.refine and start is not None else plan.max_iterations
    with surviving("DBCPI"):
        progress("DBCPI", 0.0)
        iterates = dbcpi(here, evaluate, solver, IDLE_ITERATIONS if plan.refine else math.inf)
        for done, candidate in enumerate(islice(iterates, iterations), 1):
            record.add(candidate, "dbcpi")
            if plan.refine and solver.clock.is_pressing() and not record.leader.is_equilibrium:
                break
            progress("DBCPI", done / iterations)

    if plan.refine and (record.leader.is_equilibrium or not must_last_too_long(model.dynamics)):
        refine(model, plan, start, solver, progress, record)


def _first_policy(model: Model, solver: Solver, progress: Progress) -> Floats:
    """Random play; or where that is costly to evaluate, the nearest one-round equilibria for a rough Q of it."""
    dynamics, policy = model.dynamics, model.dynamics.uniform_policy()
    if not dynamics.is_large:
        return policy
    moves, paid = dynamics.discount * dynamics.moves(policy), expectation(policy, model.rewards)
    values = paid
    for _ in range(int(min(SWEEPS_PER_HORIZON * dynamics.mass, MOST_SWEEPS))):
        progress("DBCPI", 0.0)
        solver.clock.remaining()
        values = paid + moves @ values
    rough = Estimate(policy, model.rewards + dynamics.ahead(values), model.units, model.deviations)
    with surviving("The first policy"):
        return Equilibria(rough, solver, mixing=False).nearest()
    return dynamics.any_policy()
