"""DBCPI from a random policy. It suits grid games, whose many pure equilibria DBCPI reaches in a few iterations."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate
from dbce_solver.search.stages.attempt import Attempt, Search
from dbce_solver.search.stages.repair import repaired

ITERATIONS, PATIENCE = 10, 3


def forecast(search: Search) -> float:
    return 100 * search.model.dynamics.work


def run(attempt: Attempt) -> Iterator[Candidate]:
    here = attempt.search.scored(attempt.random_policy())
    iterates = dbcpi(here, partial(Estimate.of, attempt.search.model), attempt.solver, PATIENCE)
    for here in islice(iterates, ITERATIONS):
        yield here
    yield from repaired(attempt, here, PATIENCE)
