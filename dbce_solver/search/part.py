"""The part of a game that the search needs, packed tightly.

Actions that do not exist, that are not usable, or that do just what an earlier one does are dropped, and the agents
are seated by their numbers of actions if that leaves fewer joint actions. An equilibrium of the part is one of the
whole: telling an agent one of two like actions only tells it more, which cannot make it keener to obey.
"""

import math
import operator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Dynamics, reached
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.model import Model


class Part:
    """Some `states` of a model whose seats are its agents, with their `usable` joint actions.

    Attributes:
        pairs: `(states, joint actions)`: the pair of the whole that each pair of the part stands for.
    """

    def __init__(self, whole: Model, usable: Bools, states: Ints) -> None:
        self._whole, self.states, counts = whole, states, whole.deviations.counts
        exists = np.zeros((len(states), len(counts), max(counts)), bool)
        for agent, count in enumerate(counts):
            exists[:, agent, :count] = whole.deviations.having(usable, agent)[states]
        slots, having = np.argsort(~exists, axis=2, kind="stable"), exists.sum(axis=2)
        seats = np.argsort(-having, axis=1, kind="stable")
        reseated = math.prod(np.take_along_axis(having, seats, 1).max(axis=0)) < math.prod(having.max(axis=0))
        if not reseated:
            seats = np.broadcast_to(np.arange(len(counts)), seats.shape)
        rows, strides = np.arange(len(states)), math.prod(counts) // np.cumprod(counts)
        self.pairs, allowed = states[:, None] * usable.shape[1], np.ones((len(states), 1), bool)
        for agents in seats.T:
            there = np.arange(having[rows, agents].max()) < having[rows, agents, None]
            own = slots[rows, agents, : there.shape[1]]
            steps = np.where(there, own, own[:, :1]) * strides[agents, None]
            self.pairs = (self.pairs[:, :, None] + steps[:, None]).reshape(len(states), -1)
            allowed = (allowed[:, :, None] & there[:, None]).reshape(len(states), -1)
        seated = tuple(np.take_along_axis(having, seats, 1).max(axis=0).tolist())
        self.deviations = Deviations(seated, allowed, seats if reseated else None)

    def dynamics(self, whole: Dynamics) -> Dynamics:
        """Of a part that play never leaves."""
        is_whole = np.array_equal(self.pairs.ravel(), np.arange(whole.allowed.size))
        moves = whole.transitions if is_whole else whole.transitions[self.pairs.ravel()]
        moves = moves if len(self.states) == whole.n_states else moves[:, self.states]
        return Dynamics(moves, whole.discount, whole.initial[self.states], self.deviations.allowed)

    def model(self) -> Model:
        """Likewise."""
        return Model(self.dynamics(self._whole.dynamics), self.rewards(), self.deviations, self._whole.units)

    def rewards(self) -> Floats:
        return np.asarray(self._whole.rewards.reshape(-1, self._whole.rewards.shape[2])[self.pairs])

    def lift(self, policy: Floats) -> Floats:
        """A policy of the whole, which is uniform in the other states."""
        whole, allowed = self._whole.dynamics.uniform_policy(), self.deviations.allowed
        whole[self.states] = 0.0
        whole.ravel()[self.pairs[allowed]] = policy[allowed]
        return whole

    def lower(self, policy: Floats) -> Floats:
        """A policy of the whole as one of the part, without what it puts on dropped actions."""
        kept = policy.ravel()[self.pairs] * self.deviations.allowed
        kept = np.where(kept.any(axis=1, keepdims=True), kept, self.deviations.allowed)
        return np.asarray(kept / kept.sum(axis=1, keepdims=True))


def in_play(usable: Bools, *dynamics: Dynamics) -> Bools:
    """`(S,)`: the states that usable joint actions can lead to from the start, under any of these transitions."""
    if (starts := sum(each.initial for each in dynamics) > np.zeros(len(usable))).all():
        return starts
    return reached(reduce(operator.add, (each.moves(usable) for each in dynamics)), starts)


def distinct(model: Model, usable: Bools, *others: Dynamics) -> Bools:
    """`usable`, less each action that has the same rewards and transitions as an earlier one, whatever others do."""
    rng, deviations = np.random.default_rng(0), model.deviations
    probe = rng.random(len(usable))
    ahead = ((each.transitions @ probe).reshape(usable.shape) for each in {model.dynamics: 0, **dict.fromkeys(others)})
    marks = np.zeros(usable.shape, np.uint64)
    for table in (*model.rewards.transpose(2, 0, 1), *ahead):
        marks = _mixed(marks + (table + 0.0).view(np.uint64))
    marks *= usable
    kept = usable.copy()
    for agent in deviations.choosing:
        grid = deviations.grid(marks, agent)
        weights = rng.integers(2**62, size=(grid.shape[1], 1, grid.shape[3]), dtype=np.uint64) * np.uint64(
            2
        ) + np.uint64(1)
        actions = (grid * weights).sum(axis=(1, 3))
        order = np.argsort(actions, axis=1, kind="stable")
        ranked, first = np.take_along_axis(actions, order, 1), np.ones(actions.shape, bool)
        np.put_along_axis(first, order[:, 1:], ranked[:, 1:] != ranked[:, :-1], 1)
        own = deviations.grid(kept, agent)
        own &= first[:, None, :, None]
    return kept


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A hash in which every bit of a number moves many."""
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))
