"""The tables of benchmarks/suite.py as Markdown, and the runs in which a baseline beats DBCE."""

import argparse

import numpy as np
from pages import markdown

from dbce_solver import bench, certify

DBCE = "DBCE"

RM_SECONDS = 30
"""The time limit of reward modification in soccer. No other run has one."""

TABLE_TOLERANCE, STEPS_TOLERANCE = 1e-6, 1e-3
"""The defaults of `solve`. Every method of a contest is held to the same one."""

LEAD = 1e-3
"""An error is lower if it is so by this share of the density."""

Tasks = dict[str, bench.Task]


def blocks(by_table: bench.Results, by_steps: bench.Results, tasks: Tasks, options: argparse.Namespace) -> dict:
    """Each block of the docs, by the name of its marker."""
    shared = (
        f"These are means and standard deviations over {options.seeds} seeds, at an `effort` of {options.effort:g}. "
        f"Only RM in soccer has a time limit, of {RM_SECONDS} s."
    )
    exact = f'{shared} Every method runs with `method="exact"`, and has all the stages of the search.'
    sampled = (
        f'{shared} DBCE, Utilitarian, CM and RM run with `method="sampled"` and `max_steps={options.steps}`, and have '
        "all the stages of the search. The other two take as many steps."
    )
    return {
        "table": "\n\n".join([exact, *_report(by_table, tasks, TABLE_TOLERANCE)]),
        "steps": "\n\n".join([sampled, *_report(by_steps, tasks, STEPS_TOLERANCE)]),
    }


def _report(results: bench.Results, tasks: Tasks, tolerance: float) -> tuple[str, str]:
    return table(results, tasks, tolerance), verdict(results, tasks, tolerance)


def table(results: bench.Results, tasks: Tasks, tolerance: float) -> str:
    rows, last_task = [], None
    for summary in results.summary():
        runs = list(results.select(summary.task, summary.method))
        equilibria = sum(is_equilibrium(run, tasks, tolerance) for run in runs)
        rows.append(
            [
                summary.task if summary.task != last_task else "",
                summary.method,
                f"{equilibria} of {len(runs)}",
                summary.text("error"),
                f"{round(max(run.max_regret for run in runs), 6):.2g}",
                f"{round(summary.mean['welfare'], 6) + 0.0:.3g}",
            ]
        )
        last_task = summary.task
    return markdown(["Task", "Method", "Equilibria", "Error", "Worst regret", "Welfare"], rows)


def verdict(results: bench.Results, tasks: Tasks, tolerance: float) -> str:
    beaten = [f"{run.method} on {run.task} with seed {run.seed}" for run in winners(results, tasks, tolerance)]
    if not beaten:
        return "In no run did a baseline find an equilibrium with a lower error than DBCE's with the same seed."
    return f"A baseline found an equilibrium with a lower error than DBCE's in these runs: {'; '.join(beaten)}."


def winners(results: bench.Results, tasks: Tasks, tolerance: float) -> list[bench.Run]:
    """The runs whose policy is an equilibrium, with a lower error than DBCE's run with that seed."""
    ours = {(run.task, run.seed): run.error for run in results.select(method=DBCE)}
    found = []
    for run in results:
        lead = LEAD / (1 - tasks[run.task].game.discount)
        if run.error < ours[run.task, run.seed] - lead and is_equilibrium(run, tasks, tolerance):
            found.append(run)
    return found


def is_equilibrium(run: bench.Run, tasks: Tasks, tolerance: float) -> bool:
    """The status would not do, since a baseline that misses its bound is `unconverged` even at an equilibrium."""
    return certify(tasks[run.task].game, np.array(run.policy)).is_equilibrium(tolerance)
