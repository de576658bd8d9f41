"""Figures. Each function returns a Matplotlib `Figure`, made without pyplot: save it with `savefig`."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError('Figures need Matplotlib: pip install ".[plot]" in a checkout.')

from dbce_solver.plots.comparison import convergence, tradeoff
from dbce_solver.plots.over_time import trajectories
from dbce_solver.plots.play import policy
from dbce_solver.plots.price import frontier

__all__ = ["convergence", "frontier", "policy", "tradeoff", "trajectories"]
