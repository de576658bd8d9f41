"""Newton's method on the equations of a Nash equilibrium, from many starts side by side.

Independent agents have to be exactly indifferent wherever they mix, so their equilibria are mostly isolated points.
A gradient circles round those, but Newton's method lands on them. It does not look at the objective, so the starts do:
they are variants of the leader, or the places where `primal_dual` has ended.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.fixed_q.complementarity import MOST_STEPS
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.numerics.nash import MarkovComplementarity, step_work
from dbce_solver.search.stages.attempt import Attempt, Survey

FEWEST_STARTS, MOST_STARTS = 2, 20

WORK = 0.1
"""An attempt has as many starts as fit in this."""


def forecast(survey: Survey, starts: int | None = None) -> float:
    return MOST_STEPS * step_work(survey.model, starts or _starts(survey))


def run(attempt: Attempt) -> Iterator[Candidate]:
    """From the leader, with some states drawn afresh: about one of them, or all, or any order of magnitude between."""
    leader, count, states = attempt.leader, _starts(attempt.survey), len(attempt.leader.policy)
    is_redrawn = attempt.rng.random((count, states)) < states ** -attempt.rng.random((count, 1))
    policies = [np.where(own[:, None], attempt.random_policy(), leader.policy) for own in is_redrawn]
    return roots(attempt, policies, is_redrawn)


def roots(attempt: Attempt, policies: list[Floats], is_random: Bools) -> Iterator[Candidate]:
    """Yield each different root that these starts lead to, if it is ahead of the leader. See `Complementarity`."""
    model, clock = attempt.survey.model, attempt.solver.clock
    product = model.deviations.product
    with suppress(np.linalg.LinAlgError):
        starts = np.array([product.chances(policy) for policy in policies])
        with np.errstate(all="ignore"):
            found = MarkovComplementarity(model, len(policies)).roots(starts, is_random, clock)
        ends = found.chances[found.are_found]
        for chances in {own.round(6).tobytes(): own for own in ends}.values():
            clock.charge(model.dynamics.work)
            if (root := attempt.survey.scored(product.policy(chances))).is_ahead_of(attempt.leader):
                yield root


def _starts(survey: Survey) -> int:
    each = MOST_STEPS * (step_work(survey.model, 1) - step_work(survey.model, 0))
    return int(np.clip(WORK / each, FEWEST_STARTS, MOST_STARTS)) if math.isfinite(each) else FEWEST_STARTS
