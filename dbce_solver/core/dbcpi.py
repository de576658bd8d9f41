"""Density-based correlated policy iteration: solve the stage problem, evaluate Q, and repeat."""

import math

from dbce_solver.core.estimate import Estimate, Evaluate
from dbce_solver.core.goal import Candidate
from dbce_solver.core.search import Search
from dbce_solver.core.stage import solve_stage


def dbcpi(
    search: Search,
    start: Estimate,
    evaluate: Evaluate,
    iterations: int,
    *,
    patience: float = math.inf,
    stage: str = "dbcpi",
    online: bool = False,
) -> Candidate:
    """Iterate from `start` until the policy settles, and return the last one.

    The loop gives up after `patience` iterations that bring no better policy than its earlier ones; slow ones
    count up to three times. With any finite patience it also gives up
    when time is pressing and there is no equilibrium yet.
    An `online` evaluation improves with every call, so the loop then runs to the end and trusts only its latest Q.
    """
    here, waited = search.offer(Candidate(search.goal, start), stage), 0.0
    best: Candidate | None = None
    for iteration in range(iterations):
        if stage == "dbcpi":
            search.run.tell("DBCPI", iteration / iterations)
        began = search.clock.work
        last, here = here, Candidate(search.goal, evaluate(solve_stage(search.goal, here.estimate, search.solver)))
        if online:
            search.best = None
        search.record(search.offer(here, stage), stage)
        # Failing an equilibrium, progress is less regret in all, since the largest lags until the last state is right.
        ahead = best is None or (
            here.beats(best) if here.is_equilibrium or best.is_equilibrium else _total(here) < 0.97 * _total(best)
        )
        best, waited = (here, 0) if ahead else (best, waited + 1 + min(2.0, 10 * (search.clock.work - began)))
        hurry = patience < math.inf and waited and search.clock.is_pressing() and not search.leader.is_equilibrium
        if not online and (_settled(last, here) or waited >= patience or hurry):
            break
    return here


def _settled(last: Candidate, here: Candidate) -> bool:
    if here.is_enough and here.goal.prefer is None:
        return True
    return last.is_equilibrium and here.is_equilibrium and not here.beats(last)


def _total(candidate: Candidate) -> float:
    return float(candidate.estimate.regrets.sum())
