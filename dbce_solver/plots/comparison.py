"""Figures that compare methods: where they end (the paper's Q3), and how they get there (Q4)."""

import textwrap
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dbce_envs.model import names
from dbce_solver.bench import Results, Run
from dbce_solver.play.networked import is_neural_solution
from dbce_solver.plots import networks, style
from dbce_solver.presenting.results import title
from dbce_solver.solution import Solution

if TYPE_CHECKING:
    from dbce_solver import neural

ERROR_DECADES, REGRET_DECADES = 4, 6


def tradeoff(results: Results | Solution) -> Figure:
    """Error against true regret: a panel for each task, a mark for each method's mean and a dot for each seed.

    Marks are hollow and of falling size, so that methods which end at the same point stay visible.
    """
    runs = _runs(results)
    tasks, methods = _distinct(run.task for run in runs), _distinct(run.method for run in runs)
    figure, stacks = style.panels(tasks)
    sizes = np.linspace(min(8 + 2 * len(methods), 22), 8, len(methods))
    for task, (axes,) in zip(tasks, stacks, strict=True):
        here = [run for run in runs if run.task == task]
        for k, method in enumerate(methods):
            if points := [(run.max_regret, run.error) for run in here if run.method == method]:
                regrets, errors = np.array(points).T
                axes.plot(regrets, errors, ".", color=style.look(k)["color"], markersize=4, alpha=0.6)
                axes.plot(regrets.mean(), errors.mean(), markersize=sizes[k], markeredgewidth=1.4, **style.look(k))
        if here[0].lower_bound is not None:
            axes.axhline(here[0].lower_bound, **style.GUIDE)
        style.from_zero(axes, "x", (run.max_regret or 0 for run in runs), REGRET_DECADES)
        style.from_zero(axes, "y", (run.error or 0 for run in runs), ERROR_DECADES)
        axes.set(xlabel="True regret", ylabel="Error")
    marks = [Line2D([], [], markersize=9, **style.look(k)) for k in range(len(methods))]
    seed = Line2D([], [], linestyle="", marker=".", color="0.4")
    style.legend(figure, [*zip(methods, marks, strict=True), ("one seed", seed), *_guide(runs)])
    _say_what_is_left_out(figure, results, runs)
    return style.finished(figure)


def convergence(results: "Results | Solution | neural.Solution") -> Figure:
    """True error and regret by iteration, for one solution or for each task of a comparison, a line for each run.

    For a result of `neural.solve`, it is the learning curve by env steps.
    """
    if not isinstance(results, Results | Solution) and is_neural_solution(results):
        return networks.learning_curve(results)
    runs = [run for run in _runs(results) if run.history]
    if not runs:
        raise ValueError("There are no iterations to draw: only a Solution of the task itself has a history.")
    tasks, methods = _distinct(run.task for run in runs), _distinct(run.method for run in runs)
    figure, stacks = style.panels(tasks, stacked=2)
    looks = [style.look(k, line=True) for k in range(len(methods))]
    longest = max(len(run.history) for run in runs)
    for task, (upper, lower) in zip(tasks, stacks, strict=True):
        here = sorted((run for run in runs if run.task == task), key=lambda run: -len(run.history))
        for axes, field, decades in ((upper, "error", ERROR_DECADES), (lower, "max_regret", REGRET_DECADES)):
            for run in here:
                values, k = [getattr(step, field) for step in run.history], methods.index(run.method)
                marked = np.unique(np.geomspace(1, len(values), 12).round().astype(int) - 1).tolist()
                size = max(10 - 2 * k, 5)
                axes.plot(range(1, len(values) + 1), values, linewidth=1, markevery=marked, markersize=size, **looks[k])
            style.from_zero(axes, "y", (getattr(step, field) for run in runs for step in run.history), decades)
            if longest > 40:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")
                axes.xaxis.set_minor_formatter("")
            else:
                axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.set_xlim(0.8, (1.25 if longest > 40 else 1.03) * longest + 0.2)
        if here[0].lower_bound is not None:
            upper.axhline(here[0].lower_bound, **style.GUIDE)
        upper.set(ylabel="Error")
        lower.set(xlabel="Iteration", ylabel="True regret")
    style.legend(figure, [*zip(methods, (Line2D([], [], **look) for look in looks), strict=True), *_guide(runs)])
    _say_what_is_left_out(figure, results, runs)
    return style.finished(figure)


def _say_what_is_left_out(figure: Figure, given: Any, drawn: list[Run]) -> None:
    """Above the panels: the runs that failed or have no history, and the methods that a task has no run of."""
    if isinstance(given, Solution):
        return
    keys, tasks, notes = {run.key for run in drawn}, _distinct(run.task for run in given), []
    for method in _distinct(run.method for run in given):
        own = [run for run in given if run.method == method]
        lost = Counter("failed" if run.failed else "had no iterations" for run in own if run.key not in keys)
        reasons = [f"{count} of {len(own)} runs {why}" for why, count in lost.items()]
        if absent := len(tasks) - len({run.task for run in own}):
            reasons.append(f"not run on {absent} of {len(tasks)} tasks")
        notes += [f"{style.short(method)} ({', '.join(reasons)})"] * bool(reasons)
    if notes:
        words = f"Left out: {names.listing(notes, separator='; ')}."
        figure.suptitle(textwrap.fill(words, int(13 * figure.get_figwidth())), fontsize=9, color="0.25")


def _runs(given: object) -> list[Run]:
    """The runs that did not fail."""
    if isinstance(given, Solution):
        key = title(given.certificate), f"{given.algorithm} ({given.settings.method})"
        lower_bound = given.lower_bound if np.isfinite(given.lower_bound) else None
        return [Run(*key, 0, given.status, "", given.error, lower_bound, given.max_regret, history=given.history)]
    if not isinstance(given, Results):
        raise TypeError(f"Expected a Solution, or the Results of bench.compare or bench.read, not {given!r}.")
    if not (runs := [run for run in given if not run.failed]):
        raise ValueError("There is nothing to draw: these results have no run that did not fail.")
    return runs


def _distinct(items: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(items))


def _guide(runs: list[Run]) -> list[tuple[str, Artist]]:
    known = any(run.lower_bound is not None for run in runs)
    return [("lower bound", Line2D([], [], **style.GUIDE))] if known else []
