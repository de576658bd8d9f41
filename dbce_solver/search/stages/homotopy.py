"""Any equilibrium, where the other stages get stuck: follow the homotopy's path from a random prior."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from dbce_solver.problem.candidate import Candidate
from dbce_solver.runtime.clock import Clock
from dbce_solver.search.numerics.assembly import TooLarge
from dbce_solver.search.numerics.path import Homotopy
from dbce_solver.search.stages.attempt import Attempt, Survey


def forecast(survey: Survey) -> float:
    try:
        return _typical_guesses(survey) * Homotopy(survey.model, Clock()).work
    except TooLarge:
        return math.inf


def run(attempt: Attempt) -> Iterator[Candidate]:
    """Some paths are very long, so it gives up on one, in each round later."""
    most = 2 * _typical_guesses(attempt.survey) * (1 + attempt.round)
    path = Homotopy(attempt.survey.model, attempt.solver.clock).follow(attempt.rng)
    with suppress(np.linalg.LinAlgError):
        for policy in islice(path, most):
            yield (guess := attempt.survey.scored(policy))
            if guess.is_equilibrium:
                return


def _typical_guesses(survey: Survey) -> int:
    return 200 + 20 * survey.model.dynamics.n_states
