"""`dbce plot`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs import GAMES
from dbce_envs.files import check_writable, replacing
from dbce_envs.model import names
from dbce_solver import Solution, bench, solve
from dbce_solver.bench.journal import is_results_file
from dbce_solver.cli import arguments
from dbce_solver.cli.flags import refuse_flags
from dbce_solver.cli.terminal import console, note, plain, progress_bar, stop_if_interrupted

SUFFIXES = (".png", ".pdf", ".svg")

_SOURCE = "A saved solution, a results file of `dbce bench`, or a game, which is solved first."
_METHOD = "For a game: as for `dbce solve`. For results: the methods to draw; repeat for several."
_TASK = "For a game: one of its tasks. For results: the tasks to draw, as safety or hunters/safety; repeat for several."


class Kind(StrEnum):
    trajectories = "trajectories"
    policy = "policy"
    convergence = "convergence"
    tradeoff = "tradeoff"


def command(
    context: typer.Context,
    kind: Annotated[Kind, typer.Argument(metavar="FIGURE", help=", ".join(Kind) + ".", show_default=False)],
    source: Annotated[str, typer.Argument(metavar="SOURCE", help=_SOURCE, show_default=False)],
    out: Annotated[
        Path | None, typer.Option(help="A .png, .pdf or .svg file. By default FIGURE.png.", metavar="FILE")
    ] = None,
    tasks: Annotated[list[str] | None, typer.Option("--task", help=_TASK, metavar="NAME")] = None,
    methods: Annotated[list[str] | None, typer.Option("--method", help=_METHOD, metavar="NAME")] = None,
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
    episodes: Annotated[int, typer.Option(help="How many trajectories.", min=1)] = 10,
    steps: Annotated[int, typer.Option(help="The length of each trajectory.", min=1)] = 10_000,
    seed: arguments.Seed = 0,
) -> None:
    """Draw one of four figures.

    trajectories: their distance from the requirement over time.

    policy: the chance of each joint action in each state, and the density.

    convergence: error and regret by iteration.

    tradeoff: error against regret for each method.

    Exit status: 0 drawn, 1 drawn but the game was not solved, 2 bad input, 130 interrupted.
    """
    from dbce_solver import plots

    path = out or Path(f"{kind}.png")
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--out must end in {names.listing(SUFFIXES)}, and {path} does not.")
    if path.resolve() == Path(source).resolve():
        raise ValueError(f"--out would overwrite {source}.")
    check_writable(path)
    sampling: dict[str, Any] = {"episodes": episodes, "steps": steps, "seed": seed} if kind == "trajectories" else {}
    if not sampling:
        refuse_flags(context, f"the {kind} figure", but=context.params.keys() - {"episodes", "steps"})

    subject: bench.Results | Solution
    solved = True
    if source not in GAMES and is_results_file(source):
        if kind in ("trajectories", "policy"):
            raise ValueError(f"The {kind} figure needs a game or a saved solution, and {source} is a results file.")
        refuse_flags(context, "a results file", but=("out", "tasks", "methods"))
        results = bench.read(source)
        subject = results.select(_full_names(tasks or [], results) or None, methods or None)
    elif (saved := arguments.saved_solution(source)) is not None:
        refuse_flags(context, "a saved solution", but=("out", *sampling))
        subject = saved
    else:
        game = arguments.chosen_game(source, n_agents, size, payoffs, discount, start, encoding=encoding)
        requirement = arguments.chosen_requirement(game, _one("--task", tasks), avoid, visit, share, balance)
        if sampling and requirement is None:
            raise ValueError("Trajectories need a requirement: give --task, --avoid, --visit or --balance.")
        method: Any = _one("--method", methods) or arguments.default_method(source)
        with progress_bar() as progress:
            subject = solve(game, requirement, method=method, seed=seed, progress=progress)
        stop_if_interrupted(subject)
        solved = subject.solved
    if isinstance(subject, Solution) and not subject.solved:
        note(subject.reason)

    figure = getattr(plots, kind)(subject, **sampling)
    with replacing(path) as draft:
        figure.savefig(draft)
    console().print(plain(f"Wrote {path}."), soft_wrap=True)
    raise typer.Exit(0 if solved else 1)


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
