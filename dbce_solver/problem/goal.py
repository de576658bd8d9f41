"""What a run looks for among the equilibria: first an error down to `enough`, then the preferred values.

DBCE and the baselines differ only here. `enough` is the lower bound for DBCE, the user's cap for the
constrained method, and infinite for utilitarian CE-Q.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.problem.error import Error
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.measures import Densities
from dbce_solver.problem.model import Model, Units

Preference = Literal["welfare", "egalitarian"]

CAP_PRICE = 10.0
"""What passing the cap on the error is taken to cost a preference, each in its own unit."""


@dataclass(frozen=True)
class Goal:
    dynamics: Dynamics  # the true transitions, which decide the density
    error: Error
    enough: float
    prefer: Preference | None
    tolerance: float  # by which the search judges an equilibrium
    serves_preference: bool = False  # whether the search has turned to the preference, with `enough` as a cap
    breaks_ties: bool = False  # whether the preference is only for choosing among the equilibria of least error

    @property
    def loss_tie(self) -> float:
        """Losses this close count as equal. They are per step, so a game that ends has small ones if it is patient."""
        return max(1e-7 * min(1.0, 100 / self.dynamics.mass), 1e-13)

    def losses(self, units: Units) -> tuple[Floats, Floats]:
        """The preference as a loss, the largest of `slopes @ values + offsets`, of rescaled values from the start."""
        per_step = units.scale / units.scale.max() / self.dynamics.mass
        if self.prefer == "egalitarian":
            # An agent whose every reward is far above another's is never the worst off; clip to keep the LP sane.
            head_start = np.minimum((units.offset - units.offset.min()) / units.scale.max(), 4.0)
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
    def densities(self) -> Densities:
        own = self.estimate.chain
        known = own if own and own.dynamics is self.goal.dynamics and not own.lasts_too_long else None
        meant = self.goal.error.meant(self.goal.dynamics, self.policy)
        return self.goal.error.densities(self.goal.dynamics, meant, known)

    @cached_property
    def error(self) -> float:
        return self.goal.error(self.densities.exact)

    @cached_property
    def scale(self) -> Error:
        """The goal's error, scaled for this policy."""
        return self.goal.error.near(self.densities.exact)

    @cached_property
    def price(self) -> Floats:
        """`(M * S,)`: the slope of the error by the densities, in its unit."""
        return self.scale.slope(self.densities.exact)

    @cached_property
    def losses(self) -> Floats:
        slopes, offsets = self.goal.losses(self.estimate.units)
        return np.asarray(slopes @ (self.goal.dynamics.initial @ self.estimate.values) + offsets)

    @property
    def loss(self) -> float:
        return float(self.losses.max())

    @property
    def objective(self) -> float:
        """What the search now lowers: the error in its unit, or else the loss and a steep price for passing the cap."""
        if not self.goal.serves_preference:
            return self.error / self.goal.error.unit
        return self.loss + CAP_PRICE * max(self.error - self.goal.enough, 0) / self.goal.error.unit

    def step_costs(self, model: Model, weight: float = 1.0) -> Floats:
        """`(S, A)`: the goal's slope here, as a cost of each step. Beside a preference, the error has a `weight`."""
        costs = np.broadcast_to(self.goal.error.by_state(self.price)[:, None], self.policy.shape)
        if not self.goal.serves_preference and self.goal.enough < math.inf:
            return costs
        losses = model.rewards @ self.goal.losses(model.units)[0].mean(axis=0)
        return np.asarray(losses if self.goal.enough == math.inf else losses + weight * costs)

    def is_ahead_of(self, leader: "Candidate", lead: float = 0.0) -> bool:
        """Whether it would beat the `leader` if it were an equilibrium.

        It must do so by the share `lead` of the error. A loss has no natural zero, so there it must lead by a tenth of
        that share of a range of rewards.
        """
        if not leader.is_equilibrium:
            return True
        if self.goal.serves_preference:
            return self.loss < leader.loss - lead / 10 - self.goal.loss_tie
        return self.error < leader.error - lead * abs(leader.error) - leader.scale.tie

    @cached_property
    def is_equilibrium(self) -> bool:
        return self.estimate.is_equilibrium(self.goal.tolerance)

    @cached_property
    def seems_an_equilibrium(self) -> bool:
        """Whether it is one, or has only the fault that play lasts too long to be sure."""
        return self.is_equilibrium or self.estimate.tempts_nobody_visibly(self.goal.tolerance)

    @property
    def is_enough(self) -> bool:
        """An equilibrium whose error needs no improving."""
        return self.is_equilibrium and self.error <= self.goal.enough + self.scale.precision / 2

    def beats(self, other: "Candidate") -> bool:
        """Compare by being an equilibrium (failing that, by regret), then by error, then by preference."""
        if self.is_equilibrium != other.is_equilibrium:
            return self.is_equilibrium
        if not self.is_equilibrium:
            return self.estimate.regret < other.estimate.regret
        if self.is_enough != other.is_enough:
            return self.is_enough
        if not self.is_enough and abs(self.error - other.error) > min(self.scale.tie, other.scale.tie):
            return self.error < other.error
        return self.loss < other.loss - self.goal.loss_tie
