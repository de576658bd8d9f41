"""`dbce rollout`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from dbce_envs.model.checks import whole_number
from dbce_envs.model.sheet import Sheet
from dbce_solver import certify, sample, save_animation, save_trajectories
from dbce_solver.certificate.evidence import judged
from dbce_solver.certificate.wording import asked_words
from dbce_solver.cli import arguments, asking
from dbce_solver.cli.flags import flag, option
from dbce_solver.cli.report import print_json
from dbce_solver.cli.rollout_summary import summary, table
from dbce_solver.cli.terminal import console, note, wrote
from dbce_solver.play.recording import MOST_FRAMES
from dbce_solver.presenting.results import alert
from dbce_solver.problem.concept import Concept

TITLES = {"random": "Random play", "equilibrium": "Equilibrium", "unconverged": "Not an equilibrium"}


def command(
    source: Annotated[str, typer.Argument(metavar="GAME", help="A game as for `dbce solve`, or a saved solution.")],
    game: arguments.GameFlags,
    asked: asking.RequirementFlags,
    solver: arguments.SolverFlags,
    episodes: Annotated[int, option("Play", "How many episodes.", "N")] = 1000,
    steps: Annotated[int, option("Play", "The most steps in each.", "N")] = 250,
    random: Annotated[bool, option("Play", "Play at random, and solve nothing.", None, "--random")] = False,
    compare: Annotated[bool, option("Play", "Show random play beside the equilibrium.", None, "--compare")] = False,
    out: Annotated[
        Path | None,
        option("Files", "Write every step to a .csv or .npz file. With --compare, the equilibrium's.", "FILE"),
    ] = None,
    gif: Annotated[Path | None, option("Files", "Animate the first episode.", "FILE")] = None,
    gif_steps: Annotated[int, option("Files", "The most steps to animate.", "N")] = 40,
    task: arguments.TaskName = None,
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
    model, solution = arguments.chosen_game(source, game)
    requirement = asking.chosen_requirement(model, task, asked, solution)
    if solution is not None and "horizon" in game and not random:
        raise ValueError("A saved policy is for its own game. Solve it with --horizon first, or cut play with --steps.")
    arguments.check_output(out, [source], ".csv", ".npz")
    arguments.check_output(gif, [source], ".gif")
    if gif is not None:
        import_module("dbce_envs.rendering.animation")  # fail now rather than after solving
    if (random or solution) and solver:
        why = "--random" if random else "a saved solution"
        raise ValueError(f"With {why} nothing is solved, so leave out {', '.join(map(flag, solver))}.")

    policies: dict[str, Any] = {"random": "random"} if random or compare else {}
    if not random:
        if solution is None:
            solution = arguments.solved(source, model, requirement, arguments.solver_options(solver) | {"seed": seed})
            holds, reason = solution.solved, solution.reason
        else:  # certified again, since another discount or start can undo a saved equilibrium
            proof = certify(model, solution.policy, **Concept.of(solution)._asdict())
            status, reason = judged(proof, solution.settings.tolerance, None, solution.evidence)
            holds = status != "unconverged"
        if not holds or (solution.requirement == requirement and solution.game is model and alert(solution)):
            note(solution.reason if holds else reason)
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
        print_json({**facts, **sizes, "policies": figures})
    else:
        heading = f"{model.name}: {asked_words(model, requirement)}" if requirement else model.name
        columns = table({TITLES[kind]: own for kind, own in figures.items()})
        Sheet(f"{heading} ({episodes:,} x {steps:,} steps)", [columns]).print(console())
        wrote(out, gif)
    raise typer.Exit(1 if "unconverged" in runs else 0)
