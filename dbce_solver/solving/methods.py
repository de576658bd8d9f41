"""The table of methods: each plugs its way of getting Q into the DBCPI loop."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dbce_envs import Simulator
from dbce_envs.importers.probe import Probe
from dbce_solver.core.clock import OutOfTime, within
from dbce_solver.core.dbcpi import dbcpi
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.model import Model
from dbce_solver.core.search import Run, Search
from dbce_solver.pools import cluster, cores
from dbce_solver.sampling.budget import TRIAL, default_steps
from dbce_solver.sampling.player import Player, with_bonus
from dbce_solver.sampling.samplers import Batches, Walks
from dbce_solver.sampling.td import TemporalDifference
from dbce_solver.search.driver import optimise
from dbce_solver.solution import DefaultSteps
from dbce_solver.solving.findings import USE_THE_TABLE
from dbce_solver.solving.learning import Learner
from dbce_solver.solving.memory import fitting_steps
from dbce_solver.solving.problem import Problem
from dbce_solver.sources import Source, env_of, game_of, is_bare, may_differ, warn_of_unseen


def exact(run: Run, problem: Problem, source: Source) -> None:
    warn_of_unseen(source, "The method 'exact' reads the table and cannot see a wrapper; 'sampled' can.", 4)
    goal = problem.pose(game := game_of(source))
    model = Model.from_tables(goal.dynamics, with_bonus(game.rewards, problem.bonus(game)), game.action_counts)
    with within(run.clock.remaining()):
        optimise(run, model, goal, problem.plan, problem.algorithm.start)


def sampled(run: Run, problem: Problem, source: Source) -> None:
    cap = None if isinstance(problem.settings.max_steps, DefaultSteps) else problem.settings.max_steps
    with _sampler(run, problem, source, cap) as sampler:
        problem.settings = replace(problem.settings, max_steps=cap or DefaultSteps(default_steps(sampler)))
        if not isinstance(source, Simulator) and sampler.pairs > (cap or math.inf):
            raise ValueError(
                f"{cap:,} steps cannot try each of this game's {sampler.pairs:,} state-action pairs. "
                f"Raise max_steps. {USE_THE_TABLE}"
            )
        with _learning(run, problem, sampler, cap) as learner:
            learner.learn()


def td(run: Run, problem: Problem, source: Source) -> None:
    """Through wrappers, some of the steps are kept to try the policy out."""
    settings, goal = problem.settings, problem.pose(game := game_of(source))
    rng, player = np.random.default_rng(settings.seed), Player(env_of(source, observation="discrete"))
    steps, walks = settings.max_steps, None
    with ExitStack() as stack:
        if may_differ(source):
            walks, steps = Walks(player, True, settings.seed, _teller(run, steps)), steps - int(TRIAL * steps)
            learner = stack.enter_context(_learning(run, problem, walks, settings.max_steps))
        iterations, search = min(settings.max_iterations, steps), Search(run, goal)
        deviations, schedule = Deviations(game.action_counts, game.allowed), (iterations, steps // iterations)
        online = TemporalDifference(
            player, search, deviations, problem.bonus(game), schedule, rng, walks.count if walks else None
        )
        start = problem.algorithm.start
        try:
            with within(run.clock.remaining()):
                first = online.estimate(goal.dynamics.uniform_policy() if start is None else start)
                dbcpi(search, first, online.evaluate, iterations, online=True)
        finally:
            search.publish()
        if walks:
            learner.test()
    problem.advice = ("TD updates leave noise in Q: more steps, or the method 'sampled', may help.",)


@contextmanager
def _sampler(run: Run, problem: Problem, source: Source, cap: int | None) -> Iterator[Batches | Walks]:
    seed, jobs = problem.settings.seed, problem.settings.jobs
    if is_bare(source):
        batches = Batches(game := game_of(source), seed, _teller(run, cap or Batches.budget))
        batches.budget = fitting_steps(game, Batches.budget)
        yield batches
    elif not isinstance(source, Simulator):
        yield Walks(Player(env_of(source)), may_differ(source), seed, _teller(run, cap or Walks.budget))
    else:
        with ExitStack() as stack:
            stack.callback((probe := Probe(source)).close)
            pool = None
            if problem.scheduler is not None or (jobs > 1 and source.makes_envs):
                pool = stack.enter_context(cores(jobs) if problem.scheduler is None else cluster(problem.scheduler))
            elif jobs > 1:
                warnings.warn(
                    "One process takes the steps. For more, give a function that makes the env.", stacklevel=6
                )
            yield Walks(probe, True, seed, _teller(run, cap or Walks.budget), pool)


@contextmanager
def _learning(run: Run, problem: Problem, sampler: Batches | Walks, cap: int | None) -> Iterator[Learner]:
    """A learner that works within the time limit, and has a little time after it to weigh its steps."""
    learner = Learner(run, problem, sampler, cap)

    def conclude(seconds: float) -> None:
        with within(seconds), suppress(OutOfTime):
            learner.conclude()

    try:
        with within(run.clock.remaining()):
            yield learner
    except (OutOfTime, KeyboardInterrupt):
        conclude(1.0)
        raise
    conclude(max(run.clock.limit - run.clock.elapsed(), 1.0))


def _teller(run: Run, budget: int) -> Callable[[int], None]:
    return lambda steps: run.tell("Sampling", steps / budget)


class Method(NamedTuple):
    """A way to get Q, and the defaults that go with it."""

    run: Callable[[Run, Problem, Source], None]
    about: str  # where Q comes from, for the command's help
    samples: bool  # whether Q comes from steps
    tolerance: float
    tolerance_share: float  # the part of the tolerance that the search may use; the rest is for rounding or noise
    iterations: int = 40
    refines: bool = True
    steps: int = 250_000


METHODS = {
    "sampled": Method(
        sampled, "replayed rollouts", samples=True, tolerance=1e-3, tolerance_share=0.01, steps=Batches.budget
    ),
    "td": Method(td, "TD updates", samples=True, tolerance=1e-3, tolerance_share=0.01, iterations=250, refines=False),
    "exact": Method(exact, "the model", samples=False, tolerance=1e-6, tolerance_share=0.5),
}
