"""A policy, scored against the problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.objective import Aim, Objective
from dbce_solver.problem.problem import Problem
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.sums import Sum


@dataclass(frozen=True)
class Candidate:
    problem: Problem
    estimate: Estimate

    @classmethod
    def of(cls, problem: Problem, policy: Floats) -> "Candidate":
        return cls(problem, Estimate.of(problem.model, policy))

    @property
    def policy(self) -> Floats:
        return self.estimate.policy

    @cached_property
    def occupancies(self) -> Occupancies:
        dynamics, own = self.problem.dynamics, self.estimate.chain
        known = own if own and own.dynamics is dynamics and not own.lasts_too_long else None
        return Occupancies(dynamics, self.problem.error.quantities.meant(dynamics, self.policy), known)

    @cached_property
    def error(self) -> Sum:
        return self.problem.error.at(self.occupancies)

    @cached_property
    def objective(self) -> Objective:
        """The problem's, taken at this policy."""
        return self.problem.objective.at(self.occupancies)

    @property
    def cost(self) -> Sum:
        """The sum that is to be made least, taken at this policy."""
        return self.objective.last.sum

    def price(self, limit_weight: float = 1.0) -> Floats:
        """`(n,)`: the objective's slope by its quantities, if each limit is a cost with this weight."""
        return np.concatenate([*(limit_weight * aim.sum.slope for aim in self.objective.limits), self.cost.slope])

    def step_costs(self, limit_weight: float = 1.0) -> Floats:
        """`(S, A)`: the same, roughly as a cost of each discounted step."""
        costs = self.objective.quantities.rough_costs(self.price(limit_weight)[None], self.cost.mass)
        return np.broadcast_to(costs[..., 0], self.policy.shape)

    @cached_property
    def is_equilibrium(self) -> bool:
        return self.estimate.is_equilibrium(self.problem.tolerance)

    @cached_property
    def seems_an_equilibrium(self) -> bool:
        """Whether it is one, or has only the fault that play lasts too long to be sure."""
        return self.is_equilibrium or self.estimate.tempts_nobody_visibly(self.problem.tolerance)

    @property
    def is_enough(self) -> bool:
        """An equilibrium that needs no improving."""
        return self.is_equilibrium and all(aim.is_met for aim in self.objective.aims)

    def beats(self, other: "Candidate") -> bool:
        """Compare by being an equilibrium, and then by the objective; or if neither is one, by regret."""
        if self.is_equilibrium != other.is_equilibrium:
            return self.is_equilibrium
        if not self.is_equilibrium:
            return self.estimate.regret < other.estimate.regret
        return self.objective.is_better_than(other.objective)

    def is_ahead_of(self, leader: "Candidate", lead: float = 0.0) -> bool:
        """Whether it would beat the `leader` by this share of its cost, as an equilibrium within the limits."""
        if not leader.is_equilibrium:
            return True
        return self.cost.value < leader.cost.value - lead * leader.cost.size - leader.cost.tie

    def holding_its_error(self, problem: Problem) -> Problem:
        """The problem, with this policy's error as `enough` if that is more."""
        return problem if Aim(self.error, problem.enough).is_met else replace(problem, enough=self.error.value)
