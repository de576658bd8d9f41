"""The one problem that every solver reads:

    minimise    objective(quantities of the policy)
    subject to  regret(s, row; policy, Q of the policy) <= slack(s, row),   for the rows of the kind of equilibrium.

DBCE and the baselines differ only here. The error is `enough` at its lower bound for DBCE, at the user's cap for the
constrained method, and always for utilitarian CE-Q. The planner's kind of equilibrium has no rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.model import Model
from dbce_solver.problem.objective import Aim, Objective
from dbce_solver.problem.quantities import Features, Quantities
from dbce_solver.problem.sums import Sum
from dbce_solver.problem.terms import Largest
from dbce_solver.tolerances import TOLERANCE

Preference = Literal["welfare", "egalitarian"]


@dataclass(frozen=True)
class Problem:
    """First an error down to `enough`, and then the preferred returns, among the equilibria of the `model`.

    Attributes:
        dynamics: the true transitions, which decide the quantities. The model's may be an estimate.
        tolerance: by which the search judges an equilibrium.
        is_capped: whether `enough` is a cap to stay within. If not, the preference may only break ties.
    """

    model: Model
    dynamics: Dynamics
    error: Sum
    enough: float = -math.inf
    prefer: Preference | None = None
    tolerance: float = TOLERANCE
    is_capped: bool = False

    @classmethod
    def of_any_equilibrium(cls, model: Model, tolerance: float) -> "Problem":
        dynamics = model.dynamics
        return cls(model, dynamics, Sum.zero(dynamics.n_states, dynamics.mass), 0.0, tolerance=tolerance)

    @cached_property
    def objective(self) -> Objective:
        """It is made from the model's own rewards, so it follows them when they are estimated, reduced or rescaled."""
        error = Aim(self.error, self.enough)
        if self.prefer is None:
            return Objective((error,))
        preference = Aim(Sum.of([loss(self.model, self.prefer)], self.model.dynamics.mass))
        return Objective((preference,) if self.enough == math.inf else (error, preference))

    @property
    def aim_by_aim(self) -> list["Problem"]:
        """For each aim of the objective, the problem in which that is the last."""
        return [self] if len(self.objective.aims) == 1 else [replace(self, prefer=None), self]


def loss(model: Model, prefer: Preference) -> Largest:
    """Minus the preferred figure, less a constant and in the largest of the model's units. See `preferred_figure`."""
    offset, scale = model.units
    returns = Quantities((Features.of_steps(DISCOUNTED, model.rewards),))
    if prefer == "welfare":
        return Largest(returns, -scale[None] / scale.max(), np.zeros(1))
    # An agent whose every reward is far above another's is never the worst off; clip to keep the LP sane.
    head_starts = np.minimum((offset - offset.min()) / scale.max(), 4.0)
    return Largest(returns, -np.diag(scale / scale.max()), -model.dynamics.mass * head_starts)


def preferred_figure(model: Model, prefer: Preference, lost: float) -> float:
    """The welfare or the lowest return, in the game's own units, that a value of the `loss` stands for."""
    offset, scale = model.units
    level = offset.sum() if prefer == "welfare" else offset.min()
    return float(model.dynamics.mass * level - scale.max() * lost)
