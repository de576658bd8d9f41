"""`dbce bench`."""

import runpy
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs import MarkovGame
from dbce_envs.model import names
from dbce_solver import Requirement, Solution, bench, task
from dbce_solver.bench.entries import BASELINES, Contender, checked_methods
from dbce_solver.bench.journal import is_results_file
from dbce_solver.cli import arguments, asking
from dbce_solver.cli.flags import Given, in_flags, option, refuse_flags
from dbce_solver.cli.report import print_json
from dbce_solver.cli.terminal import console, note, output_aside, plain
from dbce_solver.problem.concept import Concept
from dbce_solver.saving.suffixes import check_suffix
from dbce_solver.solving.methods import METHODS

MOST_FAILURES = 5
_GAMES = "Built-in games, tables, .nfg files or saved files. A results file alone shows its table."
_METHODS = (
    f"{', '.join([*METHODS, *BASELINES])}, planner, or your own as FILE.py:FUNCTION. "
    "A baseline may end in @ and a method, as in cm-5@exact. Repeat for several. "
    "By default sampled, exact and utilitarian."
)
_BUILT_IN = {
    "refine": (bool, option("Built-in methods", "Go on with stronger stages after DBCPI. On by default.")),
    "max_steps": (int, option("Built-in methods", "The most env steps of a run.", "N")),
    "time_limit": (float, option("Built-in methods", "For each run.", "SECONDS")),
}


def command(
    context: typer.Context,
    games: Annotated[list[str], typer.Argument(metavar="GAME...", help=_GAMES)],
    game: arguments.GameFlags,
    asked: asking.RequirementFlags,
    concept: arguments.ConceptFlags,
    solver: Annotated[Given, _BUILT_IN.copy],
    tasks: Annotated[list[str] | None, option("Requirement", "May repeat. By default all.", "NAME", "--task")] = None,
    methods: Annotated[list[str] | None, option("Sweep", _METHODS, "NAME", "--method")] = None,
    seeds: Annotated[int, option("Sweep", "How many seeds, from 0 up.", "N")] = 5,
    out: Annotated[Path, option("Sweep", "The results file. A sweep resumes from it.", "FILE")] = Path("results.jsonl"),
    jobs: Annotated[int | None, option("Sweep", "How many processes. By default one for each core.", "N")] = None,
    scheduler: Annotated[str | None, option("Sweep", "Run on this Dask cluster.", "ADDRESS")] = None,
    retry_failed: Annotated[bool, option("Sweep", "Make failed runs again.", None, "--retry-failed")] = False,
    csv: Annotated[Path | None, option("Options", "Also write a row for each run here.", "FILE")] = None,
    as_json: arguments.Json = False,
) -> None:
    """Compare methods over tasks and seeds. Run it again to resume, or to add tasks, methods or seeds.

    Each --task is a task, and the other requirements together make one more. With none of them, a saved
    solution gives its own requirement, and a game all its tasks.

    Exit status: 0 all runs made, 1 some failed, 2 bad input.
    """
    showing = len(games) == 1 and is_results_file(games[0])
    source = Path(games[0]) if showing else out
    if csv is not None:
        arguments.check_output(csv, [source, *games])
        check_suffix(csv, "what --csv writes", ".csv")
    if showing:
        refuse_flags(context, "a results file", but=("csv", "as_json"))
        results = bench.read(source)
    else:
        chosen: dict[str, bench.Task] = {}
        models = [arguments.chosen_game(name, game) for name in games]
        names.check_distinct("The names of the games", [model.name for model, _ in models])
        for model, saved in models:
            own = asking.chosen_requirement(model, None, asked, None if tasks else saved)
            chosen |= _tasks(model, tasks or [], own)
        options = {key: value for key, value in solver.items() if value is not True}  # as if --refine were not given
        where: dict[str, Any] = {"path": out, "jobs": jobs, "scheduler": scheduler}
        where |= _concept(concept, [saved for _, saved in models])
        try:
            with output_aside() if as_json else nullcontext():  # a method of the user's may print
                functions = _methods(methods or ["sampled", "exact", "utilitarian"], options)
                results = bench.compare(chosen, functions, seeds, retry_failed=retry_failed, **where)
        except KeyboardInterrupt:
            note(f"Interrupted. The finished runs are in {out}, and the same command goes on from there.")
            raise typer.Exit(130) from None
    if csv is not None:
        results.to_csv(csv)
    _report(context, results, source, as_json)
    raise typer.Exit(int(any(run.failed for run in results)))


def _concept(flags: Given, saved: list[Solution | None]) -> Given:
    """The sweep's kind of equilibrium and fine. Unless they are given, they are those of any saved solutions."""
    if all(Concept.of(each).is_plain for each in saved):
        return arguments.solver_options(flags)
    first, *rest = (Concept.of(each)._asdict() | arguments.solver_options(flags) for each in saved)
    if any(other != first for other in rest):
        raise ValueError("These games have different kinds of equilibrium or fines. Give --equilibrium and --fine.")
    return first


def _tasks(game: MarkovGame, named: list[str], own: Requirement | None) -> dict[str, bench.Task]:
    requirements = {name: task(game, name) for name in named} | ({} if own is None else {str(own): own})
    if not requirements and not game.tasks:
        raise ValueError(f"{game.name} has no tasks of its own. State one with a flag such as --avoid or --at-most.")
    tasks = {f"{game.name}/{name}": bench.Task(game, requirement) for name, requirement in requirements.items()}
    return tasks or bench.tasks_of(game)


def _methods(given: list[str], options: dict[str, Any]) -> dict[str, Contender]:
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


def _report(context: typer.Context, results: bench.Results, file: Path, as_json: bool) -> None:
    if as_json:
        summary = [entry._asdict() for entry in results.summary()]
        print_json({"file": str(file), "runs": len(results), "summary": summary})
    else:
        words = f"{results}\n\nMean ± standard deviation. Runs: {len(results)}, in {file}."
        console().print(plain(words), soft_wrap=True)
    causes = ((run, in_flags(run.reason.partition("\n")[0], context)) for run in results if run.failed)
    if failures := [f"{run.method} on {run.task}, seed {run.seed}: {cause}" for run, cause in causes]:
        note(f"Failed, with tracebacks in {file}:\n  " + names.listing(failures, MOST_FAILURES, "\n  "))
    for warning in dict.fromkeys(f"{run.method} on {run.task}: {words}" for run in results for words in run.warnings):
        note(f"Warning from {warning}")
