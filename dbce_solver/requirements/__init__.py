"""What is asked of the density `rho`, which sums to `1 / (1 - discount)`.

A requirement names states, costs or agents, but no game. `requirement.terms(game)` turns it into functions of
play in that game, whose sum is the *error* that the solver makes least. With `of` or `per`, it counts steps
played or episodes instead.
"""

from dbce_solver.requirements.amounts import Budget, EqualReturns, Guarantee
from dbce_solver.requirements.avoided import avoided_weights
from dbce_solver.requirements.kinds import (
    Asked,
    DensityFunction,
    DensityTarget,
    Fairness,
    Frequency,
    LinearRequirement,
    Requirement,
    Safety,
    WeightedSum,
    as_requirement,
    error_of,
)
from dbce_solver.requirements.limits import AtLeast, AtMost
from dbce_solver.requirements.states import States, state_weights
from dbce_solver.requirements.tasks import task

__all__ = [
    "Asked",
    "AtLeast",
    "AtMost",
    "Budget",
    "DensityFunction",
    "DensityTarget",
    "EqualReturns",
    "Fairness",
    "Frequency",
    "Guarantee",
    "LinearRequirement",
    "Requirement",
    "Safety",
    "States",
    "WeightedSum",
    "as_requirement",
    "avoided_weights",
    "error_of",
    "state_weights",
    "task",
]
