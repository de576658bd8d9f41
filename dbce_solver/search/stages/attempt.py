"""What a stage is given to work with."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import distinct_rows
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import Progress
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.numerics.assembly import MOST_ENTRIES, TooLarge
from dbce_solver.search.numerics.newton import Neighbourhoods
from dbce_solver.search.stages.allowance import allowance

LARGEST_SMOOTH_REWARD = 30.0
"""In ranges of the ordinary rewards. Steps that follow a gradient cannot serve both these and much larger ones."""

LARGE_NEWTON_WORK = 0.12
"""A game is *large* if a Newton step takes more work, as it does from about 500 states that have no structure."""


@dataclass(frozen=True)
class Survey:
    """A problem, with what has been worked out about it for all attempts to share."""

    problem: Problem

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": replace(self.problem)}  # without what either has cached

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def seeks_nash(self) -> bool:
        """Whether the agents act independently, and can disobey."""
        return self.model.kind.is_independent and self.model.deviations.n_rows > 0

    def scored(self, policy: Floats) -> Candidate:
        return Candidate.of(self.problem, policy)

    @cached_property
    def smooth_models(self) -> list[Model]:
        """The model; or if it has outliers, one in which they are cut down and one whose units span them."""
        largest = LARGEST_SMOOTH_REWARD
        if np.abs(self.model.rewards).max() <= largest:
            return [self.model]
        clipped = replace(self.model, rewards=np.clip(self.model.rewards, -largest, largest))
        return [clipped, self.model.rescaled(outliers=True)]

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.model)

    @cached_property
    def newton_work(self) -> float:
        """Of one step of the interior-point method; infinite if the game is beyond its reach."""
        try:
            return self.neighbourhoods.work
        except TooLarge:
            return math.inf

    @property
    def is_large(self) -> bool:
        return self.newton_work > LARGE_NEWTON_WORK

    @cached_property
    def step_work(self) -> float:
        """Of one first-order step from one policy; infinite if the tables of all the lanes would not fit in memory."""
        model, dynamics = self.model, self.model.dynamics
        columns = model.rewards.shape[2] + len(self.problem.objective.quantities.measures)
        pairs = columns * dynamics.allowed.size
        entries = dynamics.n_states * model.deviations.size
        if max(8 * pairs, 2 * entries, dynamics.transitions.nnz) > MOST_ENTRIES:
            return math.inf
        links = columns * np.diff(dynamics.transitions.indptr)[distinct_rows(dynamics)[0]].sum()
        products = dynamics.allowed.size * (len(model.deviations.product.sizes) ** 2 - 1)
        return float(2e-9 * links + 9e-9 * pairs + 4.5e-9 * entries + 1e-9 * products)


@dataclass(frozen=True)
class Attempt:
    """One try of one stage. It depends on these alone, so any process can make it.

    Attributes:
        leader: the best policy so far.
        round: counts from 0.
        progress: for an activity of the stage's own.
    """

    survey: Survey
    leader: Candidate
    round: int
    effort: float
    rng: np.random.Generator
    solver: Solver
    progress: Progress

    @cached_property
    def smooth(self) -> Problem:
        """The problem that gradients follow. The rounds take each smooth model in turn.

        The error has the unit that it has at the leader.
        """
        models = self.survey.smooth_models
        return replace(self.survey.problem, model=models[self.round % len(models)], error=self.leader.error)

    def worth_of(self, promise: Candidate) -> float:
        """The work that it is worth to make an equilibrium of a policy, by how far that is ahead of the leader."""
        if not self.leader.is_equilibrium:
            return self.effort * allowance(math.inf)
        return self.effort * allowance((self.leader.cost.value - promise.cost.value) / self.leader.cost.unit)

    def smoothly_scored(self, policy: Floats) -> Candidate:
        return Candidate.of(self.smooth, policy)

    def truly_scored(self, smooth: Candidate) -> Candidate:
        """The same policy in the search's own problem."""
        if self.smooth.model is self.survey.model:
            return Candidate(self.survey.problem, smooth.estimate)
        return self.survey.scored(smooth.policy)

    def random_policy(self) -> Floats:
        """Squaring the weights makes a few choices stand out in each state."""
        deviations = self.survey.model.deviations
        exists = deviations.product.chances(deviations.allowed) > 0
        return deviations.product.policy(self.rng.exponential(size=exists.shape) ** 2 * exists)

    def log_uniform(self, low: float, high: float) -> float:
        """A setting that no one value suits. Variety matters more than the exact range."""
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))
