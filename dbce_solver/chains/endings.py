"""Ways to the end of a game that has no discount. An agent who can *rest*, for ever and unpaid, needs no end."""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_envs.model.ending import distances, resting_pairs
from dbce_solver.chains.dynamics import Dynamics


class Rests(NamedTuple):
    """The `pairs` `(S, A)` that can be repeated for ever at no reward, and each state's `component` among them."""

    pairs: Bools
    component: Ints

    @classmethod
    def of(cls, dynamics: Dynamics, rewards: Floats, usable: Bools) -> "Rests":
        """`rewards` are `(S, A)`."""
        if not dynamics.is_endless:
            return cls(np.zeros(usable.shape, bool), np.arange(len(usable)))
        return cls(*resting_pairs(dynamics.transitions, usable, rewards[..., None]))

    @property
    def states(self) -> Bools:
        return np.asarray(self.pairs.any(axis=1))

    def best_in_reach(self, values: Floats) -> Floats:
        """`(S,)`: the highest of the `values` in each state's component, within which play moves for free."""
        highest = np.full(len(values), -np.inf)
        np.maximum.at(highest, self.component, values)
        return np.asarray(highest[self.component])


def progress(dynamics: Dynamics, usable: Bools, targets: Bools, lengths: Floats | float = 1.0) -> Floats:
    """`(S, A)`: the chance that each usable pair gets nearer to the `targets` or the end. See `distances`."""
    distance = distances(dynamics.transitions, usable, targets | (dynamics.ending == 1), lengths)
    pair, origin, target = dynamics.links
    chances = np.bincount(pair, dynamics.transitions.data * (distance[target] < distance[origin]), usable.size)
    return np.asarray(chances.reshape(usable.shape) * usable)


def soonest_over(dynamics: Dynamics, rewards: Floats, usable: Bools) -> Ints:
    """`(S,)`: joint actions that rest wherever they can, and elsewhere head for a rest or the end.

    Policy iteration must start from these. It would never take up a rest, whose first step gains nothing. And from
    these it never takes up any other endless play, whose first step would have to gain something.
    """
    rests = Rests.of(dynamics, rewards, usable)
    merits = np.where(rests.states[:, None], rests.pairs, progress(dynamics, usable, rests.states))
    return np.asarray(np.where(usable, merits, -1.0).argmax(axis=1))
