"""Envs that no table can hold: learn a mediator with networks, and assess any policies by playing them."""

from importlib.util import find_spec

if find_spec("torch") is None:
    raise ImportError('dbce_solver.neural needs PyTorch: pip install ".[neural]" in a checkout.')

from dbce_solver.neural import report as report  # gives the results their text and HTML forms
from dbce_solver.neural.assessing import assess
from dbce_solver.neural.results import Assessment, Checkpoint, PartEstimate, Solution
from dbce_solver.neural.settings import Settings
from dbce_solver.neural.solving import solve

__all__ = ["Assessment", "Checkpoint", "PartEstimate", "Settings", "Solution", "assess", "solve"]
