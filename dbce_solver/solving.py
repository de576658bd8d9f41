"""`solve`, and the run that it shares with the baselines: bound, search, certify."""

import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from dbce_envs import MarkovGame
from dbce_envs.checks import Floats
from dbce_envs.coverage import CAVEAT
from dbce_solver import methods
from dbce_solver.certificate import Certificate, error_of
from dbce_solver.core.clock import Clock, OutOfTime
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import Dynamics
from dbce_solver.core.estimate import Model
from dbce_solver.core.goal import Goal, Preference
from dbce_solver.core.lp import Solver
from dbce_solver.core.search import Progress, Search
from dbce_solver.core.stage import lower_bound
from dbce_solver.requirements import Asked, as_requirement
from dbce_solver.sampling.player import with_bonus
from dbce_solver.settings import Method, Settings, settings_from
from dbce_solver.solution import ConvergenceWarning, Iteration, Solution, Stop
from dbce_solver.sources import Source, env_of, game_of
from dbce_solver.verdict import Status, verdict


def solve(
    source: Source,
    requirement: Asked = None,
    *,
    method: Method | None = None,
    prefer: Preference | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    tolerance: float | None = None,
    max_steps: int = 250_000,
    max_iterations: int | None = None,
    refine: bool = True,
    effort: float = 1.0,
    progress: Progress | None = None,
) -> Solution:
    """Find a correlated equilibrium whose density best meets the requirement.

    On a time limit or Ctrl-C, the best policy so far is returned with its true status.

    Args:
        source: a `MarkovGame`, or an env that plays one. Wrappers are honoured, and the env is reset and stepped.
        requirement: what is asked of the density. With None, any equilibrium will do.
        method: where Q comes from: `"sampled"` (rollouts; the default for an env), `"exact"` (the model; the
            default for a game) or `"td"` (the paper's online update).
        prefer: among the equilibria of least error, the one of highest total value (`"welfare"`) or the one that
            is best for the agent who is worst off (`"egalitarian"`).
        seed: the same seed gives the same answer, unless the time limit cuts in. None draws one.
        time_limit: in seconds.
        tolerance: the regret that counts as none, as a share of each agent's range of rewards.
            By default 1e-6 for `"exact"`, else 1e-3.
        max_steps: the most env steps to take.
        max_iterations: of one DBCPI loop. By default 250 for `"td"`, else 40.
        refine: False stops after plain DBCPI. `"td"` always does.
        effort: scales the work that the stages after DBCPI may do.
        progress: is called with the name of the present activity and the share of it that is done.
    """
    options = {"method": method, "prefer": prefer, "seed": seed, "time_limit": time_limit, "tolerance": tolerance}
    options |= {"max_steps": max_steps, "max_iterations": max_iterations, "refine": refine, "effort": effort}
    return run(source, requirement, Algorithm("dbce"), progress=progress, **options)


@dataclass(frozen=True)
class Algorithm:
    """How a baseline differs from DBCE."""

    name: str
    enough: float = -math.inf  # an error that needs no lowering
    bound: float | None = None  # an error that the answer must not exceed
    bonus: Floats | None = None  # (S,): added to every agent's reward


def run(
    source: Source, asked: Asked, algorithm: Algorithm, progress: Progress | None = None, **options: Any
) -> Solution:
    game, requirement = game_of(source), as_requirement(asked)
    settings = settings_from("exact" if source is game else "sampled", options)
    clock, error = Clock(settings.time_limit), error_of(game, requirement)
    flow, deviations = Dynamics.of(game), Deviations(game)
    bound, search = error.least, None
    stopped: Stop = "finished"
    # The matrices are small, so more BLAS threads only cost time, and their number would change the rounding.
    with _thread_pools().limit(limits=1, user_api="blas"):
        try:
            # The bound is part of the certificate, so it gets a quarter of the time limit and at least a second.
            bound = lower_bound(flow, error, Solver(Clock(max(1.0, (settings.time_limit or math.inf) / 4))))
            # Half the tolerance is a margin for rounding. Sampling needs nearly all of it for its own errors.
            tolerance = settings.tolerance / (2 if settings.method == "exact" else 100)
            goal = Goal(flow, error, max(bound, algorithm.enough), settings.prefer, tolerance)
            search = Search(goal, Solver(clock), progress, settings.method == "exact" and algorithm.bonus is None)
            if settings.method == "exact":
                methods.exact(search, game, deviations, algorithm.bonus, settings)
            else:
                method = methods.sampled if settings.method == "sampled" else methods.td
                method(search, env_of(source, observation="discrete"), deviations, algorithm.bonus, settings)
        except OutOfTime:
            stopped = "time_limit"
        except KeyboardInterrupt:
            stopped = "interrupted"

        policy = search.best.policy if search and search.best else flow.uniform_policy()
        certificate = Certificate(game, policy, requirement, bound)
        status, reason = verdict(certificate, settings.tolerance, algorithm.bound)
        reason = " ".join([reason, *_remarks(status, stopped, game, settings, algorithm)])
        modified_regret = None
        if algorithm.bonus is not None:
            modified = Model.rescaling(flow, with_bonus(game.rewards, algorithm.bonus), deviations)
            modified_regret = modified.evaluate(policy).regret_in_rewards
        history = _history(search, certificate._model) if search else ()
    if status == "unconverged":
        warnings.warn(reason, ConvergenceWarning, stacklevel=3)
    return Solution(
        certificate=certificate,
        status=status,
        reason=reason,
        algorithm=algorithm.name,
        stage=search.stage if search else "start",
        stopped=stopped,
        settings=settings,
        env_steps=search.env_steps if search else 0,
        seconds=clock.elapsed(),
        history=history,
        bound=algorithm.bound,
        modified_regret=modified_regret,
    )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # type: ignore[no-untyped-call]


def _history(search: Search, truth: Model) -> tuple[Iteration, ...]:
    def regret(known: float | Floats) -> float:
        return known if isinstance(known, float) else truth.evaluate(known).regret_in_rewards

    return tuple(
        Iteration(e.stage, e.error, regret(e.regret_or_policy), e.env_steps, e.seconds) for e in search.history
    )


def _remarks(status: Status, stopped: Stop, game: MarkovGame, settings: Settings, algorithm: Algorithm) -> list[str]:
    remarks = {
        "The time limit ended the run.": stopped == "time_limit",
        "The run was interrupted.": stopped == "interrupted",
        "Sampling leaves noise in Q: more steps, or the method 'exact', may help.": (
            (status, stopped) == ("unconverged", "finished") and settings.method != "exact" and algorithm.bonus is None
        ),
        CAVEAT: game.visits is not None,
    }
    return [remark for remark, applies in remarks.items() if applies]
