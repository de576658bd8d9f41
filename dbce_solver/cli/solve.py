"""`dbce solve`."""

from pathlib import Path
from typing import Annotated, NoReturn

import typer

from dbce_solver import Solution
from dbce_solver.cli import arguments, asking
from dbce_solver.cli.flags import option
from dbce_solver.cli.report import report, time_to_report
from dbce_solver.cli.terminal import wrote
from dbce_solver.saving import storage

Out = Annotated[Path | None, option("Options", "Save the solution with its game, as in plan.dbce.", "FILE")]


def command(
    source: arguments.Game,
    game: arguments.GameFlags,
    asked: asking.RequirementFlags,
    solver: arguments.SolverFlags,
    task: arguments.TaskName = None,
    seed: arguments.Seed = 0,
    out: Out = None,
    as_json: arguments.Json = False,
) -> None:
    """Find a certified equilibrium that meets a requirement on where play goes.

    STATES are labels, costs, state names or indices, separated by commas. If any state's name is a number, numbers are
    names. The errors of several requirements add up. With limits, --prefer welfare picks the best equilibrium within
    them.

    A saved solution is solved afresh, for its own requirement, kind of equilibrium and fine unless others are given.

    Exit status: 0 solved (an equilibrium, even if it misses a limit), 1 not solved, 2 bad input.
    """
    check_out(out, source)
    model, saved = arguments.chosen_game(source, game)
    requirement = asking.chosen_requirement(model, task, asked, saved)
    options = arguments.solver_options(solver, saved) | {"seed": seed}
    hand_over(arguments.solved(source, model, requirement, options, keep_interrupted=True), out, as_json)


def check_out(out: Path | None, source: str) -> None:
    if out is not None:
        storage.check_destination(out)
        arguments.check_output(out, [source])


def hand_over(solution: Solution, out: Path | None, as_json: bool) -> NoReturn:
    """Save it, print its report, and exit with its status."""
    try:
        if out is not None:
            storage.save(solution, out)
    finally:  # a full disk should not cost the result as well
        report(solution, as_json, seconds=time_to_report(solution))
    if out is not None and not as_json:
        wrote(out)
    raise typer.Exit(0 if solution.solved else 1)
