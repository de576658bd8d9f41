"""`solve`, and the run that it shares with the baselines: bound, search, certify."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_envs.model.coverage import CAVEAT
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.obstacle import in_words, obstacle
from dbce_solver.certificate.remarks import on_limits
from dbce_solver.certificate.verdict import Status, verdict
from dbce_solver.core.clock import Clock, OutOfTime, within
from dbce_solver.core.dynamics import Dynamics
from dbce_solver.core.goal import Goal, Preference
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import Solver
from dbce_solver.core.model import Model
from dbce_solver.core.search import Progress, Run
from dbce_solver.core.stage import lower_bound
from dbce_solver.requirements import Asked, as_requirement, error_of
from dbce_solver.requirements.parts import IdleRequirementWarning, slips
from dbce_solver.sampling.player import with_bonus
from dbce_solver.solution import ConvergenceWarning, Iteration, Settings, Solution, Stop
from dbce_solver.solving.methods import METHODS
from dbce_solver.solving.settings import settings_from
from dbce_solver.sources import Source, game_of, resolved

GRACE = 2.0
"""The seconds for certifying a run that was cut short; or a quarter of the time limit, if that is more."""


def solve(
    source: Source,
    requirement: Asked = None,
    *,
    method: str | None = None,
    prefer: Preference | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    tolerance: float | None = None,
    max_steps: int = 250_000,
    max_iterations: int | None = None,
    refine: bool = True,
    effort: float = 1.0,
    jobs: int = 1,
    progress: Progress | None = None,
) -> Solution:
    """Find a correlated equilibrium whose density best meets the requirement.

    On a time limit or Ctrl-C, the best policy so far is returned with its true status.

    Args:
        source: a `MarkovGame`, a registered game's name, or an env that plays a game. Wrappers are honoured, and the
            env is reset and stepped.
        requirement: what is asked of the density. With None, any equilibrium will do.
        method: where Q comes from: `"sampled"` (rollouts; the default for an env), `"exact"` (the model; the
            default for a game) or `"td"` (the paper's online update).
        prefer: among the equilibria of least error, the one of highest total value (`"welfare"`) or the one that
            is best for the agent who is worst off (`"egalitarian"`).
        seed: the same seed gives the same answer, unless the time limit cuts in. None draws one.
        time_limit: in seconds.
        tolerance: the gain from disobeying that counts as none, as a share of what the agent has at stake.
            By default 1e-6 for `"exact"`, else 1e-3.
        max_steps: the most env steps to take.
        max_iterations: of one DBCPI loop. By default 250 for `"td"`, else 40.
        refine: False stops after plain DBCPI. `"td"` always does.
        effort: scales the work that the stages after DBCPI may do.
        jobs: how many processes share the later stages' attempts. The answer is the same for any number.
        progress: is called with the name of the present activity and the share of it that is done.
    """
    options = {"method": method, "prefer": prefer, "seed": seed, "time_limit": time_limit, "tolerance": tolerance}
    options |= {"max_steps": max_steps, "max_iterations": max_iterations, "refine": refine, "effort": effort}
    return run(source, requirement, Algorithm("dbce"), jobs=jobs, progress=progress, **options)


@dataclass(frozen=True)
class Algorithm:
    """How a baseline differs from DBCE."""

    name: str
    enough: float = -math.inf  # an error that needs no lowering
    cap: float | None = None  # an error that the answer must not exceed
    bonus: Floats | None = None  # (S,): added to every agent's reward
    start: Floats | None = None  # (S, A): a policy near which to look first


def run(
    source: Source, asked: Asked, algorithm: Algorithm, progress: Progress | None = None, **options: Any
) -> Solution:
    game, requirement = game_of(source := resolved(source)), as_requirement(asked)
    settings = settings_from("exact" if source is game else "sampled", options)
    clock, error = Clock(settings.time_limit), error_of(game, requirement)
    for words in (idle := slips(game, requirement)):
        warnings.warn(words, IdleRequirementWarning, stacklevel=3)
    dynamics, method, floor = Dynamics.of(game), METHODS[settings.method], error.least
    record = Run(clock, progress, q_is_true=not method.samples and algorithm.bonus is None)
    stopped: Stop = "finished"
    # The matrices are small, so more BLAS threads only cost time, and their number would change the rounding.
    with _thread_pools().limit(limits=1, user_api="blas"):
        try:
            # The bound is part of the certificate, so it gets a quarter of the time limit and at least a second.
            with within(max(1.0, clock.limit / 4)):
                floor = lower_bound(dynamics, error, Solver(Clock()))
            tolerance = settings.tolerance * method.tolerance_share
            goal = Goal(dynamics, error, max(floor, algorithm.enough), settings.prefer, tolerance)
            with within(clock.remaining()):
                method.run(record, goal, source, algorithm.bonus, settings, algorithm.start)
        except OutOfTime:
            stopped = "time_limit"
        except KeyboardInterrupt:
            stopped = "interrupted"

        policy = dynamics.uniform_policy() if record.policy is None else record.policy
        certificate, modified_regret, history = Certificate(game, policy, requirement, floor), None, list[Iteration]()
        in_the_way = None
        status: Status = "unconverged"
        reason = "There was no time to check whether the best policy found is an equilibrium."
        left = (
            GRACE if stopped == "interrupted" else max(clock.limit - clock.elapsed(), 0) + max(GRACE, clock.limit / 4)
        )
        with within(left), suppress(OutOfTime):
            status, reason = verdict(certificate, settings.tolerance, algorithm.cap)
            reason = " ".join([*on_limits(certificate), reason])
            if algorithm.bonus is not None:
                modified = Model.from_tables(dynamics, with_bonus(game.rewards, algorithm.bonus), game.action_counts)
                modified_regret = float(Incentives(modified, policy).regrets.max())
            history.extend(_history(record, Model.of(game)))
            if status != "unconverged" and algorithm.enough == -math.inf and stopped != "interrupted":
                in_the_way = obstacle(certificate, settings.tolerance)
        reason += f" {in_words(in_the_way)}" if in_the_way else ""
        reason = " ".join([reason, *idle, *_remarks(status, stopped, game, settings, algorithm)])
    if status == "unconverged":
        warnings.warn(reason, ConvergenceWarning, stacklevel=3)
    return Solution(
        certificate=certificate,
        status=status,
        reason=reason,
        algorithm=algorithm.name,
        stage=record.stage,
        stopped=stopped,
        settings=settings,
        env_steps=record.env_steps,
        seconds=clock.elapsed(),
        history=tuple(history),
        bound=algorithm.cap,
        modified_regret=modified_regret,
        obstacle=in_the_way,
    )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # type: ignore[no-untyped-call]


def _history(record: Run, truth: Model) -> Iterator[Iteration]:
    for stage, error, known, env_steps, seconds in record.history:
        regret = known if isinstance(known, float) else float(Incentives(truth, known.toarray()).regrets.max())
        yield Iteration(stage, error, regret, env_steps, seconds)


def _remarks(status: Status, stopped: Stop, game: MarkovGame, settings: Settings, algorithm: Algorithm) -> list[str]:
    remarks = {
        "The time limit ended the run.": stopped == "time_limit",
        "The run was interrupted.": stopped == "interrupted",
        "Sampling leaves noise in Q: more steps, or the method 'exact', may help.": (
            (status, stopped) == ("unconverged", "finished")
            and METHODS[settings.method].samples
            and algorithm.bonus is None
        ),
        CAVEAT: game.visits is not None,
    }
    return [remark for remark, applies in remarks.items() if applies]
