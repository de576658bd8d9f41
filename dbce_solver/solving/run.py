"""`solve`, and the run that it shares with the baselines: pose the problem, run a method, and finish."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from dbce_envs import Simulator
from dbce_solver.core.clock import Clock, Progress
from dbce_solver.core.goal import Preference
from dbce_solver.pools import check_workers
from dbce_solver.requirements import Asked, Requirement, as_requirement
from dbce_solver.sampling.evidence import LEARNED_TOLERANCE
from dbce_solver.solution import Solution
from dbce_solver.solving.finish import finish, warn_of_slips
from dbce_solver.solving.methods import METHODS
from dbce_solver.solving.problem import Algorithm, Problem
from dbce_solver.solving.progress import reporter
from dbce_solver.solving.settings import settings_from
from dbce_solver.sources import Source, game_of, may_differ, resolved


def solve(
    source: Source,
    requirement: Asked = None,
    *,
    method: str | None = None,
    prefer: Preference | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    max_iterations: int | None = None,
    refine: bool = True,
    effort: float = 1.0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | bool | None = None,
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
            By default 1e-6 for `"exact"`, 0.02 where the game is learned, else 1e-3.
        max_steps: the most env steps to take. By default 1e14 in batches, a million one by one, and 250,000 for
            `"td"`. `"sampled"` stops once the steps show an equilibrium, but looks for rare outcomes with at least
            a tenth of a given cap, unless the env's wrappers are all harmless. A learned game that is random also gets
            250,000 steps, if the cap allows them. Give a cap if the env is slow.
        max_iterations: of one DBCPI loop. By default 250 for `"td"`, else 40.
        refine: False stops after plain DBCPI. `"td"` always does.
        effort: scales the work that the stages after DBCPI may do.
        jobs: how many processes share the later stages' attempts. The answer is the same for any number, unless
            they also take the steps, as they do for a `Simulator` that has a function to make its env.
        scheduler: the address of a Dask scheduler, whose workers then take such a simulator's steps.
        progress: is called with the name of the present activity and the share of it that is done.
    """
    options = {"method": method, "prefer": prefer, "seed": seed, "time_limit": time_limit, "tolerance": tolerance}
    options |= {"max_steps": max_steps, "max_iterations": max_iterations, "refine": refine, "effort": effort}
    return run(source, requirement, Algorithm("dbce"), jobs=jobs, scheduler=scheduler, progress=progress, **options)


def run(
    source: Source, asked: Asked, algorithm: Algorithm, progress: Progress | bool | None = None, **options: Any
) -> Solution:
    problem = _problem(source := resolved(source), as_requirement(asked), algorithm, options)
    clock = Clock(problem.settings.time_limit)
    if not isinstance(source, Simulator):
        warn_of_slips(game_of(source), problem.requirement, stacklevel=3)
    # The matrices are small, so more BLAS threads only cost time, and their number would change the rounding.
    with _thread_pools().limit(limits=1, user_api="blas"), reporter(progress) as report:
        draft = METHODS[problem.settings.method].run(problem, source, clock, report)
        if isinstance(source, Simulator):
            warn_of_slips(draft.game, problem.requirement, stacklevel=3)
        return finish(draft, problem.requirement, algorithm, clock, stacklevel=3)


def _problem(source: Source, requirement: Requirement | None, algorithm: Algorithm, options: dict[str, Any]) -> Problem:
    scheduler, game = options.pop("scheduler", None), None if isinstance(source, Simulator) else game_of(source)
    settings = settings_from("exact" if source is game else "sampled", options)
    check_workers(None if settings.jobs == 1 else settings.jobs, scheduler)
    if game is None and settings.method != "sampled":
        raise ValueError(f"The method {settings.method!r} needs a table. A Simulator is solved by 'sampled'.")
    if scheduler is not None and not (isinstance(source, Simulator) and source.makes_envs):
        raise ValueError("scheduler works only with a Simulator that was given a function to make its env.")
    learned = LEARNED_TOLERANCE if options.get("tolerance") is None else settings.tolerance
    tolerance = settings.tolerance * METHODS[settings.method].tolerance_share
    doubtful = game is not None and METHODS[settings.method].samples and may_differ(source)
    if game is None or doubtful:  # the settings may come to hold the learned tolerance, and must repeat the search
        tolerance = min(tolerance, METHODS[settings.method].tolerance * METHODS[settings.method].tolerance_share)
    return Problem(requirement, algorithm, settings, tolerance, learned, scheduler)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # type: ignore[no-untyped-call]
