"""`dbce rollout`."""

import json
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs.files import check_writable
from dbce_envs.model.checks import whole_number
from dbce_solver import certify, sample, save_animation, save_trajectories, solve
from dbce_solver.certificate.verdict import verdict
from dbce_solver.cli import arguments
from dbce_solver.cli.arguments import option
from dbce_solver.cli.rollout_summary import show, summary
from dbce_solver.cli.terminal import console, note, plain, progress_bar, stop_if_interrupted
from dbce_solver.play.recording import MOST_FRAMES, checked_suffix

TITLES = {"random": "Random play", "equilibrium": "Equilibrium", "unconverged": "Not an equilibrium"}


def command(
    game: Annotated[str, typer.Argument(metavar="GAME", help="A game as for `dbce solve`, or a saved solution.")],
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
    episodes: Annotated[int, option("Play", "How many episodes.", show_default=True)] = 1000,
    steps: Annotated[int, option("Play", "The most steps in each.", show_default=True)] = 250,
    random: Annotated[bool, option("Play", "Play at random, and solve nothing.", "--random")] = False,
    compare: Annotated[bool, option("Play", "Show random play beside the equilibrium.", "--compare")] = False,
    method: Annotated[str | None, option("Solver", "As for `dbce solve`.", metavar="sampled|td|exact")] = None,
    prefer: Annotated[str | None, option("Solver", "As for `dbce solve`.", metavar="welfare|egalitarian")] = None,
    time_limit: Annotated[float | None, option("Solver", "As for `dbce solve`.", metavar="SECONDS")] = None,
    out: Annotated[
        Path | None, option("Files", "Write every step to a .csv or .npz file.", "--out", metavar="FILE")
    ] = None,
    gif: Annotated[Path | None, option("Files", "Animate the first episode.", metavar="FILE")] = None,
    gif_steps: Annotated[int, option("Files", "The most steps to animate.", show_default=True)] = 40,
    seed: arguments.Seed = 0,
    as_json: arguments.Json = False,
) -> None:
    """Play an equilibrium many times, and show how the episodes meet the requirement.

    A game is solved first, as by `dbce solve`. A saved solution is played as it is, and is measured against its own
    requirement unless another is given.

    Exit status: 0 done, 1 played a policy that is not an equilibrium, 2 bad input, 130 interrupted.
    """
    if random and compare:
        raise ValueError("--compare already includes random play: give only one of --random and --compare.")
    whole_number("--episodes", episodes, 1)
    whole_number("--steps", steps, 1)
    whole_number("--gif-steps", gif_steps, 1, MOST_FRAMES)
    model = arguments.chosen_game(game, n_agents, size, payoffs, discount, start, encoding=encoding)
    requirement = arguments.chosen_requirement(model, task, avoid, visit, share, balance)
    _check_files(game, out, gif)

    solution = arguments.saved_solution(game)
    if (random or solution) and (method, prefer, time_limit) != (None, None, None):
        why = "--random" if random else "a saved solution"
        raise ValueError(f"With {why} nothing is solved, so --method, --prefer and --time-limit have no use.")
    if solution and requirement is None:
        requirement = solution.requirement

    policies: dict[str, Any] = {"random": "random"} if random or compare else {}
    if not random:
        options: dict[str, Any] = {"method": method, "prefer": prefer, "time_limit": time_limit, "seed": seed}
        if method is None:
            options["method"] = arguments.default_method(game)
        if solution is None:
            with progress_bar() as bar:
                solution = solve(model, requirement, progress=bar, **options)
            stop_if_interrupted(solution)
        # Certified again, since another discount can undo a saved equilibrium.
        proof, tolerance = certify(model, solution.policy), solution.settings.tolerance
        if not (holds := proof.is_equilibrium(tolerance)):
            note(verdict(proof, tolerance, None)[1] if solution.solved else solution.reason)
        policies["equilibrium" if holds else "unconverged"] = solution.policy
    runs = {kind: sample(model, policy, episodes=episodes, steps=steps, seed=seed) for kind, policy in policies.items()}

    figures = {kind: summary(run, requirement) for kind, run in runs.items()}
    if out is not None:
        save_trajectories([*runs.values()][-1], out, requirement)
    if gif is not None:
        save_animation({TITLES[kind]: run for kind, run in runs.items()}, gif, requirement, steps=gif_steps)
    if as_json:
        facts = {"game": model.name, "requirement": None if requirement is None else str(requirement)}
        sizes = {"episodes": episodes, "steps": steps, "seed": seed}
        print(json.dumps({**facts, **sizes, "policies": figures}, allow_nan=False))
    else:
        heading = f"{model.name}: {requirement}" if requirement else model.name
        console().print(plain(heading, "bold") + plain(f" ({episodes:,} x {steps:,} steps)"))
        show({TITLES[kind]: own for kind, own in figures.items()})
        for path in filter(None, (out, gif)):
            console().print(plain(f"Wrote {path}."), soft_wrap=True)
    raise typer.Exit(1 if "unconverged" in runs else 0)


def _check_files(game: str, out: Path | None, gif: Path | None) -> None:
    """Fail now rather than after solving."""
    for path, suffixes in ((out, (".csv", ".npz")), (gif, (".gif",))):
        if path is not None:
            checked_suffix(path, *suffixes)
            check_writable(path)
            arguments.check_not_source(path, game)
    if gif is not None:
        import_module("dbce_envs.rendering.animation")
