"""`dbce frontier`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from dbce_envs.model.checks import whole_number
from dbce_envs.model.sheet import sheet_of
from dbce_solver import frontier
from dbce_solver.cli import arguments, asking
from dbce_solver.cli.flags import option
from dbce_solver.cli.plot import SUFFIXES, save_figure
from dbce_solver.cli.report import print_json, solution_data
from dbce_solver.cli.terminal import console, shows_progress, wrote
from dbce_solver.saving import storage

_OUT = "Save each point as a solution: plan.dbce gives plan-0.dbce, plan-1.dbce and so on."


def command(
    source: arguments.Game,
    game: arguments.GameFlags,
    asked: asking.RequirementFlags,
    solver: arguments.FrontierFlags,
    task: arguments.TaskName = None,
    points: Annotated[int, option("Options", "The most points to find.", "N")] = 9,
    plot: Annotated[Path | None, option("Options", "Draw the frontier in a .png, .pdf or .svg file.", "FILE")] = None,
    out: Annotated[Path | None, option("Options", _OUT, "FILE")] = None,
    seed: arguments.Seed = 0,
    as_json: arguments.Json = False,
) -> None:
    """Show what a requirement costs in welfare.

    It lists certified equilibria from the least error to the highest welfare. No point beats another on both.

    Exit status: 0 found, 1 no equilibrium found, 2 bad input.
    """
    whole_number("points", points, 2, 1000)
    if out is not None and out.suffix.lower() in SUFFIXES:
        raise ValueError(f"--out saves solutions, as in plan.dbce. For a figure, give --plot {out}.")
    files = [out.with_stem(f"{out.stem}-{k}") for k in range(points)] if out else []
    for file in files:
        storage.check_destination(file)
        arguments.check_output(file, [source])
    arguments.check_output(plot, [source], *SUFFIXES)
    plots = import_module("dbce_solver.plots") if plot else None
    model, saved = arguments.chosen_game(source, game)
    if (requirement := asking.chosen_requirement(model, task, asked, saved)) is None:
        raise ValueError("A frontier needs a requirement: give one with a flag such as --task, --avoid or --at-most.")
    options = arguments.solver_options(solver, saved)
    front = frontier(model, requirement, points=points, seed=seed, progress=shows_progress(), **options)
    try:
        for point, file in zip(front, files, strict=False):
            storage.save(point, file)
        if plots and plot and front:
            save_figure(plots.frontier(front), plot)
    finally:  # a full disk should not cost the result as well
        if as_json:
            facts = {"game": model.name, "requirement": str(requirement), "stopped": front.stopped}
            print_json(facts | {"seconds": front.seconds, "points": [solution_data(point) for point in front]})
        else:
            sheet_of(front).print(console())
    if front and not as_json:
        wrote(*files[: len(front)], plot)
    raise typer.Exit(0 if front else 1)
