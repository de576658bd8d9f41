"""Density-based correlated policy iteration: solve the fixed-Q problem, evaluate Q, and repeat."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from dbce_envs.model.checks import Floats
from dbce_solver.fixed_q.solving import solve_fixed_q
from dbce_solver.problem.candidate import Candidate
from dbce_solver.runtime.lp import Solver

FALL = 0.97
"""Without an equilibrium, an iteration gains if it leaves this share of the total regret or less."""

SLOW = 0.1
"""For each so much work, up to twice, an iteration that gains nothing counts once more."""


def iterates(start: Candidate, evaluate: Callable[[Floats], Candidate], solver: Solver) -> Iterator[Candidate]:
    """Yield the policy of each iteration, for ever."""
    here = start
    while True:
        here = evaluate(solve_fixed_q(here, solver))
        yield here


def dbcpi(start: Candidate, solver: Solver, patience: float = math.inf) -> Iterator[Candidate]:
    """The `iterates` with the model's Q, until the policy settles or `patience` of them have brought no better one."""
    last, best, waited, work = start, None, 0.0, solver.clock.work
    for here in iterates(start, partial(Candidate.of, start.problem), solver):
        yield here
        if best is None or _gains(here, best):
            best, waited = here, 0.0
        else:
            waited += 1 + min(2.0, (solver.clock.work - work) / SLOW)
        if _has_settled(last, here) or waited >= patience:
            return
        last, work = here, solver.clock.work


def _gains(here: Candidate, best: Candidate) -> bool:
    """The total regret counts, since the largest lags until the last state is right."""
    if here.is_equilibrium or best.is_equilibrium:
        return here.beats(best)
    return bool(here.estimate.regrets.sum() < FALL * best.estimate.regrets.sum())


def _has_settled(last: Candidate, here: Candidate) -> bool:
    if here.is_enough:
        return True
    return last.is_equilibrium and here.is_equilibrium and not here.beats(last)
