"""`neural.assess`: what playing some policies shows, and what a trained deviation gains against them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.neural.advisers import adviser_of
from dbce_solver.neural.conduct import Adviser, Conduct
from dbce_solver.neural.deviation import Deviating, deviations
from dbce_solver.neural.episodes import Episodes, intervals
from dbce_solver.neural.measuring import around, measured, sample_of
from dbce_solver.neural.results import Assessment
from dbce_solver.neural.run import Arguments, Run, running
from dbce_solver.neural.settings import Settings
from dbce_solver.neural.trial import trials
from dbce_solver.problem.concept import Concept, Fine
from dbce_solver.requirements import Asked
from dbce_solver.runtime.clock import Progress, last_of
from dbce_solver.sources import Source

TRAINING_SHARE = 0.6
"""Of the steps and of the time. The trial has the rest."""

HEARS_ADVICE = "Each deviation hears its advice first. A coarse equilibrium does not guard against that."


def assess(
    simulator: Source,
    policies: Any,
    requirement: Asked = None,
    *,
    fine: Fine | None = None,
    max_steps: int = 500_000,
    seed: int | None = 0,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
    device: Any = "cpu",
    jobs: int | None = None,
    scheduler: str | None = None,
    settings: Settings | None = None,
) -> Assessment:
    """Judge any policies by playing them, and train each agent to disobey while the others obey.

    A deviation sees only that agent's observation and its advice. A better one may exist, so a small gain proves
    nothing. The low end of a gain's interval is a lower bound on what the agent can gain.

    Args:
        simulator: a `Simulator`, whose states need not be finite; or a game.
        policies: a result of `neural.solve`, anything that `certify` takes, or policies with memory. Such a policy is
            called as any agent's is, and also has a method `reset()`. Each agent in each copy of the env gets a copy of
            it, which is reset as an episode begins, and is given batches of one observation.
        requirement: as for `neural.solve`. By default that of a result which is given as the policies.
        fine: what an agent pays on each step on which it disobeys. By default that of such a result, or else 0.
        max_steps: of the whole run. The deviations share 60% of them, and the trial has the rest.
        seed, time_limit, progress, device, jobs, scheduler, settings: as for `neural.solve`.
    """
    asked = getattr(policies, "requirement", None) if requirement is None else requirement
    fine = Concept.of(policies).fine if fine is None else fine
    arguments = Arguments(fine, max_steps, seed, time_limit, progress, device, jobs, scheduler, settings)
    with running(simulator, asked, arguments, math.inf) as run:
        adviser = adviser_of(policies, run.reader, run.game)
        with run.clock.deadline():
            trained, stopped = last_of(_training(run, adviser))
            trained = trained or _Trained({}, {}, False)
            trial = None
            if stopped == "finished":
                trial, stopped = last_of(trials(run, [Conduct(adviser, 0.0), *trained.deviations.values()]))
        played, *deviated = trial.episodes if trial else [None]
        gains, gain_intervals = _gains(run, played, dict(zip(trained.deviations, deviated, strict=False)))
        figures = measured(run, played, "time_limit" if stopped == "finished" and trained.is_hurried else stopped)
        if Concept.of(policies).equilibrium == "coarse":
            figures["remarks"] += (HEARS_ADVICE,)
        return Assessment(
            **figures,
            gains=gains,
            gain_intervals=gain_intervals,
            deviation_steps=tuple(trained.steps.get(seat, 0) for seat in range(len(gains))),
        )


class _Trained(NamedTuple):
    """By seat: the deviations so far, and the steps that each has learned from."""

    deviations: dict[int, Deviating]
    steps: dict[int, int]
    is_hurried: bool


def _training(run: Run, adviser: Adviser) -> Iterator[_Trained]:
    """One agent after another. One who has only one action cannot disobey."""
    seats = [seat for seat, count in enumerate(run.reader.counts) if count > 1]
    share, seconds, trained = TRAINING_SHARE / max(len(seats), 1), run.seconds_left, _Trained({}, {}, False)
    for seat in seats:
        before = run.envs.taken
        for now, deviation in deviations(run, adviser, seat, run.schedule(share, share * seconds)):
            run.progress(f"Training a deviation for {run.reader.agents[seat]}", now.done)
            trained = _Trained(
                trained.deviations | {seat: deviation},
                trained.steps | {seat: run.envs.taken - before},
                trained.is_hurried or now.is_hurried,
            )
            yield trained


def _gains(run: Run, played: Episodes | None, deviated: dict[int, Any]) -> tuple[Floats, Floats]:
    """Each episode of a deviation is compared with the one that has the same seed, which cancels much of the luck."""
    question, gains, box = run.question, np.zeros(len(run.reader.agents)), np.zeros((2, len(run.reader.agents)))
    for seat in np.flatnonzero(np.array(run.reader.counts) > 1).tolist():
        if played is None or seat not in deviated:
            gains[seat], box[1, seat] = np.nan, np.inf
            continue
        gains[seat] = deviated[seat].estimate(question)[seat] - played.estimate(question)[seat]
        difference = sample_of(run, deviated[seat]).less(sample_of(run, played))
        box[:, seat] = intervals(difference.draws(run.rng), len(deviated))[:, seat]
    return np.maximum(gains, 0), np.maximum(around(gains, box), 0).T
