"""`dbce solve`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_solver import solve
from dbce_solver.cli import arguments
from dbce_solver.cli.arguments import option
from dbce_solver.cli.report import report, solution_data
from dbce_solver.cli.terminal import console, plain, progress_bar
from dbce_solver.saving import storage


def command(
    game: arguments.Game,
    task: arguments.Task = None,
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
    method: Annotated[
        str | None,
        option(
            "Solver",
            "Q from replayed rollouts, online updates or the model. By default sampled, but exact for a file.",
            metavar="sampled|td|exact",
        ),
    ] = None,
    prefer: Annotated[
        str | None, option("Solver", "Choose among the equilibria of least error.", metavar="welfare|egalitarian")
    ] = None,
    time_limit: Annotated[
        float | None, option("Solver", "Then give the best policy so far.", metavar="SECONDS")
    ] = None,
    tolerance: Annotated[
        float | None, option("Solver", "The regret that counts as none, as a share of the range of rewards.")
    ] = None,
    max_steps: Annotated[int, option("Solver", "The most env steps to take.", show_default=True)] = 250_000,
    max_iterations: Annotated[int | None, option("Solver", "The most iterations of one DBCPI loop.")] = None,
    refine: Annotated[
        bool, option("Solver", "Go on with stronger stages when plain DBCPI falls short.", show_default=True)
    ] = True,
    effort: Annotated[float, option("Solver", "Scales the work of those stages.", show_default=True)] = 1.0,
    seed: arguments.Seed = 0,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Save the solution with its game, as in plan.dbce.")
    ] = None,
    as_json: arguments.Json = False,
) -> None:
    """Find a certified equilibrium that meets a requirement on where play goes.

    STATES are labels, state names or indices, separated by commas. Indices do not count if a state's name is a number.
    The errors of several requirements add up.

    A saved solution is solved afresh, for its own requirement unless another is given.

    Exit status: 0 solved, 1 not solved, 2 bad input.
    """
    if out is not None:
        storage.check_destination(out)
        arguments.check_not_source(out, game)
    model = arguments.chosen_game(game, n_agents, size, payoffs, discount, start, encoding=encoding)
    requirement = arguments.chosen_requirement(model, task, avoid, visit, share, balance)
    if requirement is None and (earlier := arguments.saved_solution(game)) is not None:
        requirement = earlier.requirement
    if method is None:
        method = arguments.default_method(game)
    options: dict[str, Any] = {"method": method, "prefer": prefer, "time_limit": time_limit, "tolerance": tolerance}
    options |= {"max_steps": max_steps, "max_iterations": max_iterations, "refine": refine, "effort": effort}
    with progress_bar() as progress:
        solution = solve(model, requirement, seed=seed, progress=progress, **options)
    try:
        if out is not None:
            storage.save(solution, out)
    finally:  # a full disk should not cost the result as well
        if as_json:
            print(json.dumps(solution_data(solution), allow_nan=False))
        else:
            report(solution)
    if out is not None and not as_json:
        console().print(plain(f"Wrote {out}."), soft_wrap=True)
    raise typer.Exit(0 if solution.solved else 1)
