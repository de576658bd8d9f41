"""Some states and joint actions of a game, packed tightly.

The agents are seated by their numbers of actions, if that leaves fewer joint actions.
"""

import math
from dataclasses import replace

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Dynamics, distribution
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem


class Part:
    """Some `states` that play never leaves, with their `usable` joint actions.

    Attributes:
        pairs: `(states, joint actions)`: the pair of the whole that each pair of the part stands for.
    """

    def __init__(self, whole: Deviations, usable: Bools, states: Ints) -> None:
        self._whole_allowed, self.states, counts = whole.allowed, states, whole.counts
        exists = np.zeros((len(states), len(counts), max(counts)), bool)
        for seat, count in enumerate(counts):
            exists[:, seat, :count] = whole.having(usable, seat)[states]
        slots, having = np.argsort(~exists, axis=2, kind="stable"), exists.sum(axis=2)
        seats = np.argsort(-having, axis=1, kind="stable")
        reseated = math.prod(np.take_along_axis(having, seats, 1).max(axis=0)) < math.prod(having.max(axis=0))
        if not reseated:
            seats = np.broadcast_to(np.arange(len(counts)), seats.shape)
        rows, strides = np.arange(len(states)), math.prod(counts) // np.cumprod(counts)
        self.pairs, allowed = states[:, None] * usable.shape[1], np.ones((len(states), 1), bool)
        for old in seats.T:
            there = np.arange(having[rows, old].max()) < having[rows, old, None]
            own = slots[rows, old, : there.shape[1]]
            steps = np.where(there, own, own[:, :1]) * strides[old, None]
            self.pairs = (self.pairs[:, :, None] + steps[:, None]).reshape(len(states), -1)
            allowed = (allowed[:, :, None] & there[:, None]).reshape(len(states), -1)
        seated = tuple(np.take_along_axis(having, seats, 1).max(axis=0).tolist())
        agents = np.take_along_axis(whole.seats[states], seats, 1)
        self.deviations = Deviations(whole.kind, seated, allowed, agents if reseated or whole.is_reseated else None)

    def problem(self, whole: Problem) -> Problem:
        model = self.model(whole.model)
        dynamics = model.dynamics if whole.dynamics is whole.model.dynamics else self._dynamics(whole.dynamics)
        return replace(whole, model=model, dynamics=dynamics, error=whole.error.within(self.states, self.pairs))

    def model(self, whole: Model) -> Model:
        rewards = whole.rewards.reshape(-1, whole.rewards.shape[2])[self.pairs]
        return Model(self._dynamics(whole.dynamics), rewards, self.deviations, whole.units)

    def lift(self, policy: Floats) -> Floats:
        """A policy of the whole, which is uniform in the other states."""
        whole, allowed = distribution(self._whole_allowed.astype(float)), self.deviations.allowed
        whole[self.states] = 0.0
        whole.ravel()[self.pairs[allowed]] = policy[allowed]
        return whole

    def lower(self, policy: Floats) -> Floats:
        """A policy of the whole as one of the part, without what it puts on dropped actions."""
        kept = policy.ravel()[self.pairs] * self.deviations.allowed
        kept = np.where(kept.any(axis=1, keepdims=True), kept, self.deviations.allowed)
        return np.asarray(kept / kept.sum(axis=1, keepdims=True))

    def _dynamics(self, whole: Dynamics) -> Dynamics:
        is_whole = np.array_equal(self.pairs.ravel(), np.arange(whole.allowed.size))
        moves = whole.transitions if is_whole else whole.transitions[self.pairs.ravel()]
        moves = moves if len(self.states) == whole.n_states else moves[:, self.states]
        return Dynamics(moves, whole.discount, whole.initial[self.states], self.deviations.allowed)
