"""What takes over when DBCPI does not settle, or ends above the lower bound.

There are three phases: secure any equilibrium, lower the error, and serve the preference. Work is in the clock's units,
which are roughly seconds.
"""

import math
from dataclasses import replace

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.goal import Candidate
from dbce_solver.core.model import Model
from dbce_solver.core.search import Search
from dbce_solver.core.stage import least_loss
from dbce_solver.search import pure, tightening
from dbce_solver.search.attempts import RELAXING_ROUNDS, Attempt, Problem
from dbce_solver.search.purses import Kind
from dbce_solver.search.schedule import Schedule

WORK_TO_SECURE, MOST_WORK = 400.0, 100.0

PURSE = 2.0
"""The work that a kind of descent may do without gain. Other kinds get a share of it."""

MID_SIZE = 30
"""From this many states on, first-order steps find better places than a descent does from a random policy."""


def refine(search: Search, schedule: Schedule, model: Model, effort: float, iteration_work: float) -> None:
    """`iteration_work` is what one iteration of DBCPI took."""
    goal, problem = search.goal, Problem(model, search.goal)
    if search.leader.is_equilibrium and (goal.dynamics.discount == 0 or goal.dynamics.n_states == 1):
        return  # the gains do not depend on the policy, so the stage problem was the whole problem
    if not search.leader.is_equilibrium:
        most = effort * WORK_TO_SECURE
        kinds = _securing(problem, most, iteration_work)
        schedule.run("Finding an equilibrium", problem, lambda _: kinds, most, lambda best: best.is_equilibrium)
    if not (best := search.leader).is_equilibrium:
        return
    most = effort * float(np.clip(0.8 * math.sqrt(goal.dynamics.allowed.sum()), 8, MOST_WORK))
    if not best.is_enough:

        def lowering(best: Candidate) -> list[Kind]:
            gap = (best.error - goal.enough) / max(abs(best.error), best.scale.tie)
            return _improving(problem, effort, gap, iteration_work)

        schedule.run("Lowering the error", problem, lowering, most, lambda best: best.is_enough)
    if goal.prefer is not None:
        best = search.leader
        cap = goal.enough if best.is_enough else best.error + best.scale.tie
        search.goal = replace(goal, enough=cap)
        search.best, problem = Candidate(search.goal, best.estimate), Problem(model, search.goal, cap)
        ideal = least_loss(search.goal, best.estimate, max(cap, best.error), search.solver) + goal.loss_tie

        def serving(best: Candidate) -> list[Kind]:
            return _improving(problem, effort / 3, 5 * (best.loss - ideal), iteration_work)

        schedule.run("Serving the preference", problem, serving, most / 2, lambda best: best.loss <= ideal)


def polish(search: Search, schedule: Schedule, model: Model, start: Floats) -> None:
    """One descent from a policy that the caller thinks is close to the answer."""
    goal = search.goal
    problem = Problem(model, goal, goal.enough if goal.prefer is not None and goal.enough > -math.inf else None)
    if (goal.prefer is not None or not search.leader.is_enough) and problem.descent_work < 5 * PURSE:
        schedule.once(problem, Attempt.polish, start)


def _securing(problem: Problem, most: float, iteration_work: float) -> list[Kind]:
    """Any equilibrium is worth all the work, so the purses only share it out."""
    large, tightened = problem.model.dynamics.n_states >= MID_SIZE, tightening.TYPICAL_ROUNDS * problem.round_work
    return [
        Kind(Attempt.repair, most, 5 * iteration_work),
        Kind(Attempt.walk, 4 * most, walking + 3 * iteration_work)
        if (walking := _walking(problem)) < math.inf
        else Kind(Attempt.restart, most, 8 * iteration_work),
        Kind(Attempt.centre, 2 * most, problem.descent_work / 3),
        Kind(Attempt.follow, most, problem.homotopy_work),
        *[Kind(Attempt.tighten, 8 * most, tightened)] * (large and 2 * tightened < most),
    ]


def _improving(problem: Problem, effort: float, gap: float, iteration_work: float) -> list[Kind]:
    """Dear kinds are ventured on as far as the `gap` to the bound, as a share of the error, leaves much to gain."""
    purse, venture = effort * PURSE, 0.7 * effort * MOST_WORK * min(gap, 1.0) ** 3
    venture *= not _is_zero_sum(problem.model)
    relaxing = RELAXING_ROUNDS * problem.round_work + problem.descent_work
    tightened = tightening.TYPICAL_ROUNDS * problem.round_work
    action, work = (Attempt.relax, relaxing) if relaxing < tightened else (Attempt.tighten, tightened)
    large, attempts = problem.model.dynamics.n_states >= MID_SIZE, max(2 * effort, 1.0)
    walking, turns = _walking(problem), _takes_turns(problem)
    local = purse / 2 if turns else purse
    restarting = 8 * iteration_work + 50 * problem.model.dynamics.work  # a random policy has the densest chain
    return [
        Kind(Attempt.restart, purse / 8 if walking < math.inf else purse / 2, restarting, "fixed Q"),
        Kind(Attempt.walk, purse / 3, walking + 3 * iteration_work, "fixed Q"),
        Kind(Attempt.mix, purse if turns else purse / 3, walking + problem.descent_work, "nearly pure"),
        Kind(Attempt.explore, purse / 2 if large or turns else purse, problem.descent_work, "descent"),
        Kind(Attempt.hop, max(local, min(venture / 4, attempts * problem.descent_work)), problem.descent_work),
        Kind(
            action,
            max(purse, min(venture, attempts * work) * (work < venture)) if large else purse / 3 * (not turns),
            work,
            "gradient",
        ),
    ]


def _walking(problem: Problem) -> float:
    """A walk that cannot run beside others is worth its work only in a game of turns."""
    return pure.walks_work(problem.model) if pure.walk_count(problem.model) > 1 or _takes_turns(problem) else math.inf


def _takes_turns(problem: Problem) -> bool:
    return bool(problem.model.deviations.movers.sum(axis=1).max() <= 1)


def _is_zero_sum(model: Model) -> bool:
    """Then all equilibria of two agents have the same Q, and little is left to gain by seeing how it moves."""
    return model.rewards.shape[2] == 2 and float(np.ptp(model.rewards.sum(axis=2)[model.dynamics.allowed])) < 1e-9
