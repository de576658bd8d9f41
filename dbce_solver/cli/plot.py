"""`dbce plot`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs import GAMES
from dbce_envs.files import replacing
from dbce_envs.model import names
from dbce_envs.model.checks import whole_number
from dbce_solver import Solution, bench
from dbce_solver.bench.journal import is_results_file
from dbce_solver.cli import arguments, asking
from dbce_solver.cli.flags import option, refuse_flags
from dbce_solver.cli.terminal import note, wrote

SUFFIXES = (".png", ".pdf", ".svg")
FIGURES = ("trajectories", "policy", "convergence", "tradeoff")
_SOURCE = "A saved solution, a results file of `dbce bench`, or a game, which is solved first."
_METHOD = "For a game: as for `dbce solve`. For results: the methods to draw; repeat for several."
_TASK = "For a game: one of its tasks. For results: the tasks to draw, as safety or hunters/safety; repeat for several."
_EPISODES = "How many trajectories: 10, or 2,000 for shares of episodes or of the steps played."
_STEPS = "The length of each trajectory: 10,000, or 1,000 for such shares."


def command(
    context: typer.Context,
    kind: Annotated[str, typer.Argument(metavar="FIGURE", help=", ".join(FIGURES) + ".")],
    source: Annotated[str, typer.Argument(metavar="SOURCE", help=_SOURCE)],
    game: arguments.GameFlags,
    asked: asking.RequirementFlags,
    concept: arguments.ConceptFlags,
    out: Annotated[Path | None, option("Figure", "A .png, .pdf or .svg file. By default FIGURE.png.", "FILE")] = None,
    tasks: Annotated[list[str] | None, option("Requirement", _TASK, "NAME", "--task")] = None,
    methods: Annotated[list[str] | None, option("Figure", _METHOD, "NAME", "--method")] = None,
    episodes: Annotated[int | None, option("Figure", _EPISODES, "N")] = None,
    steps: Annotated[int | None, option("Figure", _STEPS, "N")] = None,
    seed: arguments.Seed = 0,
) -> None:
    """Draw one of four figures. `dbce frontier --plot` draws a fifth.

    trajectories: their distance from the requirement over time.

    policy: the chance of each joint action in each state, and the density. For a grid game, a map of its floor.

    convergence: error and regret by iteration.

    tradeoff: error against regret for each method.

    Exit status: 0 drawn, 1 drawn but the game was not solved, 2 bad input, 130 interrupted.
    """
    from dbce_solver import plots

    if kind not in FIGURES:
        raise ValueError(names.unknown("figure", kind, FIGURES))
    arguments.check_output(path := out or Path(f"{kind}.png"), [source], *SUFFIXES)
    for name, count in (("episodes", episodes), ("steps", steps)):
        if count is not None:
            whole_number(name, count, 1)
    sampling: dict[str, Any] = {"episodes": episodes, "steps": steps, "seed": seed} if kind == "trajectories" else {}
    if not sampling:
        refuse_flags(context, f"the {kind} figure", but=context.params.keys() - {"episodes", "steps"})

    subject: bench.Results | Solution
    if source not in GAMES and is_results_file(source):
        if kind in ("trajectories", "policy"):
            raise ValueError(f"The {kind} figure needs a game or a saved solution, and {source} is a results file.")
        refuse_flags(context, "a results file", but=("out", "tasks", "methods"))
        results = bench.read(source)
        subject = results.select(_full_names(tasks or [], results) or None, methods or None)
    else:
        model, saved = arguments.chosen_game(source, game)
        if saved is not None:
            refuse_flags(context, "a saved solution", but=("out", *sampling))
        requirement = asking.chosen_requirement(model, _one("--task", tasks), asked, saved)
        if sampling and requirement is None:
            raise ValueError("Trajectories need a requirement: give one with a flag such as --task or --avoid.")
        options: dict[str, Any] = {"method": _one("--method", methods)} if methods else {}
        options |= arguments.solver_options(concept) | {"seed": seed}
        subject = saved or arguments.solved(source, model, requirement, options)
        if not subject.solved:
            note(subject.reason)

    save_figure(getattr(plots, kind)(subject, **sampling), path)
    wrote(path)
    raise typer.Exit(0 if isinstance(subject, bench.Results) or saved or subject.solved else 1)


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft)


def _full_names(tasks: list[str], results: bench.Results) -> list[str]:
    """A task's name without its game stands for that task of every game."""
    known, found = dict.fromkeys(run.task for run in results), []
    for name in tasks:
        matches = [full for full in known if full.endswith(f"/{name}")]
        found += matches if matches and name not in known else [name]
    return found


def _one(flag: str, given: list[str] | None) -> str | None:
    if given and len(given) > 1:
        raise ValueError(f"A game takes one {flag}. To compare several, run `dbce bench` and plot its results file.")
    return given[0] if given else None
