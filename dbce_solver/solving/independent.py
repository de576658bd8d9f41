"""The baseline of independent learners, which has no DBCPI loop to share with the others."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dbce_envs import Simulator
from dbce_envs.model.checks import Floats, real_number
from dbce_envs.model.policies import policy_of
from dbce_solver.certificate import certify
from dbce_solver.posing.request import Algorithm
from dbce_solver.problem.concept import Concept
from dbce_solver.requirements import Asked, as_requirement, error_of
from dbce_solver.requirements.parts import check_totals
from dbce_solver.runtime.blas import one_blas_thread
from dbce_solver.runtime.clock import Clock, Progress, last_of
from dbce_solver.sampling.evidence import UNAUDITED, Evidence
from dbce_solver.sampling.player import Player
from dbce_solver.sampling.q_learning import Learners
from dbce_solver.sampling.quota import SURVEY_BY, TRIAL_SHARE
from dbce_solver.sampling.samplers import Walks
from dbce_solver.solution import DefaultSteps, Solution
from dbce_solver.solving.finish import Draft, finish, warn_of_slips
from dbce_solver.solving.progress import reporter
from dbce_solver.solving.settings import settings_from
from dbce_solver.sources import Source, env_of, game_of, may_differ, resolved

STEPS = DefaultSteps(250_000)


def q_learners(
    source: Source, requirement: Asked = None, bound: float | None = None, *, dual_rate: float = 1.0, **options: Any
) -> Solution:
    """Independent Q-learners, who all pay a Lagrangian penalty that grows while the error is above `bound`.

    They learn from `max_steps` steps, and take the density from the table, as DBCE does. Of the other options of
    `solve`, only `seed`, `time_limit`, `tolerance` and `progress` have an effect. The result is judged by
    `equilibrium` and `fine`, but the learners hear no advice and pay no fine. If the env is wrapped, a fifth of
    the steps check that it still plays its table. The status is `"unconverged"` if it does not.

    Args:
        bound: by default the least error of any policy.
        dual_rate: a multiplier's step in a round, in ranges of reward, if the whole density were past the bound.
    """
    if isinstance(source, Simulator):
        raise TypeError(
            "The Q-learners need a table for their densities, and a Simulator has none. Learn one first, and give them "
            "that: q_learners(solve(simulator).game, requirement). Their status is then that of the estimate."
        )
    progress = reporter(options.pop("progress", None))
    game, settings = game_of(source := resolved(source)), settings_from("sampled", options)
    if settings.method != "sampled":
        raise ValueError(f"The Q-learners learn from their own steps, so they cannot use method={settings.method!r}.")
    if real_number("dual_rate", dual_rate) < 0:
        raise ValueError(f"dual_rate must not be negative, and is {dual_rate}.")
    cap = None if bound is None else real_number("bound", bound)
    steps = STEPS if isinstance(settings.max_steps, DefaultSteps) else settings.max_steps
    clock, asked, policy = Clock(settings.time_limit), as_requirement(requirement), policy_of(game, "random")
    check_totals(game, asked)
    Concept.of(settings).in_game(game)  # refuses a fine that does not suit it
    with one_blas_thread():
        aim = certify(game, policy, asked).lower_bound if cap is None else cap
        if math.isinf(aim):
            raise ValueError("This requirement has no lower bound to aim for, so the Q-learners need a `bound`.")
        warn_of_slips(game, asked, stacklevel=2)
        learners = Learners(
            env_of(source, observation="discrete"), error_of(game, asked), aim, dual_rate, settings.seed
        )
        walks = None
        if may_differ(source):
            walks = Walks(Player(env_of(source)), True, settings.seed, lambda _: None, requirement=asked)
        with clock.deadline(), progress as report:
            learned, stopped = last_of(_policies(learners, walks, steps, clock, report))
        draft = Draft(
            game=game,
            settings=replace(settings, refine=False, max_steps=steps),
            policy=policy if learned is None else learned,
            stage="q_learning",
            stopped=stopped,
            env_steps=learners.steps + (walks.steps if walks else 0),
            evidence=_audited(walks) if walks else None,
        )
        algorithm = Algorithm("q_learners" if cap is None else f"q_learners({cap:g})", aim, cap)
        return finish(draft, asked, algorithm, clock, stacklevel=2)


def _policies(learners: Learners, walks: Walks | None, steps: int, clock: Clock, report: Progress) -> Iterator[Floats]:
    """The `walks`, if there are any, take their share of the steps first."""
    if walks:
        walks.take(int(TRIAL_SHARE * steps), SURVEY_BY * clock.limit)
    for policy in learners.policies(steps - (walks.steps if walks else 0)):
        yield policy
        report("Q-learning", learners.steps / steps)


def _audited(walks: Walks) -> Evidence | None:
    """Why the table's figures may not be those of a wrapped env; None if its steps agree with the table."""
    seen = walks.experience()
    if walks.differs is None:
        return None if seen.is_ample else UNAUDITED
    return Evidence(
        doubt=f"These figures come from the game's table, but the env's wrappers change its {walks.differs}. "
        "To learn the game that the wrapped env plays, use solve(env).game."
    )
