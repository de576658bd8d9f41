"""`compare`: every method on every task with every seed, resumed from a results file."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from dbce_envs import MarkovGame, Simulator
from dbce_envs.model import names
from dbce_solver.bench import entries, identity, journal, workers
from dbce_solver.bench.entries import Contender, Contenders, Task
from dbce_solver.bench.results import Results, identities
from dbce_solver.bench.runs import Job, Run
from dbce_solver.problem.concept import Concept, Equilibrium, Fine
from dbce_solver.requirements import Asked
from dbce_solver.runtime.pools import check_workers

_AS_BEFORE: dict[str, dict[str, Any]] = {}
"""A method that keeps a log or a cache changes its own description by running. This leads back to the one before."""


def compare(
    tasks: Mapping[str, tuple[MarkovGame | Simulator, Asked]],
    methods: Contenders,
    seeds: int | Iterable[int] = 5,
    *,
    equilibrium: Equilibrium | None = None,
    fine: Fine | None = None,
    path: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> Results:
    """Run every method on every task with every seed, and score each policy with the certificate.

    A run that fails is recorded as failed, and the rest go on. Reward modification is left out on the tasks that
    have no states to avoid.

    Args:
        tasks: a `(game, requirement)` for each name; see `tasks_of`. A `Simulator` may stand for the game.
        methods: built-in names (see `method`) and functions of `(game, requirement, seed)` that return a `Solution`
            or a policy. Give a dict to choose their names.
        seeds: the seeds, or how many from 0 up.
        equilibrium, fine: as for `solve`. The built-in methods aim for them, and every policy is judged by them. By
            default a `Solution` is judged as what it was solved for, and any other policy as `"correlated"`.
        path: a results file. Each run is added as it ends, and the runs already there are not made again. If they
            have other settings or package versions, this is a ValueError and the file stays as it is.
        jobs: how many processes; by default one for each core. With 1, the runs are made in this process.
        scheduler: the address of a Dask scheduler, whose workers then make the runs.
        retry_failed: make the runs again that the file has as failed. Those whose settings changed always are.
        progress: show a bar on standard error, if that is a terminal or a notebook.

    Returns:
        The runs asked for, ordered by task, method and seed.
    """
    chosen, functions = entries.checked_tasks(tasks), entries.checked_methods(methods)
    check_workers(jobs, scheduler)
    concept = _checked_concept(chosen, equilibrium, fine)
    functions = {name: entries.aiming_for(function, concept) for name, function in functions.items()}
    described = {name: _settings(function) for name, function in functions.items()}
    plan = _plan(chosen, functions, described, entries.checked_seeds(seeds), concept)
    with ExitStack() as stack:
        file = None if path is None else stack.enter_context(journal.opened(Path(path)))
        runs = {} if file is None else _reusable(file.runs, plan, retry_failed, path)
        if todo := [job for job in plan if job.key not in runs]:
            stack.callback(_remember, functions, described)
            advance = stack.enter_context(_bar(len(runs), len(plan), progress))
            for run in stack.enter_context(closing(workers.started(todo, jobs, scheduler))):
                if changes := _listed(identity.differences(identity.versions(), run.versions)):
                    raise ValueError(f"A worker has other packages than the sweep began with: {changes}.")
                if file is not None:
                    file.add(run)
                runs[run.key] = run
                advance()
    return Results(runs[job.key] for job in plan)


def _checked_concept(tasks: dict[str, Task], equilibrium: Equilibrium | None, fine: Fine | None) -> dict[str, Any]:
    """Those of the two options that were given."""
    concept, given = Concept.checked(equilibrium, fine), {"equilibrium": equilibrium, "fine": fine}
    for game, _ in tasks.values():
        if isinstance(game, MarkovGame):
            concept.in_game(game)
    return {key: value for key, value in concept._asdict().items() if given[key] is not None}


def _plan(
    tasks: dict[str, Task],
    methods: dict[str, Contender],
    described: dict[str, Any],
    seeds: list[int],
    concept: dict[str, Any],
) -> list[Job]:
    plan = []
    for name, task in tasks.items():
        settings = identity.task_settings(task, concept)
        for method, function in methods.items():
            if entries.applies(function, task):
                both = {"task": settings, "method": described[method]}
                plan += [Job((name, method, seed), task, function, both, concept) for seed in seeds]
    if idle := sorted(methods.keys() - {job.key[1] for job in plan}):
        raise ValueError(f"The method {idle[0]!r} needs a task that only has states to avoid.")
    return plan


def _reusable(stored: list[Run], plan: list[Job], retry_failed: bool, path: object) -> dict[tuple[str, str, int], Run]:
    """The stored runs that need not be made again. A failed run holds no result, so it binds no settings."""
    wanted = {job.key: dict(identities(job.key, job.settings, identity.versions())) for job in plan}
    now = {what: settings for parts in wanted.values() for what, settings in parts.items()}
    reusable = {}
    for run in stored:
        then = dict(identities(run.key, run.settings, run.versions))
        for what, settings in then.items():
            if not run.failed and (changes := _listed(identity.differences(settings, now.get(what, settings)))):
                way_out = "Use another file" + ", or another name" * (what != "the packages")
                raise ValueError(f"{path} has runs made with other settings of {what}: {changes}. {way_out}.")
        if then == wanted.get(run.key) and not (run.failed and retry_failed):
            reusable[run.key] = run
    return reusable


def _listed(changes: Iterable[str]) -> str:
    return names.listing(changes, most=4, separator="; ")


def _settings(method: Contender) -> dict[str, Any]:
    now = identity.method_settings(method)
    return _AS_BEFORE.get(json.dumps(now), now)


def _remember(methods: dict[str, Contender], before: dict[str, dict[str, Any]]) -> None:
    for name, method in methods.items():
        if (after := identity.method_settings(method)) != before[name]:
            _AS_BEFORE[json.dumps(after)] = before[name]


@contextmanager
def _bar(done: int, total: int, wanted: bool) -> Iterator[Callable[[], None]]:
    errors = Console(stderr=True)
    columns = ("Runs", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    shown = wanted and (errors.is_terminal or errors.is_jupyter)
    with Progress(*columns, console=errors, transient=True, disable=not shown, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda: bar.advance(task)
