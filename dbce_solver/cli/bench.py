"""`dbce bench`."""

import json
import runpy
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs import MarkovGame
from dbce_envs.files import check_writable
from dbce_envs.model import names
from dbce_solver import Requirement, bench, task
from dbce_solver.bench.entries import Method, checked_methods
from dbce_solver.bench.journal import is_results_file
from dbce_solver.cli import arguments
from dbce_solver.cli.arguments import option
from dbce_solver.cli.flags import refuse_flags
from dbce_solver.cli.terminal import console, note, output_aside, plain
from dbce_solver.saving.suffixes import check_suffix

MOST_FAILURES = 5


_GAMES = "Built-in games, tables or saved files. A results file alone shows its table."
_METHODS = (
    "sampled, td, exact, utilitarian, cm-BOUND, rm-PENALTY, or your own as FILE.py:FUNCTION. A baseline may end in "
    "@td or @exact. Repeat for several. By default sampled, exact and utilitarian."
)
_BUILT_IN = "Built-in methods"


def command(
    context: typer.Context,
    games: Annotated[list[str], typer.Argument(metavar="GAME...", help=_GAMES, show_default=False)],
    tasks: Annotated[
        list[str] | None, option("Requirement", "Repeat for several. By default all.", "--task", metavar="NAME")
    ] = None,
    avoid: arguments.Avoid = None,
    visit: arguments.Visit = None,
    share: arguments.Share = None,
    balance: arguments.Balance = None,
    n_agents: arguments.Agents = None,
    size: arguments.Size = None,
    payoffs: arguments.Payoffs = None,
    discount: arguments.Discount = None,
    start: arguments.Start = None,
    encoding: arguments.Encoding = None,
    methods: Annotated[list[str] | None, option("Sweep", _METHODS, "--method", metavar="NAME")] = None,
    seeds: Annotated[int, option("Sweep", "How many seeds, from 0 up.", show_default=True)] = 5,
    out: Annotated[
        Path, option("Sweep", "The results file. A sweep resumes from it.", metavar="FILE", show_default=True)
    ] = Path("results.jsonl"),
    jobs: Annotated[int | None, option("Sweep", "How many processes. By default one for each core.")] = None,
    scheduler: Annotated[str | None, option("Sweep", "Run on this Dask cluster.", metavar="ADDRESS")] = None,
    retry_failed: Annotated[bool, option("Sweep", "Make failed runs again.", "--retry-failed")] = False,
    refine: Annotated[bool, option(_BUILT_IN, "Go on with stronger stages after DBCPI.", show_default=True)] = True,
    max_steps: Annotated[int | None, option(_BUILT_IN, "The most env steps of a run.")] = None,
    time_limit: Annotated[float | None, option(_BUILT_IN, "For each run.", metavar="SECONDS")] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write a row for each run here.", metavar="FILE")] = None,
    as_json: arguments.Json = False,
) -> None:
    """Compare methods over tasks and seeds. Run it again to resume, or to add tasks, methods or seeds.

    Each --task is a task, and --avoid, --visit and --balance together make one more. With none of them, a saved
    solution gives its own requirement, and a game all its tasks.

    Exit status: 0 all runs made, 1 some failed, 2 bad input.
    """
    showing = len(games) == 1 and is_results_file(games[0])
    source = Path(games[0]) if showing else out
    if csv is not None:
        if csv.resolve() in (source.resolve(), *(Path(game).resolve() for game in games)):
            raise ValueError(f"--csv would overwrite {csv}, which this command needs.")
        check_suffix(csv, "what --csv writes", ".csv")
        check_writable(csv)
    if showing:
        refuse_flags(context, "a results file", but=("csv", "as_json"))
        results = bench.read(source)
    else:
        chosen: dict[str, bench.Task] = {}
        models = [arguments.chosen_game(g, n_agents, size, payoffs, discount, start, encoding=encoding) for g in games]
        names.check_distinct("The names of the games", [game.name for game in models])
        for argument, game in zip(games, models, strict=True):
            own = arguments.chosen_requirement(game, None, avoid, visit, share, balance)
            if own is None and not tasks and (saved := arguments.saved_solution(argument)) is not None:
                own = saved.requirement
            chosen |= _tasks(game, tasks or [], own)
        given = {"refine": None if refine else False, "max_steps": max_steps, "time_limit": time_limit}
        options = {key: value for key, value in given.items() if value is not None}
        where: dict[str, Any] = {"path": out, "jobs": jobs, "scheduler": scheduler}
        try:
            with output_aside() if as_json else nullcontext():  # a method of the user's may print
                functions = _methods(methods or ["sampled", "exact", "utilitarian"], options)
                results = bench.compare(chosen, functions, seeds, retry_failed=retry_failed, **where)
        except KeyboardInterrupt:
            note(f"Interrupted. The finished runs are in {out}, and the same command goes on from there.")
            raise typer.Exit(130) from None
    if csv is not None:
        results.to_csv(csv)
    _report(results, source, as_json)
    raise typer.Exit(int(any(run.failed for run in results)))


def _tasks(game: MarkovGame, named: list[str], own: Requirement | None) -> dict[str, bench.Task]:
    requirements = {name: task(game, name) for name in named} | ({} if own is None else {str(own): own})
    if not requirements and not game.tasks:
        raise ValueError(f"{game.name} has no tasks of its own. State one with --avoid, --visit or --balance.")
    tasks = {f"{game.name}/{name}": bench.Task(game, requirement) for name, requirement in requirements.items()}
    return tasks or bench.tasks_of(game)


def _methods(given: list[str], options: dict[str, Any]) -> dict[str, Method]:
    labels = [words.rpartition(":")[2] for words in given]
    names.check_distinct("The methods", labels)
    functions = [_from_file(words) if ":" in words else bench.method(words, **options) for words in given]
    try:
        return checked_methods(dict(zip(labels, functions, strict=True)))
    except TypeError as error:
        raise ValueError(error) from None


def _from_file(words: str) -> Any:
    file, _, name = words.rpartition(":")
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file}. Name a method of your own as FILE.py:FUNCTION.")
    sys.path.append(str(Path(file).resolve().parent))  # for the modules beside it
    try:
        defined = runpy.run_path(file)
    except Exception as error:
        raise ValueError(f"{file} raised {type(error).__name__}: {error}") from error
    if name not in defined:
        raise ValueError(names.unknown(f"{file} function", name, (key for key in defined if callable(defined[key]))))
    return defined[name]


def _report(results: bench.Results, file: Path, as_json: bool) -> None:
    if as_json:
        summary = [entry._asdict() for entry in results.summary()]
        print(json.dumps({"file": str(file), "runs": len(results), "summary": summary}, allow_nan=False))
    else:
        console().print(
            plain(f"{results}\n\nMean ± standard deviation. Runs: {len(results)}, in {file}."), soft_wrap=True
        )
    failures = [f"{r.method} on {r.task}, seed {r.seed}: {r.reason.partition(chr(10))[0]}" for r in results if r.failed]
    if failures:
        note(f"Failed, with tracebacks in {file}:\n  " + names.listing(failures, MOST_FAILURES, "\n  "))
    for warning in dict.fromkeys(f"{run.method} on {run.task}: {words}" for run in results for words in run.warnings):
        note(f"Warning from {warning}")
