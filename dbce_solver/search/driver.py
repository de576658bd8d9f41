"""From a game's tables to the best equilibrium that a bounded search finds: reduce the game, run DBCPI, refine."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import Clock, OutOfTime, last_look
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.dynamics import Chain, expectation
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import surviving
from dbce_solver.core.model import Model
from dbce_solver.core.polytopes import Equilibria
from dbce_solver.core.search import Run, Search
from dbce_solver.core.stage import lower_bound
from dbce_solver.core.subgame import subgame
from dbce_solver.core.terms import Error
from dbce_solver.search.exact import zero_sum
from dbce_solver.search.exact.backward_induction import backward_induction, levels_of
from dbce_solver.search.narrowing import Narrowed, narrowed
from dbce_solver.search.pure import walk_costs
from dbce_solver.search.refinement import polish, refine
from dbce_solver.search.schedule import scheduled


class Plan(NamedTuple):
    """How hard to search. The fields are those of `solve`."""

    max_iterations: int = 40
    refine: bool = True
    effort: float = 1.0
    seed: int = 0
    jobs: int = 1


def optimise(run: Run, model: Model, goal: Goal, plan: Plan, start: Floats | None = None) -> Floats:
    """The best policy found for `goal` in `model`. It is also left in `run`, even if the search is cut short.

    The search begins with `start`, if there is one, and looks around it first.
    """
    game = narrowed(model, goal.dynamics)
    policy = _optimise(run, game, goal.dynamics is model.dynamics, goal, plan, start)
    if game.whole is not model and Incentives(model, policy).breach(goal.tolerance):  # a near tie was all its stake
        game = narrowed(model, goal.dynamics, near_ties=False)
        policy = _optimise(run, game, goal.dynamics is model.dynamics, goal, plan, start)
    return policy


def _optimise(run: Run, game: Narrowed, is_true: bool, goal: Goal, plan: Plan, start: Floats | None) -> Floats:
    dynamics = game.model.dynamics if is_true else game.part.dynamics(goal.dynamics)
    goal = replace(goal, dynamics=dynamics, error=goal.error.within(game.inside))
    if game.rules_out and goal.enough < math.inf:
        goal = replace(goal, enough=max(goal.enough, lower_bound(dynamics, goal.error, run.solver)))
    search = Search(run, goal, game.part.lift)

    def complete() -> None:
        search.publish()
        if not game.inside.all() and run.policy is not None:
            with last_look(), suppress(OutOfTime):
                _solve_outside(run, game, goal.tolerance, plan)

    _search(search, game.model, plan, None if start is None else game.part.lower(start), complete)
    assert run.policy is not None
    return run.policy


def _search(search: Search, model: Model, plan: Plan, start: Floats | None, finish: Callable[[], None]) -> None:
    evaluate, goal = partial(Estimate.of, model), search.goal
    try:
        first = evaluate(_first_policy(search, model) if start is None else start)
        if not plan.refine:
            with surviving("DBCPI"):
                dbcpi(search, first, evaluate, plan.max_iterations)
            return
        with surviving("The method for zero-sum games"):
            if solved := zero_sum.solve(model, goal.dynamics, goal.error, first.policy, search.solver):
                search.record(search.offer(Candidate(goal, evaluate(solved.minimax)), "minimax"), "minimax")
                if search.offer(Candidate(goal, evaluate(solved.best)), "minimax").is_equilibrium:
                    return
        if model.dynamics.n_states > 1 and (levels := levels_of(model.dynamics)):
            with surviving("Backward induction"):
                cap = None if goal.enough < math.inf else math.inf
                costs = walk_costs(model, Candidate(goal, first), cap, np.random.default_rng(0))
                first = evaluate(backward_induction(model, levels, costs, search.solver))
                search.record(search.offer(Candidate(goal, first), "backward"), "backward")
        began, lines = search.clock.work, len(search.run.history)
        # A loop that is going round in circles hands over early, since there are later stages to hand over to.
        with surviving("DBCPI"):
            dbcpi(search, first, evaluate, plan.max_iterations if start is None else 5, patience=8)
        iteration_work = (search.clock.work - began + model.dynamics.work) / max(len(search.run.history) - lines, 1)
        with scheduled(search, plan.seed, plan.jobs) as schedule:
            if start is not None:
                polish(search, schedule, model, start)
            refine(search, schedule, model, plan.effort, iteration_work)
    finally:
        finish()


def _first_policy(search: Search, model: Model) -> Floats:
    """Random play; or where that is dear to evaluate, the nearest stage equilibria for a rough Q of it."""
    dynamics, policy = model.dynamics, model.dynamics.uniform_policy()
    if not dynamics.is_large:
        return policy
    moves, paid = dynamics.discount * dynamics.moves(policy), expectation(policy, model.rewards)
    values = paid
    for _ in range(int(min(3 * dynamics.mass, 100))):
        search.run.tell("DBCPI", 0.0)
        values = paid + moves @ values
    rough = Estimate(policy, model.rewards + dynamics.ahead(values), model.units, model.deviations)
    return Equilibria(rough, search.solver, mixing=False).nearest()


def _solve_outside(run: Run, game: Narrowed, tolerance: float, plan: Plan) -> None:
    """Any equilibrium of the states that sensible play never reaches. A move out of them ends their game.

    They have no bearing on the other states, so it is found last. It gets a little time even if the run has none left.
    """
    policy, whole = run.policy, game.whole
    assert policy is not None
    values = Chain(whole.dynamics, policy).values(whole.rewards) * game.inside[:, None]
    rest = subgame(whole, np.flatnonzero(~game.inside), values)
    goal = Goal(rest.dynamics, Error.of([], rest.dynamics.n_states, rest.dynamics.mass), 0.0, None, tolerance)
    aside = Run(Clock(), q_is_true=True)
    try:
        _optimise(aside, narrowed(rest, near_ties=False), True, goal, plan, None)
    finally:
        if aside.policy is not None:
            policy[~game.inside] = aside.policy[:-1]
