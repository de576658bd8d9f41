"""The search from end to end: narrow the problem, search it, and make the answer one of the whole game."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain
from dbce_solver.fixed_q.one_round import is_wide
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.correlated import Correlated
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.kind import Obedient
from dbce_solver.problem.objective import Aim
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import Clock, Outcome, last_look, last_of, outcome_of, pass_on, silent
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.narrowing import narrowed
from dbce_solver.search.reductions.chain import Reduced
from dbce_solver.search.reductions.lone_agent import LoneAgent, contented, plain_optimum
from dbce_solver.search.sequence import search
from dbce_solver.search.standing import Context, Entry, Standing
from dbce_solver.search.subgame import subgame

STRICTER = 100
"""What divides the tolerance of a second search, if the first one's equilibrium is none of the whole game."""


class Result(NamedTuple):
    """A policy of the whole game, and how it was found.

    Attributes:
        is_equilibrium: of the narrowed game.
        equilibrium_bound: an error that no exact equilibrium of the whole game can beat, if it was worked out.
    """

    policy: Floats
    stage: str
    history: tuple[Entry, ...] = ()
    is_equilibrium: bool = False
    equilibrium_bound: float | None = None


def optimise(problem: Problem, context: Context, start: Floats | None = None) -> Outcome[Result]:
    """The best policy that the search finds before it ends, or is cut short.

    It begins with `start`, if there is one, and looks around that first.
    """
    result, stopped = last_of(_strictest_first(problem, context, start))
    if stopped == "time_limit" and LoneAgent().applies(problem):
        with last_look():
            result = outcome_of(partial(_or_policy_iteration, problem, result)).value or result
    return Outcome(result, stopped)


def _strictest_first(problem: Problem, context: Context, start: Floats | None) -> Iterator[Result]:
    """A looser kind of equilibrium goes on from what the exact methods and DBCPI find for the strictest."""
    kind = problem.model.kind
    is_looser = not (kind.tells_only_best_replies or isinstance(kind, Obedient))
    strict = problem.model.of_kind(Correlated(is_independent=kind.is_independent))
    # Many actions make far more correlated rows than coarse ones.
    if not is_looser or start is not None or not context.plan.refine or is_wide(strict.deviations):
        yield from _results(problem, context, start)
        return

    without_stages = context._replace(plan=context.plan._replace(effort=0.0))
    first, stopped = last_of(_results(replace(problem, model=strict, prefer=None), without_stages, None))
    if first is not None:  # neither the regrets in its history nor its bound are those of this kind
        yield (first := first._replace(history=(), equilibrium_bound=None))
    pass_on(stopped)
    if first is None:
        return
    found = Candidate.of(problem, first.policy)
    yield (first := first._replace(history=Standing(found, first.stage).after(found, first.stage, context).history))
    if found.is_enough:
        return

    for second in _results(problem, context, first.policy if first.is_equilibrium else None):
        with last_look():
            best = _better(problem, first, second)
        yield best._replace(history=first.history + second.history, equilibrium_bound=second.equilibrium_bound)


def _results(problem: Problem, context: Context, start: Floats | None) -> Iterator[Result]:
    """One search nearly always does. Where the narrowing may have been too bold, up to two more follow."""
    is_alone = LoneAgent().applies(problem)
    hurried = LoneAgent(may_dawdle=not problem.model.dynamics.is_endless)
    result = yield from _through_the_chain(problem, hurried, context, start)

    # Narrowing can change what an agent has at stake: it turns on a near tie, which may fall the other way.
    if result.is_equilibrium and Incentives(problem.model, result.policy).breach(2 * problem.tolerance):
        stricter = replace(problem, tolerance=problem.tolerance / STRICTER)
        result = yield from _through_the_chain(stricter, replace(hurried, near_ties=False), context, start)
        if is_alone:
            yield (result := result._replace(policy=contented(problem.model, result.policy, problem.tolerance)))

    # The error may be lower if the agent dawdles, which is an equilibrium if it still collects in the end.
    if is_alone and not hurried.may_dawdle and not _has_enough(problem, result):
        second, stopped = last_of(_through_the_chain(problem, LoneAgent(), context, start))
        if second is not None:
            yield _better(problem, result, second)._replace(equilibrium_bound=second.equilibrium_bound)
        pass_on(stopped)


def _through_the_chain(
    problem: Problem, lone_agent: LoneAgent, context: Context, start: Floats | None
) -> Generator[Result, None, Result]:
    """Narrow, search, lift and complete. Even a search that is cut short gets the last two."""
    reduced = narrowed(problem, lone_agent)
    standing, stopped = last_of(search(reduced, context, None if start is None else reduced.lower(start)))
    if standing is not None:
        yield (result := _lifted(standing, reduced, is_finished=stopped == "finished"))
        if len(others := np.setdiff1d(np.arange(problem.dynamics.n_states), reduced.states)):
            with last_look():
                policy, stopped_there = _completed(problem, result.policy, others, context)
            yield (result := result if policy is None else result._replace(policy=policy))
            stopped = stopped_there if stopped == "finished" else stopped
    pass_on(stopped)
    return result


def _lifted(standing: Standing, reduced: Reduced, is_finished: bool) -> Result:
    """A search that was cut short has not yet seen to the policy's dust, and its bound may be weak."""
    best, history = standing.best, tuple(_lifted_entry(entry, reduced) for entry in standing.history)
    if not is_finished:
        dusted = best.problem.model.deviations.product.like(best.occupancies.policy)
        return Result(reduced.lift(dusted), standing.stage, history)
    bound = standing.equilibrium_bound if reduced.is_faithful else None
    return Result(reduced.lift(best.policy), standing.stage, history, best.is_equilibrium, bound)


def _lifted_entry(entry: Entry, reduced: Reduced) -> Entry:
    if isinstance(known := entry.regret_or_policy, float):
        return entry
    return entry._replace(regret_or_policy=sp.csr_array(reduced.lift(known.toarray())))


def _completed(problem: Problem, policy: Floats, others: Ints, context: Context) -> Outcome[Floats]:
    """With any equilibrium in the `others`, the states that the narrowed game lacks. They do not bear on its own."""
    whole = problem.model
    values = Chain(whole.dynamics, policy).values(whole.rewards)
    values[others] = 0.0
    rest = Problem.of_any_equilibrium(subgame(whole, others, values), problem.tolerance)
    quietly = Context(context.plan._replace(knows_game=True), Solver(Clock()), silent)
    found, stopped = last_of(_through_the_chain(rest, LoneAgent(near_ties=False), quietly, None))
    if found is None:
        return Outcome(None, stopped)
    policy = policy.copy()
    policy[others] = found.policy[:-1]  # the subgame's last state stands for all the rest
    return Outcome(policy, stopped)


def _or_policy_iteration(problem: Problem, result: Result | None) -> Result:
    """For a lone agent whose ties have not been put to the test. Its plain optimum is better than one that tempts."""
    policy = contented(problem.model, plain_optimum(problem.model), problem.tolerance)
    return Result(policy, "dbcpi") if result is None else _better(problem, result, result._replace(policy=policy))


def _better(problem: Problem, first: Result, second: Result) -> Result:
    return second if Candidate.of(problem, second.policy).beats(Candidate.of(problem, first.policy)) else first


def _has_enough(problem: Problem, result: Result) -> bool:
    found = Candidate.of(problem, result.policy)
    return found.is_equilibrium and Aim(found.error, problem.enough).is_met
