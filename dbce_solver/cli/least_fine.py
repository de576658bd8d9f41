"""`dbce least-fine`."""

from dbce_solver import least_fine
from dbce_solver.cli import arguments, asking
from dbce_solver.cli.solve import Out, check_out, hand_over
from dbce_solver.cli.terminal import shows_progress


def command(
    source: arguments.Game,
    game: arguments.GameFlags,
    asked: asking.RequirementFlags,
    solver: arguments.LeastFineFlags,
    task: arguments.TaskName = None,
    seed: arguments.Seed = 0,
    out: Out = None,
    as_json: arguments.Json = False,
) -> None:
    """Find the smallest fine for disobeying at which a requirement is met.

    If no policy can meet it, the aim is the least error of any policy. The game's table is read. The answer is exact
    for a game of one round with a mediator. Otherwise the search is local, so a smaller fine may do.

    Exit status: 0 solved, 1 not solved, 2 bad input.
    """
    check_out(out, source)
    model, saved = arguments.chosen_game(source, game)
    if (requirement := asking.chosen_requirement(model, task, asked, saved)) is None:
        raise ValueError("The least fine needs a requirement: give one with a flag such as --task or --at-most.")
    options = {key: value for key, value in arguments.solver_options(solver, saved).items() if key != "fine"}
    hand_over(least_fine(model, requirement, seed=seed, progress=shows_progress(), **options), out, as_json)
