"""A reduction says whether it applies, and gives a `Reduced` problem, which lifts an answer back. So does a chain."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.problem import Problem
from dbce_solver.search.reductions.part import Part


class Reduced(NamedTuple):
    """A problem whose equilibria are equilibria of a larger one, but for near ties and endless play; see the `driver`.

    Attributes:
        parts: each is a part of the game before it, and the last is the problem's own.
        rules_out: whether some action was dropped that is no mere copy of another.
        is_faithful: whether it is proved to keep the best equilibrium, so that its bounds hold for the whole.
    """

    problem: Problem
    parts: tuple[Part, ...] = ()
    rules_out: bool = False
    is_faithful: bool = True

    @property
    def states(self) -> Ints:
        """Those of the whole that it has."""
        states = np.arange(self.problem.dynamics.n_states)
        for part in reversed(self.parts):
            states = part.states[states]
        return states

    def lift(self, policy: Floats) -> Floats:
        """One of its policies as a policy of the whole, which is random in the other states."""
        for part in reversed(self.parts):
            policy = part.lift(policy)
        return policy

    def lower(self, policy: Floats) -> Floats:
        """A policy of the whole as one of its own, without what that puts on dropped actions."""
        for part in self.parts:
            policy = part.lower(policy)
        return self.problem.model.deviations.product.like(policy)


class Reduction(ABC):
    def applies(self, problem: Problem) -> bool:
        return True

    @abstractmethod
    def reduce(self, problem: Problem) -> Reduced: ...


def reduced(problem: Problem, chain: Iterable[Reduction]) -> Reduced:
    """By each reduction in turn that applies."""
    whole = Reduced(problem)
    for reduction in chain:
        if reduction.applies(whole.problem):
            step = reduction.reduce(whole.problem)
            whole = Reduced(
                problem=step.problem,
                parts=whole.parts + step.parts,
                rules_out=whole.rules_out or step.rules_out,
                is_faithful=whole.is_faithful and step.is_faithful,
            )
    return whole


def ruling_out(problem: Problem, usable: Bools) -> Reduced:
    """The problem with its `usable` joint actions `(S, A)` alone."""
    if np.array_equal(usable, problem.dynamics.allowed):
        return Reduced(problem)
    part = Part(problem.model.deviations, usable, np.arange(len(usable)))
    return Reduced(part.problem(problem), (part,), rules_out=True)
