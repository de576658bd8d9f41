"""`solve`, and the run that it shares with the baselines: pose the problem, run a method, and finish."""

from typing import Any

from dbce_envs import Simulator
from dbce_solver.posing.request import Algorithm, Request
from dbce_solver.problem.concept import Concept, Equilibrium, Fine
from dbce_solver.problem.problem import Preference
from dbce_solver.requirements import Asked, Requirement, as_requirement
from dbce_solver.requirements.parts import check_totals
from dbce_solver.runtime.blas import one_blas_thread
from dbce_solver.runtime.clock import Clock, Progress
from dbce_solver.runtime.pools import check_workers
from dbce_solver.sampling.evidence import LEARNED_TOLERANCE
from dbce_solver.search.standing import Plan
from dbce_solver.solution import Settings, Solution
from dbce_solver.solving.finish import finish, warn_of_slips
from dbce_solver.solving.methods import METHODS
from dbce_solver.solving.progress import reporter
from dbce_solver.solving.settings import settings_from
from dbce_solver.sources import Source, game_of, may_differ, resolved


def solve(
    source: Source,
    requirement: Asked = None,
    *,
    equilibrium: Equilibrium = "correlated",
    fine: Fine = 0.0,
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
    """Find an equilibrium that comes as close to the requirement as it can.

    On a time limit or Ctrl-C, the best policy so far is returned with its true status.

    Args:
        source: a `MarkovGame`, a registered game's name, an env that plays a game, or a `Simulator`. An env is reset
            and stepped, through its wrappers.
        requirement: what is asked of the states that play visits. With None, any equilibrium will do.
        equilibrium: its kind. In a `"correlated"` one, no agent gains by disobeying after it hears its advice. In a
            `"coarse"` one it has to choose before. In a `"nash"` one the agents act independently, with no mediator.
        fine: what an agent pays, in its reward's units, each time that it disobeys. It is one number, or one for each
            agent, as a list or as a dict by name.
        method: how the agents' values are found. `"exact"` reads the game's table, and is the default for a game.
            `"sampled"` takes steps, and is the default for an env. `"td"` is the paper's online update.
        prefer: how to choose among the equilibria of least error. `"welfare"` seeks the highest sum of the agents'
            values, and `"egalitarian"` the highest value for the agent who is worst off.
        seed: the same seed gives the same answer, unless there is a time limit. None draws a seed.
        time_limit: in seconds.
        tolerance: the gain from disobeying that counts as none, as a share of the range of the agent's rewards in play.
            By default it is 1e-6 for `"exact"`, 0.02 if the whole game is learned from steps, and otherwise 1e-3.
        max_steps: the most env steps to take. By default it is a million, or 250,000 for `"td"`, or 1e14 for an
            unwrapped env of ours, whose steps are drawn in batches. `"sampled"` stops once the steps show an
            equilibrium. But if you give this cap, at least a tenth of it is used to look for rare outcomes, unless
            the env's wrappers are all known to be harmless. A learned game with any chance in it then also gets
            250,000 steps, if the cap allows.
        max_iterations: the most iterations of DBCPI, the paper's policy iteration. By default 40, or 250 for `"td"`.
        refine: whether to search on after DBCPI. `"td"` never does.
        effort: multiplies the work that this search may do.
        jobs: how many processes share the search, which does not change the answer. They also share the steps of a
            `Simulator` that has a function to make its env, which does. More than one needs the extra `bench`.
        scheduler: the address of a Dask scheduler, whose workers then take such a simulator's steps.
        progress: True shows a bar in a terminal or a notebook, and writes a line for each activity anywhere else.
            A function is called instead, with the name of the present activity and the share of it that is done.

    Returns:
        A `Solution`. Its `status` says whether the policy is an equilibrium, and its `parts` whether limits are met.
    """
    options: dict[str, Any] = {"method": method, "prefer": prefer, "seed": seed}
    options |= {"time_limit": time_limit, "tolerance": tolerance}
    options |= {"max_steps": max_steps, "max_iterations": max_iterations, "refine": refine, "effort": effort}
    options |= {"equilibrium": equilibrium, "fine": fine}
    return run(source, requirement, Algorithm("dbce"), jobs=jobs, scheduler=scheduler, progress=progress, **options)


def run(
    source: Source, asked: Asked, algorithm: Algorithm, progress: Progress | bool | None = None, **options: Any
) -> Solution:
    source, requirement, scheduler = resolved(source), as_requirement(asked), options.pop("scheduler", None)
    settings = _checked_settings(source, options, scheduler)
    request = _request(source, requirement, algorithm, settings, options.get("tolerance") is not None, scheduler)
    clock = Clock(settings.time_limit)
    if not isinstance(source, Simulator):
        check_totals(game_of(source), requirement)
        warn_of_slips(game_of(source), requirement, stacklevel=3)
    with one_blas_thread(), reporter(progress) as report:
        draft = METHODS[settings.method].run(request, settings, source, clock, report)
        if isinstance(source, Simulator):
            warn_of_slips(draft.game, requirement, stacklevel=3)
        return finish(draft, requirement, algorithm, clock, stacklevel=3)


def _checked_settings(source: Source, options: dict[str, Any], scheduler: str | None) -> Settings:
    game = None if isinstance(source, Simulator) else game_of(source)
    settings = settings_from("exact" if source is game else "sampled", options)
    if game is not None:
        Concept.of(settings).in_game(game)  # refuses a fine that does not suit it
    check_workers(None if settings.jobs == 1 else settings.jobs, scheduler)
    if game is None and settings.method != "sampled":
        raise ValueError(f"The method {settings.method!r} needs a table. A Simulator is solved by 'sampled'.")
    if scheduler is not None and not (isinstance(source, Simulator) and source.makes_envs):
        raise ValueError("scheduler works only with a Simulator that was given a function to make its env.")
    return settings


def _request(
    source: Source,
    requirement: Requirement | None,
    algorithm: Algorithm,
    settings: Settings,
    has_own_tolerance: bool,
    scheduler: str | None,
) -> Request:
    method, tolerance = METHODS[settings.method], settings.tolerance
    if isinstance(source, Simulator) or (method.samples and may_differ(source)):
        tolerance = min(tolerance, method.tolerance)  # settings that hold the learned one must repeat the search
    knows_game = not method.samples and algorithm.bonus is None and not algorithm.is_imposed
    return Request(
        requirement=requirement,
        algorithm=algorithm,
        prefer=settings.prefer,
        plan=Plan(settings.max_iterations, settings.refine, settings.effort, settings.seed, settings.jobs, knows_game),
        tolerance=settings.tolerance,
        learned_tolerance=settings.tolerance if has_own_tolerance else LEARNED_TOLERANCE,
        search_tolerance=tolerance * method.tolerance_share,
        time_limit=settings.time_limit,
        scheduler=scheduler,
        concept=Concept.of(settings),
    )
