"""What a run is asked, posed on a game. A run that learns its game poses it anew as the steps come in."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.fixed_q.solving import lower_bound
from dbce_solver.problem.goal import Goal
from dbce_solver.requirements import Requirement, error_of
from dbce_solver.runtime.clock import Clock, OutOfTime, within
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.rounds import Plan
from dbce_solver.solution import Settings
from dbce_solver.solving.memory import check_memory


@dataclass(frozen=True)
class Algorithm:
    """How a baseline differs from DBCE."""

    name: str
    enough: float = -math.inf  # an error that needs no lowering
    cap: float | None = None  # an error that the answer must not exceed
    bonus: Callable[[MarkovGame], Floats] | None = None  # (S,): added to every agent's reward
    start: Floats | None = None  # (S, A): a policy near which to look first
    is_imposed: bool = False  # whether everyone has to obey


@dataclass(frozen=True)
class Problem:
    """What a method is asked.

    Attributes:
        tolerance: of the search, which leaves the rest of the settings' for rounding or noise.
        learned_tolerance: takes the place of the settings' if the game is learned.
    """

    requirement: Requirement | None
    algorithm: Algorithm
    settings: Settings
    tolerance: float
    learned_tolerance: float
    scheduler: str | None = None

    @property
    def plan(self) -> Plan:
        given = self.settings
        knows_game = given.method == "exact" and self.algorithm.bonus is None
        return Plan(given.max_iterations, given.refine, given.effort, given.seed, given.jobs, knows_game)

    def bonus(self, game: MarkovGame) -> Floats | None:
        return None if self.algorithm.bonus is None else self.algorithm.bonus(game)

    def pose(self, game: MarkovGame) -> tuple[Goal, float]:
        """The goal in a game, and the lower bound on its error."""
        check_memory(game, self.settings.max_steps if self.settings.method == "sampled" else 0)
        error, dynamics = error_of(game, self.requirement), Dynamics.of(game)
        floor = error.least
        # The bound is part of the certificate, so it gets a quarter of the time limit and at least a second.
        with within(max(1.0, (self.settings.time_limit or math.inf) / 4)), suppress(OutOfTime):
            floor = lower_bound(dynamics, error, Solver(Clock()))
        enough, prefer = max(floor, self.algorithm.enough), self.settings.prefer
        breaks_ties = prefer is not None and self.algorithm.enough == -math.inf and self.requirement is not None
        return Goal(dynamics, error, enough, prefer, self.tolerance, breaks_ties=breaks_ties), floor
