"""Episodes of play as arrays, and the paper's measures over them.

The paper states its requirements on a trajectory `s_0, ..., s_t`: no visit to a set (safety), a set's share of the
visits (frequency), and equal visits to two sets (fairness). Each says that `weights . shares` meets a target.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.terms import Distance, Term
from dbce_solver.requirements import Asked, LinearRequirement, States, as_requirement, state_weights

Indices = NDArray[np.int32]


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """`E` episodes of up to `T` steps of `N` agents. Step `t` leads from `states[:, t]` to `states[:, t + 1]`.

    Attributes:
        game: what was played.
        states: `(E, T + 1)` indices. An episode that is over stays in its last state.
        actions: `(E, T, N)`, each agent's own; -1 once the episode is over.
        rewards: `(E, T, N)`; 0 once the episode is over.
        lengths: `(E,)`, the steps that each episode took.
        terminated: `(E,)`, whether it ended because the game was over. The others were cut short.
    """

    game: MarkovGame
    states: Indices
    actions: Indices
    rewards: Floats
    lengths: Ints
    terminated: Bools

    @property
    def returns(self) -> Floats:
        """`(E, N)`: the sum of each agent's rewards."""
        return np.asarray(self.rewards.sum(axis=1))

    @property
    def discounted_returns(self) -> Floats:
        """`(E, N)`: the same with the game's discount. Over long episodes their mean nears the `start_values`."""
        return np.asarray(np.einsum("t,etn->en", self.game.discount ** np.arange(self.rewards.shape[1]), self.rewards))

    def visits(self, states: States) -> Floats:
        """`(E, T)`: how many of the steps 0 to `t` began in `states`. A label counts with its weights.

        A terminal state goes on being visited, as it does in the density. The count of an episode that was cut short
        stays as it was.
        """
        return self._running_sum(state_weights(self.game, states))

    def distance(self, requirement: Asked) -> Floats:
        """`(E, T)`: how far the steps 0 to `t` are from the requirement, as a share of those steps.

        For `Safety` it is the share of steps in the states, for `Frequency` that share less the wanted one, and for
        `Fairness` the first share less the second. These and `DensityTarget` keep their sign. A limit, a sum or a
        function has none: it gives its error at the density `shares / (1 - discount)`, times `1 - discount`.
        """
        asked = as_requirement(requirement)
        if isinstance(asked, LinearRequirement):
            return self._gap(*asked.linear_form(self.game))
        total = np.zeros(self.rewards.shape[:2])
        for term in [] if asked is None else asked.terms(self.game):
            if isinstance(term, Distance):
                total += term.miss(self._gap(term.weights, term.target))
            else:
                total += (1 - self.game.discount) * self._running_error(term)
        return total

    def __repr__(self) -> str:
        episodes, steps, _ = self.rewards.shape
        return f"<Trajectories of {self.game.name!r}: {episodes} episodes of up to {steps} steps>"

    def _counted(self) -> Ints:
        """`(E,)`: the steps whose states count as visits."""
        absorbed = np.isin(self.states[:, -1], self.game.terminal)
        return np.where(absorbed, self.rewards.shape[1], self.lengths)

    def _running_sum(self, weights: Floats) -> Floats:
        seen = weights[self.states[:, :-1]]
        seen[np.arange(seen.shape[1]) >= self._counted()[:, None]] = 0
        return np.cumsum(seen, axis=1, out=seen)

    def _gap(self, weights: Floats, target: float) -> Floats:
        gap = self._running_sum(weights)
        gap /= np.minimum(np.arange(1, gap.shape[1] + 1), self._counted()[:, None])
        gap -= target * (1 - self.game.discount)
        return gap

    def _running_error(self, term: Term) -> Floats:
        errors = np.empty(self.rewards.shape[:2])
        for row, states, steps in zip(errors, self.states, self._counted(), strict=True):
            counts = np.zeros(self.game.n_states)
            for t in range(steps):
                counts[states[t]] += 1
                row[t] = term(counts / ((t + 1) * (1 - self.game.discount)))
            row[steps:] = row[steps - 1]
        return errors
