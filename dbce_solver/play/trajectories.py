"""Episodes of play as arrays, and what they show."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_envs.parallel.sampler import step_costs
from dbce_solver.play import distances
from dbce_solver.play.distances import Played, Seen
from dbce_solver.requirements import Asked, States, as_requirement
from dbce_solver.requirements.counting import Of, checked_of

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
        reported: the `costs`, if an env reported them or they were drawn. Otherwise they follow from the game's table.
    """

    game: MarkovGame
    states: Indices
    actions: Indices
    rewards: Floats
    lengths: Ints
    terminated: Bools
    reported: Mapping[str, Floats] | None = None

    @cached_property
    def costs(self) -> dict[str, Floats]:
        """For each cost, `(E, T)`: that of each step; 0 once the episode is over."""
        if self.reported is None:
            return from_the_table(self, step_costs)
        return {name: np.zeros(self.rewards.shape[:2]) for name in self.game.costs} | dict(self.reported)

    @property
    def returns(self) -> Floats:
        """`(E, N)`: the sum of each agent's rewards."""
        return np.asarray(self.rewards.sum(axis=1))

    @property
    def discounted_returns(self) -> Floats:
        """`(E, N)`: the same with the game's discount. Over long episodes their mean nears the `start_values`."""
        return np.asarray(np.einsum("t,etn->en", self.game.discount ** np.arange(self.rewards.shape[1]), self.rewards))

    def visits(self, states: States) -> Floats:
        """`(E, T)`: how many of the steps 0 to `t` began in `states`. A label or a cost counts with its weights.

        A terminal state goes on being visited, as it does in the density. The count of an episode that was cut short
        stays as it was.
        """
        return distances.running_sum(as_played(self), Seen.of(as_played(self), states))

    def share(self, states: States, of: Of = "steps") -> float:
        """The share in `states` of all the steps played, of the episodes, or of the discounted steps.

        Over many episodes that run to their end, or are long, it nears the certificate's.
        """
        return float(self.running_share(states, of)[-1])

    def running_share(self, states: States, of: Of = "steps") -> Floats:
        """`(T,)`: the `share` that the steps 0 to `t` show."""
        return np.asarray(distances.running_share(as_played(self), states, checked_of(of)).mean(axis=0))

    def distance(self, requirement: Asked) -> Floats:
        """`(E, T)`: how far the steps 0 to `t` are from the requirement, as a share of those steps.

        For `Safety` it is the share of steps in the states, for `Frequency` that share less the wanted one, and for
        `Fairness` the first share less the second. These and `DensityTarget` keep their sign. A limit, a sum or a
        function has none: it gives its error at the density `shares / (1 - discount)`, times `1 - discount`.

        A share of episodes or of the steps played is one of all the episodes together, so it is their mean distance
        that nears the certificate's. An episode's own share is 1 once it has got there, or its steps there over the
        mean length. A limit or a sum is missed by all episodes alike.

        So is a `Budget`, a `Guarantee` or `EqualReturns`. It gives its error in its own units, at the mean of all the
        episodes so far. For a discounted total, an episode that has not ended is taken to go on as it has begun.
        """
        return distances.distance(as_played(self), as_requirement(requirement))

    def __repr__(self) -> str:
        episodes, steps, _ = self.rewards.shape
        return f"<Trajectories of {self.game.name!r}: {episodes} episodes of up to {steps} steps>"


def as_played(run: Trajectories) -> Played:
    return Played(run.game, run.states, run.rewards, run.lengths, lambda: run.costs)


def from_the_table(
    run: Trajectories, costs_of: Callable[[MarkovGame, Ints, Ints], dict[str, Floats]]
) -> dict[str, Floats]:
    """The costs of each step, where `costs_of` gives those of some pairs and next states."""
    costs = {name: np.zeros(run.rewards.shape[:2]) for name in run.game.costs}
    if costs:
        is_taken = np.arange(run.rewards.shape[1]) < run.lengths[:, None]
        pairs = run.states[:, :-1][is_taken].astype(np.intp)
        for count, own in zip(run.game.action_counts, run.actions[is_taken].T, strict=True):
            pairs = pairs * count + own
        for name, own in costs_of(run.game, pairs, run.states[:, 1:][is_taken].astype(np.intp)).items():
            costs[name][is_taken] = own
    return costs
