"""Leaving out the actions that only repeat another, and the states that play cannot reach.

An equilibrium of what is left is one of the whole. None is lost either: telling an agent one of two like actions only
tells it more, which cannot make it keener to obey. A kind of equilibrium for which that is false keeps its copies.
"""

import operator
from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.dynamics import Dynamics, reached
from dbce_solver.problem.problem import Problem
from dbce_solver.search.reductions.chain import Reduced, Reduction
from dbce_solver.search.reductions.part import Part


class Packing(Reduction):
    def reduce(self, problem: Problem) -> Reduced:
        usable = _distinct(problem) if problem.model.kind.merges_copies else problem.dynamics.allowed
        part = Part(problem.model.deviations, usable, np.flatnonzero(_in_play(problem, usable)))
        return Reduced(part.problem(problem), (part,))


def _all_dynamics(problem: Problem) -> list[Dynamics]:
    """The model's, and the true ones if those differ."""
    return list(dict.fromkeys([problem.model.dynamics, problem.dynamics]))


def _in_play(problem: Problem, usable: Bools) -> Bools:
    """`(S,)`: the states that usable joint actions can lead to from the start."""
    dynamics = _all_dynamics(problem)
    if (starts := np.any([each.initial > 0 for each in dynamics], axis=0)).all():
        return np.asarray(starts)
    return reached(reduce(operator.add, (each.moves(usable) for each in dynamics)), np.asarray(starts))


def _distinct(problem: Problem) -> Bools:
    """`(S, A)`: the joint actions without any action that does just what an earlier one does, whatever others do."""
    rng, seating = np.random.default_rng(0), problem.model.deviations
    marks = np.zeros(seating.allowed.shape, np.uint64)
    for table in _effects(problem, rng):
        marks = _mixed(marks + (table.reshape(marks.shape) + 0.0).view(np.uint64))
    marks *= seating.allowed
    kept = seating.allowed.copy()
    for seat in np.flatnonzero(np.array(seating.counts) > 1).tolist():
        grid = seating.grid(marks, seat)
        odd_weights = rng.integers(2**63, size=(grid.shape[1], 1, grid.shape[3]), dtype=np.uint64) | np.uint64(1)
        actions = (grid * odd_weights).sum(axis=(1, 3))
        order = np.argsort(actions, axis=1, kind="stable")
        ranked, first = np.take_along_axis(actions, order, 1), np.ones(actions.shape, bool)
        np.put_along_axis(first, order[:, 1:], ranked[:, 1:] != ranked[:, :-1], 1)
        own = seating.grid(kept, seat)
        own &= first[:, None, :, None]
    return kept


def _effects(problem: Problem, rng: np.random.Generator) -> Iterator[Floats]:
    """Tables with a number for each pair, in which two pairs differ if their rewards, transitions or features do."""
    yield from problem.model.rewards.transpose(2, 0, 1)
    for dynamics in _all_dynamics(problem):
        yield dynamics.transitions @ rng.random(dynamics.n_states)
    for block in problem.error.quantities.blocks:
        if (moves := block.measure.own_moves) is not None:
            yield moves @ rng.random(moves.shape[1])
        if block.width > 1:
            yield from block.costs(np.eye(block.table.shape[0])).transpose(2, 0, 1)


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A hash in which every bit of a number moves many."""
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))
