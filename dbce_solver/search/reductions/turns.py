"""Games in which no two agents choose at once. There is then nothing to correlate, so the kinds mostly coincide."""

from dataclasses import replace

from dbce_solver.problem.problem import Problem
from dbce_solver.search.reductions.chain import Reduced, Reduction


class Turns(Reduction):
    def applies(self, problem: Problem) -> bool:
        return problem.model.kind.in_turns is not problem.model.kind and problem.model.deviations.takes_turns

    def reduce(self, problem: Problem) -> Reduced:
        return Reduced(replace(problem, model=problem.model.of_kind(problem.model.kind.in_turns)))
