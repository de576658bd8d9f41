"""The tables of the reproduction as Markdown, and its checks."""

from collections.abc import Iterable

import numpy as np
from pages import markdown
from paper_published import FIGURES, PUBLISHED

from dbce_solver.bench import Results, Run, Summary

SAMPLED, TD, EXACT, WELFARE = "DBCE sampled", "DBCE td", "DBCE exact", "DBCE + welfare"
UTILITARIAN = "Utilitarian"
RELEASED = "_released"

STEPS, MOST_POINTS = 10_000, 1.5
"""Trajectories of this length must end within this many percentage points of the requirement, on average."""

SAME = 1e-3
"""Errors that differ by less are a tie."""

COLUMNS = {
    "error": "Error",
    "max_bf": "MaxBF",
    "max_reg": "MaxReg",
    "max_regret": "True regret",
    "welfare": "Welfare",
    "seconds": "Seconds",
}

Cells = dict[str, dict[str, Summary]]
Gaps = dict[str, np.ndarray]


def blocks(results: Results, gaps: Gaps) -> dict[str, str]:
    """Each table, by the name of its marker in the docs."""
    cells = _cells(results)
    return {
        "headline": headline(cells),
        "table": full_table(cells),
        "counts": counts(results),
        "modified": modified(cells),
        "trajectories": trajectories(gaps),
        "iterations": iterations(results),
    }


def checks(results: Results, gaps: Gaps) -> list[tuple[str, bool]]:
    """What sampled DBCE must show on each task, and whether it does."""
    verdicts = []
    for task, methods in _cells(results).items():
        for figure in ("error", "max_reg"):
            ours, theirs = methods[SAMPLED].mean[figure], published(task, "DBCE")[figure][0]
            verdicts.append(
                (f"{task}: mean {COLUMNS[figure]} {round(ours, 6):g}, the paper's {theirs:g}", ours <= theirs)
            )
        mean, worst = gaps[task].mean(), gaps[task].mean(axis=1).max()
        words = f"{task}: trajectories end {mean:.2f} points off (worst policy {worst:.2f}), at most {MOST_POINTS}"
        verdicts.append((words, bool(mean <= MOST_POINTS)))
    return verdicts


def published(task: str, method: str) -> dict[str, tuple[float, float]]:
    """The paper's mean and standard deviation of each figure; empty for a method that it does not report."""
    return dict(zip(FIGURES, PUBLISHED[task.replace(RELEASED, "")].get(method, ()), strict=False))


def headline(cells: Cells) -> str:
    rows = []
    for task, methods in cells.items():
        ours, theirs = methods[SAMPLED], published(task, "DBCE")
        errors = [ours.text("lower_bound"), _mean(ours, "error"), f"{theirs['error'][0]:.2f}"]
        others = [_mean(methods[name], "error") for name in ("CM-0.05", UTILITARIAN)]
        rows.append([task, *errors, *others, _mean(ours, "max_reg"), f"{theirs['max_reg'][0]:.2f}"])
    head = ["Task", "Least possible error", "DBCE error", "Paper's error", "CM-0.05 error", "Utilitarian error"]
    return markdown([*head, "DBCE MaxReg", "Paper's MaxReg"], rows)


def full_table(cells: Cells) -> str:
    """A table for each task. The paper's row follows ours, and for DBCE it follows "td", its own algorithm."""
    parts = []
    for task, methods in cells.items():
        rows = []
        for name, summary in methods.items():
            statuses = ", ".join(f"{count} {status}" for status, count in summary.statuses.items())
            rows.append([name, *map(summary.text, COLUMNS), statuses])
            if theirs := published(task, label := "DBCE" if name == TD else name):
                figures = ["*{:.2f} ± {:.2f}*".format(*theirs[key]) if key in theirs else "" for key in COLUMNS]
                rows.append([f"*{label}, paper*", *figures, ""])
        title = f"**{task}** (least possible error {methods[SAMPLED].text('lower_bound')})"
        parts.append(f"{title}\n\n{markdown(['Method', *COLUMNS.values(), 'Status'], rows)}")
    return "\n\n".join(parts)


def counts(results: Results) -> str:
    """For each method: how many runs are equilibria, and on how many tasks it does as well as sampled DBCE."""
    cells, rows = _cells(results), []
    for name in dict.fromkeys(run.method for run in results):
        runs = list(results.select(method=name))
        tasks = [task for task in cells if name in cells[task]]
        tied = [
            task
            for task in tasks
            if cells[task][name].mean["error"] <= cells[task][SAMPLED].mean["error"] + SAME
            and all(_is_equilibrium(run) for run in runs if run.task == task)
        ]
        which = "" if name == SAMPLED else "all" if len(tied) == len(cells) else ", ".join(tied) or "none"
        largest = _round(max(run.max_regret for run in runs))
        rows.append([name, f"{sum(map(_is_equilibrium, runs))} of {len(runs)}", largest, which])
    return markdown(["Method", "Equilibria", "Largest true regret", "As good as sampled DBCE on"], rows)


def modified(cells: Cells) -> str:
    rows = [
        [task, name, summary.text("modified_regret"), summary.text("max_regret")]
        for task, methods in cells.items()
        for name, summary in methods.items()
        if "modified_regret" in summary.mean
    ]
    return markdown(["Task", "Method", "Regret in the modified game", "Regret in the original game"], rows)


def trajectories(gaps: Gaps) -> str:
    rows = [
        [task, *(f"{points:.2f}" for points in (gap.mean(), gap.mean(axis=1).max(), gap.max()))]
        for task, gap in gaps.items()
    ]
    return markdown(["Task", "Mean distance", "Worst policy's mean", "Worst trajectory"], rows)


def iterations(results: Results) -> str:
    """The length of sampled and exact runs, and how much "td" still moves in its last fifth."""
    rows = []
    for task in _cells(results):
        sampled, exact, td = (list(results.select(task, name)) for name in (SAMPLED, EXACT, TD))
        ends = [run.history[-max(len(run.history) // 5, 1) :] for run in td]
        rows.append(
            [
                task,
                *(_span(len(run.history) for run in runs) for runs in (exact, sampled)),
                _span(run.env_steps for run in sampled),
                _round(np.mean([np.ptp([step.error for step in end]) for end in ends])),
                _round(np.mean([max(step.max_regret for step in end) for end in ends])),
            ]
        )
    head = ["Task", "Iterations, exact", "Iterations, sampled", "Env steps, sampled"]
    return markdown([*head, "Late swing in error, td", "Late peak of regret, td"], rows)


def _cells(results: Results) -> Cells:
    cells: Cells = {}
    for summary in results.summary():
        cells.setdefault(summary.task, {})[summary.method] = summary
    return cells


def _is_equilibrium(run: Run) -> bool:
    return run.relative_regret <= run.settings["solver"]["tolerance"]


def _mean(summary: Summary, figure: str) -> str:
    return _round(summary.mean[figure])


def _round(number: float) -> str:
    return f"{round(number, 6):.3g}"


def _span(numbers: Iterable[int]) -> str:
    low, *_, high = sorted(2 * list(numbers))
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
