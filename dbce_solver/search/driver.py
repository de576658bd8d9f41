"""The search from end to end: narrow the game, take an exact method if one fits, and else DBCPI and the stages."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import Clock, OutOfTime, Progress, Stop, last_look, silent, stop_of
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.dynamics import Chain, expectation
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.history import Entry, Record
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import Solver, surviving
from dbce_solver.core.model import Model
from dbce_solver.core.polytopes import Equilibria
from dbce_solver.core.stage import lower_bound
from dbce_solver.core.subgame import subgame
from dbce_solver.core.terms import Error
from dbce_solver.search.exact import zero_sum
from dbce_solver.search.exact.backward_induction import backward_induction
from dbce_solver.search.narrowing import Narrowed, narrowed
from dbce_solver.search.rounds import Plan, refine

IDLE_ITERATIONS = 6
"""The iterations without gain after which DBCPI hands over to the stages."""

WARM_ITERATIONS = 5
"""The most iterations of DBCPI from a policy that the caller thinks is close to the answer."""

SWEEPS_PER_HORIZON, MOST_SWEEPS = 3, 100
"""Of value iteration, for a rough Q. Three horizons of `1 / (1 - discount)` steps hold 95% of a value."""

STRICTER = 100
"""What divides the tolerance of a second search, if the first one's equilibrium is none of the whole game."""


class Result(NamedTuple):
    """The best policy found, or None if the search was `stopped` before it had any."""

    policy: Floats | None
    stage: str
    history: tuple[Entry, ...]
    stopped: Stop
    is_equilibrium: bool = False  # of the game that was searched


def optimise(
    model: Model, goal: Goal, plan: Plan, clock: Clock, progress: Progress, start: Floats | None = None
) -> Result:
    """The best policy for `goal` in `model` that the search finds before it ends, or is cut short.

    It begins with `start`, if there is one, and looks around that first.
    """
    result = Result(None, "start", (), "finished")
    try:
        game = narrowed(model, goal.dynamics)
        result = _optimise(game, model, goal, plan, clock, progress, start)
        if result.policy is None or result.stopped != "finished" or not result.is_equilibrium:
            return result
        # Rarely, narrowing changes what an agent has at stake: it turns on a near tie, which may fall the other way.
        if Incentives(model, result.policy).breach(2 * goal.tolerance):
            game = narrowed(model, goal.dynamics, near_ties=False)
            goal = replace(goal, tolerance=goal.tolerance / STRICTER)
            return _optimise(game, model, goal, plan, clock, progress, start)
        return result
    except (OutOfTime, KeyboardInterrupt) as error:
        return result._replace(stopped=stop_of(error))


def impose(model: Model, goal: Goal, plan: Plan, clock: Clock, progress: Progress) -> Result:
    """The same, if everyone had to obey. No action can then be ruled out, so the game is not narrowed."""
    record = Record(clock, lift=lambda policy: policy)
    stopped: Stop = "finished"
    try:
        _search(model.obedient().rescaled(), goal, plan, None, Solver(clock), progress, record)
    except (OutOfTime, KeyboardInterrupt) as error:
        stopped = stop_of(error)
    return Result(None if record.best is None else record.best.policy, record.stage, tuple(record.history), stopped)


def _optimise(
    game: Narrowed, model: Model, goal: Goal, plan: Plan, clock: Clock, progress: Progress, start: Floats | None
) -> Result:
    record, solver = Record(clock, None if plan.knows_game else game.part.lift), Solver(clock)
    stopped: Stop = "finished"
    try:
        dynamics = game.model.dynamics if goal.dynamics is model.dynamics else game.part.dynamics(goal.dynamics)
        goal = replace(goal, dynamics=dynamics, error=goal.error.within(game.inside))
        if game.rules_out and goal.enough < math.inf:
            goal = replace(goal, enough=max(goal.enough, lower_bound(dynamics, goal.error, solver)))
        _search(game.model, goal, plan, None if start is None else game.part.lower(start), solver, progress, record)
    except (OutOfTime, KeyboardInterrupt) as error:
        stopped = stop_of(error)
    if record.best is None:
        return Result(None, "start", (), stopped)
    is_equilibrium = stopped == "finished" and record.best.is_equilibrium
    result = Result(game.part.lift(record.best.policy), record.stage, tuple(record.history), stopped, is_equilibrium)
    if game.inside.all():
        return result
    try:
        with last_look():
            return _completed(result, game, goal.tolerance, plan)
    except (OutOfTime, KeyboardInterrupt) as error:
        return result._replace(stopped=stop_of(error))


def _search(
    model: Model, goal: Goal, plan: Plan, start: Floats | None, solver: Solver, progress: Progress, record: Record
) -> None:
    """Offer the `record` what each method finds."""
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
        if len(model.deviations.deciders) > 1 and not model.has_fixed_gains and model.dynamics.is_acyclic:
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

    if plan.refine:
        refine(model, plan, start, solver, progress, record)


def _first_policy(model: Model, solver: Solver, progress: Progress) -> Floats:
    """Random play; or where that is costly to evaluate, the nearest stage equilibria for a rough Q of it."""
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


def _completed(result: Result, game: Narrowed, tolerance: float, plan: Plan) -> Result:
    """With any equilibrium in the states outside the narrowed game, which do not bear on the others."""
    assert result.policy is not None
    whole, policy = game.whole, result.policy.copy()
    values = Chain(whole.dynamics, policy).values(whole.rewards) * game.inside[:, None]
    rest = subgame(whole, np.flatnonzero(~game.inside), values)
    goal = Goal(rest.dynamics, Error.of([], rest.dynamics.n_states, rest.dynamics.mass), 0.0, None, tolerance)
    plan = plan._replace(knows_game=True)
    found = _optimise(narrowed(rest, near_ties=False), rest, goal, plan, Clock(), silent, None)
    if found.policy is not None:
        policy[~game.inside] = found.policy[:-1]  # the subgame's last state stands for all those inside
    return result._replace(policy=policy, stopped=found.stopped if result.stopped == "finished" else result.stopped)
