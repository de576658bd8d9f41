"""Newton's method on the equations of a Nash equilibrium, from many starts side by side.

Independent agents have to be exactly indifferent wherever they mix, so their equilibria are mostly isolated points.
A gradient circles round those, but Newton's method lands on them. It does not look at the objective, so the starts do:
they are variants of the leader, or the places where `primal_dual` has ended.
"""

import math
from collections.abc import Iterator

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.fixed_q.complementarity import MOST_STEPS
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.numerics.nash import MarkovComplementarity, step_work
from dbce_solver.search.stages.attempt import Attempt, Survey
from dbce_solver.search.stages.cleaning import repaired

FEWEST_STARTS, MOST_STARTS = 2, 20
"""Small batches move on sooner from a new leader."""

MOST_REPAIRS = 4
"""A repair is several iterations of DBCPI, which is too costly for every policy."""

WORK = 0.1
"""An attempt has as many starts as fit in this."""


def forecast(survey: Survey, starts: int | None = None) -> float:
    return MOST_STEPS * step_work(survey.model, starts or _starts(survey))


def run(attempt: Attempt) -> Iterator[Candidate]:
    """From the leader, with some states drawn afresh: about one of them, or all, or any order of magnitude between."""
    leader, count, states = attempt.leader, _starts(attempt.survey), len(attempt.leader.policy)
    is_redrawn = attempt.rng.random((count, states)) < states ** -attempt.rng.random((count, 1))
    policies = [np.where(own[:, None], attempt.random_policy(), leader.policy) for own in is_redrawn]
    return (root for root in roots(attempt, policies, is_redrawn) if root.is_ahead_of(leader))


def finished(attempt: Attempt, policies: list[Floats]) -> Iterator[Candidate]:
    """From policies that are near good equilibria.

    All states have to converge together, which is the rarer the more there are. If that fails from every policy, a few
    are repaired and tried again.
    """
    if not (found := roots(attempt, policies)):
        ends = []
        for policy in policies[:MOST_REPAIRS]:
            *_, end = repaired(attempt, attempt.survey.scored(policy))
            ends.append(end.policy)
            yield end
        found = roots(attempt, ends)
    yield from (root for root in found if root.is_ahead_of(attempt.leader))


def roots(attempt: Attempt, policies: list[Floats], is_random: Bools | bool = False) -> list[Candidate]:
    """Each different one that these starts lead to. `is_random` says in which states a start is drawn at random."""
    model, clock = attempt.survey.model, attempt.solver.clock
    product = model.deviations.product
    starts = np.array([product.chances(policy) for policy in policies])
    equations = MarkovComplementarity(model, len(starts))
    try:
        with np.errstate(all="ignore"):
            found = equations.roots(starts, np.broadcast_to(is_random, starts.shape[:2]), clock)
    except np.linalg.LinAlgError:
        return []
    distinct = {chances.round(6).tobytes(): chances for chances in found.chances[found.are_found]}
    clock.charge(len(distinct) * model.dynamics.work)
    return [attempt.survey.scored(product.policy(chances)) for chances in distinct.values()]


def _starts(survey: Survey) -> int:
    each = MOST_STEPS * (step_work(survey.model, 1) - step_work(survey.model, 0))
    return int(np.clip(WORK / each, FEWEST_STARTS, MOST_STARTS)) if math.isfinite(each) else FEWEST_STARTS
