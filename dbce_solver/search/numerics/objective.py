"""The descent's objective, as a few rows that should not be positive and a cost on extra variables.

Each term of the error has a variable that its pieces must stay below. Without a `cap`, the cost is the sum of those
variables. With one, that sum must stay below the cap, and the cost is one more variable, above the preference's
losses.
"""

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Chain
from dbce_solver.problem.goal import Candidate
from dbce_solver.problem.model import Model


class Objective:
    """Row `p` is `levels(candidate)[p] + extra[p] . variables`, and the cost is `cost . variables`."""

    def __init__(self, start: Candidate, model: Model) -> None:
        cap = start.goal.enough if start.goal.serves_preference else None
        self._model, self._cap, error = model, cap, start.goal.error
        self._has_error = cap != np.inf
        self._losses = start.goal.losses(model.units)
        term = error.pieces(start.densities.smooth).term if self._has_error else np.zeros(0, int)
        terms, losses = len(set(term)), 0 if cap is None else len(self._losses[1])
        self._caps = int(cap is not None and self._has_error)
        owner = np.concatenate([term, np.full(losses, terms)])
        self.extra = -np.eye(terms + (cap is not None))[owner]
        self.start = np.array([self.levels(start)[: len(owner)][owner == k].max() for k in range(owner.max() + 1)])
        if self._caps:
            self.extra = np.vstack([self.extra, np.append(np.ones(terms), 0)])
        self.cost = np.ones(terms) if cap is None else np.append(np.zeros(terms), 1)
        self._counts = (len(term), losses, self._caps)

    def penalties(self, firmness: float) -> Floats:
        """What a unit of each row's violation costs. A row that defines a variable must cost more than the variable."""
        cap = 1.0 if self._cap is None else firmness
        return np.repeat([2 * cap, 2.0, cap], self._counts)

    def levels(self, candidate: Candidate) -> Floats:
        error, parts = candidate.goal.error, []
        if self._has_error:
            parts.append(error.levels(candidate.densities.smooth))
        if self._cap is not None:
            parts += [candidate.losses, np.full(self._caps, -self._cap / error.unit)]
        return np.concatenate(parts)

    def slopes(self, candidate: Candidate) -> Floats:
        """`(S, A, P)`: the derivatives of `levels` by the policy, by the policy gradient theorem."""
        shape, parts = candidate.policy.shape, []
        if self._has_error:
            densities = candidate.densities
            parts.append(densities.gradient(candidate.goal.error.pieces(densities.smooth).slopes))
        if self._cap is not None:
            density = Chain(self._model.dynamics, candidate.policy).density
            parts.append(density[:, None, None] * candidate.estimate.advantages @ self._losses[0].T)
            parts.append(np.zeros((*shape, self._caps)))
        return np.concatenate(parts, axis=2)
