"""The table of methods: each plugs its way of getting Q into the DBCPI loop."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.goal import Goal
from dbce_solver.core.model import Model
from dbce_solver.core.search import Run, Search
from dbce_solver.refining.optimise import Plan, optimise
from dbce_solver.sampling.experience import Experience, Explorer
from dbce_solver.sampling.player import Player, with_bonus
from dbce_solver.sampling.td import TemporalDifference
from dbce_solver.solution import Settings
from dbce_solver.sources import Source, env_of, game_of

ROUNDS = (0.1, 0.2, 0.4, 1.0)
"""The shares of `max_steps` at which `"sampled"` solves the game as it looks so far, and may stop."""

FEWEST_VISITS = 30
"""Standard errors mean little until every pair has been tried this often."""


def exact(run: Run, goal: Goal, source: Source, bonus: Floats | None, settings: Settings, start: Floats | None) -> None:
    game = game_of(source)
    model = Model.from_tables(goal.dynamics, with_bonus(game.rewards, bonus), game.action_counts)
    optimise(run, model, goal, _plan(settings), start)


def sampled(
    run: Run, goal: Goal, source: Source, bonus: Floats | None, settings: Settings, start: Floats | None
) -> None:
    player = Player(env_of(source, observation="discrete"), np.random.default_rng(settings.seed))
    explorer = Explorer(player, goal.dynamics, run)
    if explorer.n_pairs > settings.max_steps:
        raise ValueError(
            f"{settings.max_steps:,} steps cannot try each of this game's {explorer.n_pairs:,} state-action pairs. "
            "Raise max_steps, or use the method 'exact'."
        )
    for share in ROUNDS:
        explorer.explore(max(1, round(share * settings.max_steps)))
        experience = Experience(explorer, goal.dynamics, game_of(source).action_counts, bonus)
        if experience.fewest >= FEWEST_VISITS and not experience.is_random:
            break
    if experience.untried:
        message = f"The steps never reached {experience.untried:,} state-action pairs, so their Q is a guess."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    optimise(run, experience.model, goal, _plan(settings), start)


def td(run: Run, goal: Goal, source: Source, bonus: Floats | None, settings: Settings, start: Floats | None) -> None:
    rng, iterations = np.random.default_rng(settings.seed), min(settings.max_iterations, settings.max_steps)
    player, search = Player(env_of(source, observation="discrete"), rng), Search(run, goal)
    deviations = Deviations(game_of(source).action_counts, goal.dynamics.allowed)
    learner = TemporalDifference(player, search, deviations, bonus, (iterations, settings.max_steps // iterations), rng)
    first = learner.estimate(goal.dynamics.uniform_policy() if start is None else start)
    try:
        dbcpi(search, first, learner.evaluate, iterations, online=True)
    finally:
        search.publish()


def _plan(settings: Settings) -> Plan:
    return Plan(settings.max_iterations, settings.refine, settings.effort, settings.seed, settings.jobs)


class Method(NamedTuple):
    """A way to get Q, and the defaults that go with it."""

    run: Callable[[Run, Goal, Source, Floats | None, Settings, Floats | None], None]  # with a bonus and a start
    about: str  # where Q comes from, for the command's help
    samples: bool  # whether Q comes from steps
    tolerance: float
    tolerance_share: float  # the part of the tolerance that the search may use; the rest is for rounding or noise
    iterations: int = 40
    refines: bool = True


METHODS = {
    "sampled": Method(sampled, "replayed rollouts", samples=True, tolerance=1e-3, tolerance_share=0.01),
    "td": Method(td, "TD updates", samples=True, tolerance=1e-3, tolerance_share=0.01, iterations=250, refines=False),
    "exact": Method(exact, "the model", samples=False, tolerance=1e-6, tolerance_share=0.5),
}
