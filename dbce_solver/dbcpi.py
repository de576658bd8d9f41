"""Density-based correlated policy iteration: solve the stage problem, evaluate Q, and repeat."""

from dbce_solver.estimate import Estimate, Evaluate
from dbce_solver.goal import Candidate
from dbce_solver.search import Search
from dbce_solver.stage import solve_stage


def dbcpi(
    search: Search, start: Estimate, evaluate: Evaluate, iterations: int, *, stage: str = "dbcpi", online: bool = False
) -> Candidate:
    """Iterate from `start` until the policy settles, and return the last one.

    An `online` evaluation improves with every call, so the loop then runs to the end and trusts only its latest Q.
    """
    here = search.scored(start, stage)
    for iteration in range(iterations):
        search.tell("DBCPI", iteration / iterations)
        estimate = evaluate(solve_stage(search.goal, here.estimate, search.solver))
        if online:
            search.best = None
        last, here = here, search.scored(estimate, stage)
        search.record(here, stage)
        if not online and _settled(last, here):
            break
    return here


def _settled(last: Candidate, here: Candidate) -> bool:
    if here.is_enough and here.goal.prefer is None:
        return True
    return last.is_equilibrium and here.is_equilibrium and not here.beats(last)
