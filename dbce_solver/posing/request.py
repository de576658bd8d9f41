"""What a run is asked, and the problem that this poses. A run that learns its game poses it anew as steps come in."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.fixed_q.solving import lower_bound
from dbce_solver.posing.memory import check_memory
from dbce_solver.problem.concept import PLAIN, Concept
from dbce_solver.problem.kind import Obedient
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Preference, Problem
from dbce_solver.problem.sums import Sum
from dbce_solver.requirements import Requirement, error_of
from dbce_solver.runtime.clock import Clock, in_time, within
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.standing import Plan


class Posed(NamedTuple):
    """A requirement in a game: the game's `dynamics`, the `error`, and a `floor` that no policy's error is below.

    The `concept` is what a policy has to be in that game.
    """

    dynamics: Dynamics
    error: Sum
    floor: float
    requirement: Requirement | None = None
    concept: Concept = PLAIN

    @classmethod
    def of(cls, game: MarkovGame, requirement: Requirement | None, concept: Concept = PLAIN) -> "Posed":
        dynamics, error = Dynamics.of(game), error_of(game, requirement)
        floor = in_time(partial(lower_bound, dynamics, error, Solver(Clock())))
        return cls(dynamics, error, error.least if floor is None else floor, requirement, concept.in_game(game))


@dataclass(frozen=True)
class Algorithm:
    """How a baseline differs from DBCE."""

    name: str
    enough: float = -math.inf  # an error that needs no lowering
    cap: float | None = None  # an error that the answer must not exceed
    bonus: Callable[[MarkovGame], Floats] | None = None  # (S, A) or (S, 1): added to every agent's reward
    start: Floats | None = None  # (S, A): a policy near which to look first
    is_imposed: bool = False  # whether everyone has to obey

    @property
    def seeks_the_least(self) -> bool:
        return self.enough == -math.inf


@dataclass(frozen=True)
class Request:
    """What a method is asked.

    Attributes:
        tolerance: at which the answer is judged; or the `learned_tolerance`, if the game is learned.
        search_tolerance: leaves the rest of that for rounding or noise.
    """

    requirement: Requirement | None
    algorithm: Algorithm
    prefer: Preference | None
    plan: Plan
    tolerance: float
    learned_tolerance: float
    search_tolerance: float
    time_limit: float | None = None
    scheduler: str | None = None
    concept: Concept = PLAIN

    def bonus(self, game: MarkovGame) -> Floats | None:
        return None if self.algorithm.bonus is None else self.algorithm.bonus(game)

    def pose(self, game: MarkovGame, steps: int = 0) -> Posed:
        """For a run that keeps a tally of so many `steps`."""
        check_memory(game, steps)
        # The bound is part of the certificate, so it gets a quarter of the time limit and at least a second.
        with within(max(1.0, (self.time_limit or math.inf) / 4)):
            return Posed.of(game, self.requirement, self.concept)

    def problem(self, posed: Posed, model: Model, leeway: float = 0.0) -> Problem:
        """For the game's `model`, or an estimate of it. It stays below a cap by the `leeway`, if it can."""
        algorithm, kind = self.algorithm, posed.concept.kind
        enough = math.inf if self.requirement is None else max(posed.floor, algorithm.enough - leeway)
        return Problem(
            model=model.of_kind(Obedient(is_independent=kind.is_independent) if algorithm.is_imposed else kind),
            dynamics=posed.dynamics,
            error=posed.error,
            enough=enough,
            prefer=self.prefer,
            tolerance=self.search_tolerance,
            is_capped=not algorithm.seeks_the_least,
        )
