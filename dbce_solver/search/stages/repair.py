"""Any equilibrium, cheaply: DBCPI without an objective, in which states move only to shed their regret.

Q is averaged over the iterations, which damps the cycles that plain DBCPI falls into.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import distribution
from dbce_solver.fixed_q.polytopes import Equilibria
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.stages.attempt import Attempt, Search

PATIENCE = 15
"""The iterations in which the total regret must fall to the share `FALL` of what it was."""

FALL = 0.7

NEARLY = 1e-4
"""A policy with less regret may need only a few iterations."""

TRACES = (1e-4, 1e-6, 1e-8)
"""Probabilities below these shares of a state's largest may be what a smooth method left behind."""


def forecast(search: Search) -> float:
    return 20 * search.model.dynamics.work


def run(attempt: Attempt) -> Iterator[Candidate]:
    """From the leader, or in every other round from a random policy."""
    start = attempt.search.scored(attempt.random_policy()) if attempt.round % 2 else attempt.leader
    return repaired(attempt, start, PATIENCE)


def repaired(attempt: Attempt, start: Candidate, patience: int) -> Iterator[Candidate]:
    """Yield `start` and each iterate, until one is an equilibrium or the regret has stopped falling."""
    here, q, rate = start, start.estimate.q, attempt.rng.uniform(0.4, 1.0)
    mark, waited = math.inf, 0
    yield here
    while not here.is_equilibrium and waited < patience:
        attempt.solver.clock.charge(3 * attempt.search.model.dynamics.work)
        here = attempt.search.scored(Equilibria(replace(here.estimate, q=q), attempt.solver).nearest())
        yield here
        q = q + rate * (here.estimate.q - q)
        total = float(here.estimate.regrets.sum())
        if total < FALL * mark:
            mark, waited = total, 0
        else:
            waited += 1


def cleaned(attempt: Attempt, policy: Floats) -> Candidate:
    """The end of a smooth method, without its traces of probability as far as it stays as good, and nearly repaired."""
    here = attempt.search.scored(policy)
    for trace in TRACES:
        clean = attempt.search.scored(distribution(policy * (policy >= trace * policy.max(axis=1, keepdims=True))))
        if not here.beats(clean):
            here = clean
            break
    if here.estimate.regret < NEARLY or len(attempt.search.smooth_models) > 1:
        *_, last = repaired(attempt, here, patience=3)
        return last if last.is_equilibrium else here
    return here
