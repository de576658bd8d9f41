"""Certified density-based correlated equilibria of Markov games."""

from dbce_envs import __version__ as __version__
from dbce_solver import baselines
from dbce_solver import presenting as presenting  # gives results their text and HTML forms
from dbce_solver.certificate import Certificate
from dbce_solver.play.certifying import certify
from dbce_solver.play.joint import joint_policy
from dbce_solver.play.mediated import mediated
from dbce_solver.play.mediator import Mediator
from dbce_solver.play.playing import rollout, sample
from dbce_solver.play.recording import save_animation, save_trajectories
from dbce_solver.play.trajectories import Trajectories
from dbce_solver.requirements import (
    AtLeast,
    AtMost,
    Budget,
    DensityFunction,
    DensityTarget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Requirement,
    Safety,
    WeightedSum,
    task,
)
from dbce_solver.runtime.lp import SolverError
from dbce_solver.saving.storage import load, save
from dbce_solver.solution import ConvergenceWarning, Solution
from dbce_solver.solving import solve
from dbce_solver.solving.frontier import Frontier, frontier
from dbce_solver.solving.least_fine import least_fine

__all__ = [
    "AtLeast",
    "AtMost",
    "Budget",
    "Certificate",
    "ConvergenceWarning",
    "DensityFunction",
    "DensityTarget",
    "EqualReturns",
    "Fairness",
    "Frequency",
    "Frontier",
    "Guarantee",
    "Mediator",
    "Requirement",
    "Safety",
    "Solution",
    "SolverError",
    "Trajectories",
    "WeightedSum",
    "baselines",
    "certify",
    "frontier",
    "joint_policy",
    "least_fine",
    "load",
    "mediated",
    "rollout",
    "sample",
    "save",
    "save_animation",
    "save_trajectories",
    "solve",
    "task",
]
