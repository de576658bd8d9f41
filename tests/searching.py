"""Games and policies in the forms that the parts of the search take."""

import math

import numpy as np
from hypothesis import strategies as st

from dbce_solver.problem.error import Error
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.goal import Candidate, Goal
from dbce_solver.problem.model import Model
from dbce_solver.problem.terms import Distance
from dbce_solver.runtime.clock import Clock, silent
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.part import Part, distinct
from dbce_solver.search.stages.attempt import Attempt, Search

seeds = st.integers(0, 10**6)


def model_of(game):
    return Model.of(game).rescaled(outliers=True)


def packed(game):
    whole = Model.of(game)
    part = Part(whole, distinct(whole, game.allowed), np.arange(game.n_states))
    return part, part.model().rescaled()


def scored(model, policy, weights, prefer=None):
    """The error is `weights @ density`. With a preference, any error will do."""
    error = Error.of([Distance(weights, 0.0)], len(weights), model.dynamics.mass)
    goal = Goal(model.dynamics, error, math.inf if prefer else 0.0, prefer, 5e-7, serves_preference=bool(prefer))
    return Candidate(goal, Estimate.of(model, policy))


def attempt_at(model, leader):
    return Attempt(Search(model, leader.goal), leader, 0, 1.0, np.random.default_rng(0), Solver(Clock()), silent)
