"""The table of methods: each plugs its way of getting Q into the DBCPI loop."""

import math
from collections.abc import Callable
from typing import NamedTuple

from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock, OutOfTime, Progress, stop_of, within
from dbce_solver.sampling.budget import BATCHED_STEPS
from dbce_solver.sampling.player import with_bonus
from dbce_solver.search.driver import Result, impose, optimise
from dbce_solver.solving.finish import Draft
from dbce_solver.solving.problem import Problem
from dbce_solver.solving.sampled import sampled, td
from dbce_solver.sources import Source, game_of, warn_of_unseen
from dbce_solver.tolerances import TOLERANCE


def exact(problem: Problem, source: Source, clock: Clock, progress: Progress) -> Draft:
    advice = "The method 'exact' uses the game's own table, so it ignores a wrapper. 'sampled' includes it."
    warn_of_unseen(source, advice, 4)
    game, floor = game_of(source), -math.inf
    try:
        goal, floor = problem.pose(game)
        model = Model.from_tables(goal.dynamics, with_bonus(game.rewards, problem.bonus(game)), game.action_counts)
        with within(clock.remaining()):
            if problem.algorithm.is_imposed:
                found = impose(model, goal, problem.plan, clock, progress)
            else:
                found = optimise(model, goal, problem.plan, clock, progress, problem.algorithm.start)
    except (OutOfTime, KeyboardInterrupt) as error:
        found = Result(None, "start", (), stop_of(error))
    return Draft(game, problem.settings, found.policy, found.stage, found.stopped, found.history, floor)


class Method(NamedTuple):
    """A way to get Q, and the defaults that go with it."""

    run: Callable[[Problem, Source, Clock, Progress], Draft]
    about: str  # where Q comes from, for the command's help
    samples: bool  # whether Q comes from steps
    tolerance: float
    tolerance_share: float  # the part of the tolerance that the search may use; the rest is for rounding or noise
    iterations: int = 40
    refines: bool = True
    steps: int = 250_000


METHODS = {
    "sampled": Method(
        sampled, "replayed rollouts", samples=True, tolerance=1e-3, tolerance_share=0.01, steps=BATCHED_STEPS
    ),
    "td": Method(td, "TD updates", samples=True, tolerance=1e-3, tolerance_share=0.01, iterations=250, refines=False),
    "exact": Method(exact, "the model", samples=False, tolerance=TOLERANCE, tolerance_share=0.5),
}
