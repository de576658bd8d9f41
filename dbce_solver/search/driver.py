"""The search from end to end: narrow the game, search it, and make the answer one of the whole game."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.dynamics import Chain
from dbce_solver.fixed_q.solving import lower_bound
from dbce_solver.problem.error import Error
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.goal import Candidate, Goal
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock, OutOfTime, Progress, Stop, last_look, silent, stop_of
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.exact import one_agent
from dbce_solver.search.history import Entry, Record
from dbce_solver.search.narrowing import Narrowed, lone_agent, narrowed
from dbce_solver.search.rounds import Plan
from dbce_solver.search.sequence import search
from dbce_solver.search.subgame import subgame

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
    agent = lone_agent(model)
    if agent is not None and goal.error.convex and len(goal.error.measures) == 1 and goal.prefer is None:
        plan = plan._replace(refine=False)  # nobody is tempted, so the stages have nothing to add to DBCPI's program
    searched = partial(_optimise, model=model, plan=plan, clock=clock, progress=progress, start=start)
    result = Result(None, "start", (), "finished")
    try:
        costs = _costs_of_states(goal) if model.dynamics.is_endless else None
        result = searched(narrowed(model, goal.dynamics, costs=costs), goal)
        if _was_misled(result, model, goal):
            stricter = replace(goal, tolerance=goal.tolerance / STRICTER)
            result = searched(narrowed(model, goal.dynamics, near_ties=False, costs=costs), stricter)
            result = result if agent is None else _contented(result, model, goal)
        if costs is not None and result.stopped == "finished" and not _scored(result, model, goal).is_enough:
            # The error may be lower if the agent dawdles, which is an equilibrium if it still collects in the end.
            result = _better(result, searched(narrowed(model, goal.dynamics), goal), model, goal)
    except (OutOfTime, KeyboardInterrupt) as error:
        result = result._replace(stopped=stop_of(error))
    if agent is not None and result.stopped == "time_limit":
        # Its ties have not been put to the test, and policy iteration's answer is better than one that tempts.
        with suppress(OutOfTime), last_look():
            plain = _contented(result._replace(policy=one_agent.best_policy(model, agent)), model, goal)
            result = plain._replace(stage="dbcpi") if result.policy is None else _better(result, plain, model, goal)
    return result


def impose(model: Model, goal: Goal, plan: Plan, clock: Clock, progress: Progress) -> Result:
    """The same, if everyone had to obey. No action can then be ruled out, so the game is not narrowed."""
    record = Record(clock, lift=lambda policy: policy)
    stopped: Stop = "finished"
    try:
        search(model.obedient().rescaled(), goal, plan, None, Solver(clock), progress, record)
    except (OutOfTime, KeyboardInterrupt) as error:
        stopped = stop_of(error)
    policy = None if record.best is None else _policy(record.best, stopped)
    return Result(policy, record.stage, tuple(record.history), stopped)


def _policy(best: Candidate, stopped: Stop) -> Floats:
    """A search that was cut short has not yet seen to the policy's dust."""
    return best.policy if stopped == "finished" else best.goal.error.meant(best.goal.dynamics, best.policy)


def _was_misled(result: Result, model: Model, goal: Goal) -> bool:
    """Whether an equilibrium of the narrowed game is none of the whole.

    Rarely, narrowing changes what an agent has at stake: it turns on a near tie, which may fall the other way.
    """
    if result.policy is None or result.stopped != "finished" or not result.is_equilibrium:
        return False
    return Incentives(model, result.policy).breach(2 * goal.tolerance) is not None


def _contented(result: Result, model: Model, goal: Goal) -> Result:
    if result.policy is None:
        return result
    return result._replace(policy=one_agent.contented(model, result.policy, goal.tolerance))


def _better(first: Result, second: Result, model: Model, goal: Goal) -> Result:
    """In the whole game. Either way, it says how the second was stopped."""
    if second.policy is not None and _scored(second, model, goal).beats(_scored(first, model, goal)):
        return second
    return first._replace(stopped=second.stopped)


def _scored(result: Result, model: Model, goal: Goal) -> Candidate:
    assert result.policy is not None
    return Candidate(goal, Estimate.of(model, result.policy))


def _costs_of_states(goal: Goal) -> Floats:
    """`(S,)`: the slope of the error at an even density."""
    return goal.error.by_state(goal.error.slope(goal.error.reference))


def _optimise(
    game: Narrowed, goal: Goal, model: Model, plan: Plan, clock: Clock, progress: Progress, start: Floats | None
) -> Result:
    record, solver = Record(clock, None if plan.knows_game else game.part.lift), Solver(clock)
    stopped: Stop = "finished"
    try:
        dynamics = game.model.dynamics if goal.dynamics is model.dynamics else game.part.dynamics(goal.dynamics)
        goal = replace(goal, dynamics=dynamics, error=goal.error.within(game.inside))
        if game.rules_out and goal.enough < math.inf:
            goal = replace(goal, enough=max(goal.enough, lower_bound(dynamics, goal.error, solver)))
        search(game.model, goal, plan, None if start is None else game.part.lower(start), solver, progress, record)
    except (OutOfTime, KeyboardInterrupt) as error:
        stopped = stop_of(error)
    if record.best is None:
        return Result(None, "start", (), stopped)
    is_equilibrium = stopped == "finished" and record.best.is_equilibrium
    policy = game.part.lift(_policy(record.best, stopped))
    result = Result(policy, record.stage, tuple(record.history), stopped, is_equilibrium)
    if game.inside.all():
        return result
    try:
        with last_look():
            return _completed(result, model, game.inside, goal.tolerance, plan)
    except (OutOfTime, KeyboardInterrupt) as error:
        return result._replace(stopped=stop_of(error))


def _completed(result: Result, whole: Model, inside: Bools, tolerance: float, plan: Plan) -> Result:
    """With any equilibrium in the states that are not `inside` the narrowed game, which do not bear on the others."""
    assert result.policy is not None
    policy = result.policy.copy()
    values = Chain(whole.dynamics, policy).values(whole.rewards) * inside[:, None]
    rest = subgame(whole, np.flatnonzero(~inside), values)
    goal = Goal(rest.dynamics, Error.of([], rest.dynamics.n_states, rest.dynamics.mass), 0.0, None, tolerance)
    plan = plan._replace(knows_game=True)
    found = _optimise(narrowed(rest, near_ties=False), goal, rest, plan, Clock(), silent, None)
    if found.policy is not None:
        policy[~inside] = found.policy[:-1]  # the subgame's last state stands for all those inside
    return result._replace(policy=policy, stopped=found.stopped if result.stopped == "finished" else result.stopped)
