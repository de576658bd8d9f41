"""The chain of reductions, which leaves the part of a game in which its equilibria lie."""

from dbce_solver.problem.problem import Problem
from dbce_solver.search.reductions.chain import Reduced, reduced
from dbce_solver.search.reductions.lone_agent import LoneAgent
from dbce_solver.search.reductions.packing import Packing
from dbce_solver.search.reductions.rescaling import Rescaling
from dbce_solver.search.reductions.ruinous import Ruinous
from dbce_solver.search.reductions.turns import Turns


def narrowed(problem: Problem, lone_agent: LoneAgent | None = None) -> Reduced:
    """Without the actions that no equilibrium plays or needs, and without the states then out of reach."""
    return reduced(problem, [lone_agent or LoneAgent(), Ruinous(), Packing(), Turns(), Rescaling()])
