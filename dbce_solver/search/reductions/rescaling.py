"""Giving each agent's rewards a range of 1, which is what the search's steps are sized for."""

from dataclasses import replace

from dbce_solver.problem.problem import Problem
from dbce_solver.search.reductions.chain import Reduced, Reduction


class Rescaling(Reduction):
    def reduce(self, problem: Problem) -> Reduced:
        return Reduced(replace(problem, model=problem.model.rescaled()))
