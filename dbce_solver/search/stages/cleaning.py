"""Making an equilibrium of a policy that is nearly one."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.fixed_q.dbcpi import FALL
from dbce_solver.fixed_q.polytopes import Equilibria
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.stages.attempt import Attempt
from dbce_solver.tolerances import RELATIVE

PATIENCE = 3
"""A repair ends after so many iterations in which the total regret does not fall."""

TRACES = (1e-4, 1e-6, 1e-8)
"""Probabilities below these shares of a state's largest may be what a smooth method left behind."""


def repaired(attempt: Attempt, start: Candidate) -> Iterator[Candidate]:
    """Yield `start` and each iterate of DBCPI without an objective, in which states move only to shed their regret.

    Q is averaged over the iterations, which damps the cycles that plain DBCPI falls into.
    """
    here, q, rate = start, start.estimate.q, attempt.rng.uniform(0.4, 1.0)
    mark, waited = math.inf, 0
    yield here
    while not here.is_equilibrium and waited < PATIENCE:
        attempt.solver.clock.charge(3 * attempt.survey.model.dynamics.work)
        here = attempt.survey.scored(Equilibria(replace(here.estimate, q=q), attempt.solver).nearest())
        yield here
        q = q + rate * (here.estimate.q - q)
        total = float(here.estimate.regrets.sum())
        if total < FALL * mark:
            mark, waited = total, 0
        else:
            waited += 1


def cleaned(attempt: Attempt, policy: Floats) -> Candidate:
    """The end of a smooth method, without its traces of probability as far as it stays as good, and nearly repaired."""
    here = attempt.survey.scored(policy)
    product = attempt.survey.model.deviations.product
    chances = product.chances(policy)
    largest = np.hstack([chances[:, own].max(axis=1, keepdims=True) for own in product.places])[:, product.factor]
    for trace in TRACES:
        clean = attempt.survey.scored(product.policy(chances * (chances >= trace * largest)))
        if not here.beats(clean):
            here = clean
            break
    if here.estimate.regret < RELATIVE or len(attempt.survey.smooth_models) > 1:
        *_, last = repaired(attempt, here)
        return last if last.is_equilibrium else here
    return here
