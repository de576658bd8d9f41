"""What a run looks for among the equilibria: first an error down to `enough`, then the preferred values.

DBCE and the baselines differ only here. `enough` is the lower bound for DBCE, the user's cap for the
constrained method, and infinite for utilitarian CE-Q.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.dynamics import Chain, Dynamics
from dbce_solver.core.estimate import Estimate, Units
from dbce_solver.core.terms import Error

Preference = Literal["welfare", "egalitarian"]


@dataclass(frozen=True)
class Goal:
    dynamics: Dynamics  # the true transitions, which decide the density
    error: Error
    enough: float
    prefer: Preference | None
    tolerance: float  # the regret that the search accepts

    def losses(self, units: Units) -> tuple[Floats, Floats]:
        """The preference as a loss, the largest of `slopes @ values + offsets`, of rescaled values from the start."""
        per_step = units.scale / units.scale.max() / self.dynamics.mass
        if self.prefer == "egalitarian":
            # An agent whose every reward is far above another's is never the worst off; clip to keep the LP sane.
            head_start = np.minimum((units.offset - units.offset.min()) / units.scale.max(), 2.0)
            return -np.diag(per_step), -head_start
        return -per_step[None] * (self.prefer == "welfare"), np.zeros(1)


@dataclass(frozen=True)
class Candidate:
    """A policy, scored against a goal."""

    goal: Goal
    estimate: Estimate

    @property
    def policy(self) -> Floats:
        return self.estimate.policy

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.goal.dynamics, self.policy)

    @cached_property
    def error(self) -> float:
        return self.goal.error(self.chain.density)

    @cached_property
    def scale(self) -> Error:
        """The goal's error, scaled for this policy."""
        return self.goal.error.near(self.chain.density)

    @property
    def tie(self) -> float:
        """Errors this close count as equal: regret within the tolerance can buy about as much."""
        return 1e-5 * self.scale.unit

    @cached_property
    def losses(self) -> Floats:
        slopes, offsets = self.goal.losses(self.estimate.units)
        return np.asarray(slopes @ (self.goal.dynamics.initial @ self.estimate.values) + offsets)

    @property
    def loss(self) -> float:
        return float(self.losses.max())

    @property
    def is_equilibrium(self) -> bool:
        return self.estimate.regret <= self.goal.tolerance

    @property
    def is_enough(self) -> bool:
        """An equilibrium whose error needs no improving."""
        return self.is_equilibrium and self.error <= self.goal.enough + self.scale.precision / 2

    def beats(self, other: "Candidate") -> bool:
        """Compare by being an equilibrium (failing that, by regret), then by error, then by preference."""
        if not (self.is_equilibrium and other.is_equilibrium):
            return self.estimate.regret < other.estimate.regret
        if self.is_enough != other.is_enough:
            return self.is_enough
        if not self.is_enough and abs(self.error - other.error) > min(self.tie, other.tie):
            return self.error < other.error
        return self.loss < other.loss - 1e-7
