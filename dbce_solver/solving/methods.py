"""The table of methods: each plugs its way of getting Q into the DBCPI loop."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs import Simulator
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.tally import Steps
from dbce_solver.core.clock import Clock, OutOfTime, Progress, Stop, stop_of, within
from dbce_solver.core.dbcpi import iterates
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.history import Entry
from dbce_solver.core.lp import Solver, surviving
from dbce_solver.core.model import Model
from dbce_solver.pools import cluster, cores
from dbce_solver.sampling.budget import TRIAL, default_steps
from dbce_solver.sampling.player import Player, with_bonus
from dbce_solver.sampling.samplers import Batches, Walks
from dbce_solver.sampling.td import TemporalDifference
from dbce_solver.search.driver import Result, impose, optimise
from dbce_solver.solution import DefaultSteps
from dbce_solver.solving.findings import USE_THE_TABLE
from dbce_solver.solving.finish import Draft
from dbce_solver.solving.learning import Learner, Run
from dbce_solver.solving.memory import fitting_steps
from dbce_solver.solving.problem import Problem
from dbce_solver.sources import Source, env_of, game_of, is_bare, may_differ, warn_of_unseen


def exact(problem: Problem, source: Source, clock: Clock, progress: Progress) -> Draft:
    warn_of_unseen(source, "The method 'exact' reads the table and cannot see a wrapper; 'sampled' can.", 4)
    game = game_of(source)
    try:
        goal = problem.pose(game)
        model = Model.from_tables(goal.dynamics, with_bonus(game.rewards, problem.bonus(game)), game.action_counts)
        with within(clock.remaining()):
            if problem.algorithm.is_imposed:
                found = impose(model, goal, problem.plan, clock, progress)
            else:
                found = optimise(model, goal, problem.plan, clock, progress, problem.algorithm.start)
    except (OutOfTime, KeyboardInterrupt) as error:
        found = Result(None, "start", (), stop_of(error))
    return Draft(game, problem.settings, found.policy, found.stage, found.stopped, found.history, problem.floor)


def sampled(problem: Problem, source: Source, clock: Clock, progress: Progress) -> Draft:
    run = Run(clock, progress)
    cap = None if isinstance(problem.settings.max_steps, DefaultSteps) else problem.settings.max_steps
    try:
        with _sampler(run, problem, source, cap) as sampler:
            problem.settings = replace(problem.settings, max_steps=cap or DefaultSteps(default_steps(sampler)))
            if not isinstance(source, Simulator) and sampler.pairs > (cap or math.inf):
                raise ValueError(
                    f"{cap:,} steps cannot try each of this game's {sampler.pairs:,} state-action pairs. "
                    f"Raise max_steps. {USE_THE_TABLE}"
                )
            with _learning(run, problem, sampler, cap) as learner:
                learner.learn()
    except (OutOfTime, KeyboardInterrupt) as error:
        return _draft(run, problem, stop_of(error))
    return _draft(run, problem, "time_limit" if problem.hurried else "finished")


def td(problem: Problem, source: Source, clock: Clock, progress: Progress) -> Draft:
    """Through wrappers, some of the steps are kept to try the policy out."""
    run, settings, game = Run(clock, progress), problem.settings, game_of(source)
    try:
        goal, player = problem.pose(game), Player(env_of(source, observation="discrete"))
        if may_differ(source):
            steps = settings.max_steps - int(TRIAL * settings.max_steps)
            walks = Walks(player, True, settings.seed, _teller(run, settings.max_steps))
            with _learning(run, problem, walks, settings.max_steps) as learner:
                _iterate_online(run, problem, goal, player, steps, walks.count)
                learner.test()
        else:
            _iterate_online(run, problem, goal, player, settings.max_steps, None)
    except (OutOfTime, KeyboardInterrupt) as error:
        return _draft(run, problem, stop_of(error))
    advice = "TD updates leave noise in Q: more steps, or the method 'sampled', may help."
    return _draft(run, problem, "time_limit" if problem.hurried else "finished")._replace(advice=(advice,))


def _iterate_online(
    run: Run, problem: Problem, goal: Goal, player: Player, steps: int, count: Callable[[Steps], None] | None
) -> None:
    """Q improves with every iteration, so the loop runs to the end and trusts only its latest policy."""
    game, iterations = player.game, min(problem.settings.max_iterations, steps)
    deviations, rng = Deviations(game.action_counts, game.allowed), np.random.default_rng(problem.settings.seed)
    schedule = iterations, steps // iterations
    online = TemporalDifference(player, goal.dynamics, deviations, problem.bonus(game), schedule, rng, count)
    run.policy = goal.dynamics.uniform_policy() if problem.algorithm.start is None else problem.algorithm.start
    run.stage = "dbcpi"
    try:
        with within(run.clock.remaining()), surviving("DBCPI"):
            loop = iterates(Candidate(goal, online.estimate(run.policy)), online.evaluate, Solver(run.clock))
            for done in range(iterations):
                run.tell("DBCPI", done / iterations)
                here = next(loop)
                run.policy = here.policy
                entry = Entry("dbcpi", here.error, sp.csr_array(here.policy), run.clock.elapsed(), online.steps)
                run.history.append(entry)
    finally:
        run.env_steps = online.steps


def _draft(run: Run, problem: Problem, stopped: Stop) -> Draft:
    if problem.game is None:
        raise KeyboardInterrupt if stopped == "interrupted" else TimeoutError("The env took too long to start.")
    return Draft(
        game=problem.game,
        settings=problem.settings,
        policy=run.policy,
        stage=run.stage,
        stopped=stopped,
        history=tuple(run.history),
        lower_bound=problem.floor,
        env_steps=run.env_steps,
        evidence=problem.evidence,
        remarks=problem.remarks,
        advice=problem.advice,
    )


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
        sampled, "replayed rollouts", samples=True, tolerance=1e-3, tolerance_share=0.01, steps=Batches.budget
    ),
    "td": Method(td, "TD updates", samples=True, tolerance=1e-3, tolerance_share=0.01, iterations=250, refines=False),
    "exact": Method(exact, "the model", samples=False, tolerance=1e-6, tolerance_share=0.5),
}
