"""Episodes of play as arrays, and the paper's measures over them.

The paper states its requirements on a trajectory `s_0, ..., s_t`: no visit to a set (safety), a set's share of the
visits (frequency), and equal visits to two sets (fairness). Each says that `weights . shares` meets a target.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import terminal_mask
from dbce_solver.problem.measures import DISCOUNTED, Played
from dbce_solver.problem.terms import Distance, Term
from dbce_solver.requirements import Asked, LinearRequirement, States, as_requirement, state_weights
from dbce_solver.requirements.counting import Of, checked_of, mass_of, measure_of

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

    def share(self, states: States, of: Of = "steps") -> float:
        """The share in `states` of all the steps played, of the episodes, or of the discounted steps.

        Over many episodes that run to their end, or are long, it nears the certificate's.
        """
        return float(self.running_share(states, of)[-1])

    def running_share(self, states: States, of: Of = "steps") -> Floats:
        """`(T,)`: the `share` that the steps 0 to `t` show."""
        weights = state_weights(self.game, states)
        measure = measure_of(self.game, checked_of(of), weights)
        densities = measure.in_episodes(weights, self._played)
        return np.asarray(densities.mean(axis=0) / measure.total(mass_of(self.game)))

    def distance(self, requirement: Asked) -> Floats:
        """`(E, T)`: how far the steps 0 to `t` are from the requirement, as a share of those steps.

        For `Safety` it is the share of steps in the states, for `Frequency` that share less the wanted one, and for
        `Fairness` the first share less the second. These and `DensityTarget` keep their sign. A limit, a sum or a
        function has none: it gives its error at the density `shares / (1 - discount)`, times `1 - discount`.

        A share of episodes or of the steps played is one of all the episodes together, so it is their mean distance
        that nears the certificate's. An episode's own share is 1 once it has got there, or its steps there over the
        mean length. A limit or a sum is missed by all episodes alike.
        """
        asked = as_requirement(requirement)
        total = np.zeros(self.rewards.shape[:2])
        for term in [] if asked is None else asked.terms(self.game):
            if not isinstance(term, Distance):
                total += self._running_error(term)
                continue
            gaps = self._gaps(term)
            if isinstance(asked, LinearRequirement):
                return gaps
            total += term.miss(gaps if self._is_by_time(term) else gaps.mean(axis=0))
        return total

    def __repr__(self) -> str:
        episodes, steps, _ = self.rewards.shape
        return f"<Trajectories of {self.game.name!r}: {episodes} episodes of up to {steps} steps>"

    def _counted(self) -> Ints:
        """`(E,)`: the steps whose states count as visits."""
        absorbed = np.isin(self.states[:, -1], self.game.terminal)
        return np.where(absorbed, self.rewards.shape[1], self.lengths)

    @property
    def _played(self) -> Played:
        return Played(self.states, self.lengths, terminal_mask(self.game), self.game.discount)

    def _running_sum(self, weights: Floats) -> Floats:
        seen = weights[self.states[:, :-1]]
        seen[np.arange(seen.shape[1]) >= self._counted()[:, None]] = 0
        return np.cumsum(seen, axis=1, out=seen)

    def _is_by_time(self, term: Term) -> bool:
        """Whether the term is measured as the paper does it: in each trajectory by itself, with no discount."""
        return term.quantities.measures == [DISCOUNTED] and self.game.discount < 1

    def _gaps(self, term: Distance) -> Floats:
        """`(E, T)`: `weights . shares - target`."""
        if not self._is_by_time(term):
            shares = [measure.in_episodes(weights, self._played) for measure, weights in term.weights.items()]
            return np.asarray(np.sum(shares, axis=0) - term.target)
        gaps = self._running_sum(term.weights[DISCOUNTED])
        gaps /= np.minimum(np.arange(1, gaps.shape[1] + 1), self._counted()[:, None])
        gaps -= term.target * (1 - self.game.discount)
        return gaps

    def _running_error(self, term: Term) -> Floats:
        """With a discount of 1 it is the error itself, at the mean visits of all the episodes."""
        errors, step = np.empty(self.rewards.shape[:2]), 1 - self.game.discount
        if not self._is_by_time(term):
            visits = np.bincount(self.states[:, 0], minlength=self.game.n_states)
            for t in range(self.rewards.shape[1]):
                visits += np.bincount(self.states[self.lengths > t, t + 1], minlength=len(visits))
                errors[:, t] = _value(term, visits / len(errors))
            return errors
        for row, states, steps in zip(errors, self.states, self._counted(), strict=True):
            counts = np.zeros(self.game.n_states)
            for t in range(steps):
                counts[states[t]] += 1
                row[t] = step * _value(term, counts / ((t + 1) * step))
            row[steps:] = row[steps - 1]
        return errors


def _value(term: Term, density: Floats) -> float:
    """Of a term of the states' discounted density alone."""
    return term.value(np.concatenate([block.under_random_play(density) for block in term.quantities.blocks]))
