"""`dbce solve`."""

from pathlib import Path
from typing import Annotated

import typer

from dbce_solver.cli import arguments, asking
from dbce_solver.cli.flags import option
from dbce_solver.cli.report import report, time_to_report
from dbce_solver.cli.terminal import wrote
from dbce_solver.saving import storage


def command(
    source: arguments.Game,
    game: arguments.GameFlags,
    asked: asking.RequirementFlags,
    solver: arguments.SolverFlags,
    task: arguments.TaskName = None,
    seed: arguments.Seed = 0,
    out: Annotated[Path | None, option("Options", "Save the solution with its game, as in plan.dbce.", "FILE")] = None,
    as_json: arguments.Json = False,
) -> None:
    """Find a certified equilibrium that meets a requirement on where play goes.

    STATES are labels, costs, state names or indices, separated by commas. If any state's name is a number, numbers are
    names. The errors of several requirements add up. With limits, --prefer welfare picks the best equilibrium within
    them.

    A saved solution is solved afresh, for its own requirement unless another is given.

    Exit status: 0 solved (an equilibrium, even if it misses a limit), 1 not solved, 2 bad input.
    """
    if out is not None:
        storage.check_destination(out)
        arguments.check_output(out, [source])
    model, saved = arguments.chosen_game(source, game)
    requirement = asking.chosen_requirement(model, task, asked, saved)
    solution = arguments.solved(source, model, requirement, solver | {"seed": seed}, keep_interrupted=True)
    try:
        if out is not None:
            storage.save(solution, out)
    finally:  # a full disk should not cost the result as well
        report(solution, as_json, seconds=time_to_report(solution))
    if out is not None and not as_json:
        wrote(out)
    raise typer.Exit(0 if solution.solved else 1)
