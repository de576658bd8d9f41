"""The table of methods: each plugs its way of getting Q into the DBCPI loop."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.estimate import Model
from dbce_solver.core.search import Search
from dbce_solver.refining.refinement import refine
from dbce_solver.sampling.experience import Experience, Explorer
from dbce_solver.sampling.player import Player, with_bonus
from dbce_solver.sampling.td import TemporalDifference
from dbce_solver.solution import Settings
from dbce_solver.sources import Source, env_of, game_of

ROUNDS = (0.1, 0.2, 0.4, 1.0)
"""The shares of `max_steps` at which `"sampled"` solves the game as it looks so far, and may stop."""

FEWEST_VISITS = 30
"""Standard errors mean little until every pair has been tried this often."""


def exact(search: Search, source: Source, deviations: Deviations, bonus: Floats | None, settings: Settings) -> None:
    dynamics = search.goal.dynamics
    model = Model.rescaling(dynamics, with_bonus(game_of(source).rewards, bonus), deviations)
    dbcpi(
        search,
        model.evaluate(dynamics.uniform_policy()),
        model.evaluate,
        settings.max_iterations,
        patience=_patience(settings),
    )
    if settings.refine:
        refine(search, model, settings.effort, np.random.default_rng(settings.seed))


def sampled(search: Search, source: Source, deviations: Deviations, bonus: Floats | None, settings: Settings) -> None:
    dynamics, rng = search.goal.dynamics, np.random.default_rng(settings.seed)
    explorer = Explorer(Player(env_of(source, observation="discrete"), rng), dynamics, search)
    if explorer.n_pairs > settings.max_steps:
        raise ValueError(
            f"{settings.max_steps:,} steps cannot try each of this game's {explorer.n_pairs:,} state-action pairs. "
            "Raise max_steps, or use the method 'exact'."
        )
    for share in ROUNDS:
        explorer.explore(max(1, round(share * settings.max_steps)))
        experience = Experience(explorer, dynamics, deviations, bonus, settings.seed)
        if share < 1 and experience.fewest < FEWEST_VISITS:
            continue
        # What was best on fewer steps is judged afresh.
        start = experience.evaluate(dynamics.uniform_policy() if search.best is None else search.best.policy)
        search.best = None
        last = dbcpi(search, start, experience.evaluate, settings.max_iterations, patience=_patience(settings))
        if last.estimate.noise is None or (last.is_enough and experience.is_clear(last.estimate, settings.tolerance)):
            break
    if experience.untried:
        message = f"The steps never reached {experience.untried:,} state-action pairs, so their Q is a guess."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if settings.refine:
        refine(search, replace(experience.model, noise=search.leader.estimate.noise), settings.effort, rng)


def td(search: Search, source: Source, deviations: Deviations, bonus: Floats | None, settings: Settings) -> None:
    rng, iterations = np.random.default_rng(settings.seed), min(settings.max_iterations, settings.max_steps)
    schedule = (iterations, settings.max_steps // iterations)
    learner = TemporalDifference(
        Player(env_of(source, observation="discrete"), rng), search, deviations, bonus, schedule, rng
    )
    dbcpi(search, learner.estimate(search.goal.dynamics.uniform_policy()), learner.evaluate, iterations, online=True)


def _patience(settings: Settings) -> float:
    """A loop that is going round in circles hands over early, if there is a later stage to hand over to."""
    return 8 if settings.refine else math.inf


class Method(NamedTuple):
    """A way to get Q, and the defaults that go with it."""

    run: Callable[[Search, Source, Deviations, Floats | None, Settings], None]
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
