"""DBCPI from a random policy.

It suits grid games, whose many pure equilibria DBCPI reaches in a few iterations. It also serves games with so many
actions that a gradient is out of reach.
"""

from collections.abc import Iterator

from dbce_solver.fixed_q.dbcpi import dbcpi
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.stages.attempt import Attempt, Survey
from dbce_solver.search.stages.cleaning import PATIENCE, repaired

MOST_STARTS = 8


def forecast(survey: Survey) -> float:
    return 100 * survey.model.dynamics.work


def run(attempt: Attempt) -> Iterator[Candidate]:
    """One start; or without an equilibrium several, since they nearly always find one sooner than the later stages."""
    for _ in range(MOST_STARTS):
        start = attempt.survey.scored(attempt.random_policy())
        for here in dbcpi(start, attempt.solver, PATIENCE):
            yield here
        *_, here = repaired(attempt, here)
        yield here
        if here.is_equilibrium or attempt.leader.is_equilibrium:
            return
