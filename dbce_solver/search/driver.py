"""From a game's tables to the best equilibrium that a bounded search finds: reduce the game, run DBCPI, refine."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.core.clock import Clock, OutOfTime, last_look
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import Chain, Dynamics, expectation
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Goal
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.model import Model
from dbce_solver.core.planning import sensible
from dbce_solver.core.polytopes import Equilibria
from dbce_solver.core.reduction import Part, distinct, in_play
from dbce_solver.core.search import Run, Search
from dbce_solver.core.stage import lower_bound
from dbce_solver.core.terms import Error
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
    usable, levelled = sensible(model)
    policy = _optimise(run, levelled, usable, goal, plan, start)
    if levelled is not model and Incentives(model, policy).breach(goal.tolerance):  # a near tie was all its stake
        policy = _optimise(run, model, sensible(model, 0.0).usable, goal, plan, start)
    return policy


def _optimise(run: Run, model: Model, usable: Bools, goal: Goal, plan: Plan, start: Floats | None) -> Floats:
    narrowed = not np.array_equal(usable, model.dynamics.allowed)
    usable = distinct(model, usable, goal.dynamics)
    inside = in_play(usable, model.dynamics, goal.dynamics)
    part = Part(model, usable, np.flatnonzero(inside))
    inner = part.model().rescaled()
    dynamics = inner.dynamics if goal.dynamics is model.dynamics else part.dynamics(goal.dynamics)
    goal = replace(goal, dynamics=dynamics, error=goal.error.within(inside))
    if narrowed and goal.enough < math.inf:
        goal = replace(goal, enough=max(goal.enough, lower_bound(dynamics, goal.error, run.solver)))
    search = Search(run, goal, part.lift)

    def complete() -> None:
        search.publish()
        if not inside.all() and run.policy is not None:
            with last_look(), suppress(OutOfTime):
                _solve_outside(run, model, usable, inside, goal.tolerance, plan)

    _search(search, inner, plan, None if start is None else part.lower(start), complete)
    assert run.policy is not None
    return run.policy


def _search(search: Search, model: Model, plan: Plan, start: Floats | None, finish: Callable[[], None]) -> None:
    evaluate = partial(Estimate.of, model)
    try:
        first = evaluate(_first_policy(search, model) if start is None else start)
        if not plan.refine:
            dbcpi(search, first, evaluate, plan.max_iterations)
            return
        began, lines = search.clock.work, len(search.run.history)
        # A loop that is going round in circles hands over early, since there are later stages to hand over to.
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


def _solve_outside(run: Run, model: Model, usable: Bools, inside: Bools, tolerance: float, plan: Plan) -> None:
    """Any equilibrium of the states that sensible play never reaches. A move out of them ends their game.

    They have no bearing on the other states, so it is found last. It gets a little time even if the run has none left.
    """
    policy, whole = run.policy, model.dynamics
    assert policy is not None
    part = Part(model, usable, np.flatnonzero(~inside))
    (size, width), agents = part.pairs.shape, model.rewards.shape[2]
    moves = whole.transitions[part.pairs.ravel()]
    leaving = moves @ (1.0 * inside)
    onward = whole.discount * moves @ (Chain(whole, policy).values(model.rewards) * inside[:, None])
    ended = sp.csr_array((np.ones(width), (np.arange(width), np.full(width, size))), (width, size + 1))
    transitions = sp.csr_array(sp.vstack([sp.hstack([moves[:, part.states], sp.csr_array(leaving[:, None])]), ended]))
    rewards = np.concatenate([part.rewards() + onward.reshape(size, width, agents), np.zeros((1, width, agents))])
    allowed = np.vstack([part.deviations.allowed, np.arange(width) == 0])
    seats = np.vstack([part.deviations.seats, np.arange(agents)])
    dynamics = Dynamics(transitions, whole.discount, np.full(size + 1, 1 / (size + 1)), allowed)
    rest = Model(dynamics, rewards, Deviations(part.deviations.counts, allowed, seats), model.units).rescaled()
    goal = Goal(dynamics, Error.of([], size + 1, dynamics.mass), 0.0, None, tolerance)
    search = Search(Run(Clock(), q_is_true=True), goal)

    def merge() -> None:
        if search.best is not None:
            run.policy = np.where(inside[:, None], policy, part.lift(search.best.policy[:-1]))

    _search(search, rest, plan, None, merge)
