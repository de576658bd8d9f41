"""The table of methods: each plugs its way of getting Q into the DBCPI loop."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dbce_solver.posing.request import Request
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock, Progress, last_of, pass_on
from dbce_solver.runtime.lp import Solver
from dbce_solver.sampling.player import with_bonus
from dbce_solver.sampling.quota import BATCHED_STEPS
from dbce_solver.search.driver import optimise
from dbce_solver.search.standing import Context
from dbce_solver.solution import Settings
from dbce_solver.solving.finish import Draft
from dbce_solver.solving.sampled import sampled, td
from dbce_solver.sources import Source, game_of, warn_of_unseen
from dbce_solver.tolerances import TOLERANCE


def exact(request: Request, settings: Settings, source: Source, clock: Clock, progress: Progress) -> Draft:
    advice = "The method 'exact' uses the game's own table, so it ignores a wrapper. 'sampled' includes it."
    warn_of_unseen(source, advice, 4)
    nothing = Draft(game_of(source), settings, None, "start", "finished", lower_bound=-math.inf)
    draft, stopped = last_of(_from_the_table(request, nothing, Context(request.plan, Solver(clock), progress)))
    return (draft or nothing)._replace(stopped=stopped)


def _from_the_table(request: Request, draft: Draft, context: Context) -> Iterator[Draft]:
    """Yield the draft with its lower bound, and then with its policy."""
    game = draft.game
    posed = request.pose(game)
    yield (draft := draft._replace(lower_bound=posed.floor))
    model = Model.from_tables(posed.dynamics, with_bonus(game.rewards, request.bonus(game)), game.action_counts)
    with context.solver.clock.deadline():
        found, stopped = optimise(request.problem(posed, model), context, request.algorithm.start)
    if found is not None:
        bound = found.equilibrium_bound if request.plan.knows_game else None  # else it is of another game
        yield draft._replace(policy=found.policy, stage=found.stage, history=found.history, equilibrium_bound=bound)
    pass_on(stopped)


class Method(NamedTuple):
    """A way to get Q, and the defaults that go with it."""

    run: Callable[[Request, Settings, Source, Clock, Progress], Draft]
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
