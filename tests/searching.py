"""Games and policies in the forms that the parts of the search take."""

import math

import numpy as np
from hypothesis import strategies as st

from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.problem.sums import Sum
from dbce_solver.problem.terms import Distance
from dbce_solver.runtime.clock import Clock, silent
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.reductions.packing import Packing
from dbce_solver.search.stages.attempt import Attempt, Survey

seeds = st.integers(0, 10**6)


def model_of(game):
    return Model.of(game).rescaled(outliers=True)


def packed(game):
    """With every state as a start, none is left out."""
    model = Model.of(game.replace(initial=np.full(game.n_states, 1 / game.n_states)))
    (part,) = Packing().reduce(Problem.of_any_equilibrium(model, 1e-6)).parts
    return part, part.model(Model.of(game)).rescaled()


def distance(model, weights, target=0.0):
    """The error `|weights @ density - target|`."""
    return Sum.of([Distance.of({DISCOUNTED: weights}, target)], model.dynamics.mass)


def scored(model, policy, weights, prefer=None):
    """The error is `weights @ density`. With a preference, any error will do."""
    problem = Problem(model, model.dynamics, distance(model, weights), math.inf if prefer else 0.0, prefer, 5e-7)
    return Candidate.of(problem, policy)


def attempt_at(leader):
    return Attempt(Survey(leader.problem), leader, 0, 1.0, np.random.default_rng(0), Solver(Clock()), silent)
