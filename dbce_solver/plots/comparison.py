"""Figures that compare methods: where they end (the paper's Q3), and how they get there (Q4)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dbce_solver.bench import Results
from dbce_solver.plots import style
from dbce_solver.solution import Iteration, Solution

ERROR_DECADES, REGRET_DECADES = 4, 6


class _Outcome(NamedTuple):
    task: str
    method: str
    error: float
    regret: float
    lower_bound: float | None
    history: tuple[Iteration, ...]


def tradeoff(results: Results | Solution) -> Figure:
    """Error against true regret: a panel for each task, a mark for each method's mean and a dot for each seed.

    Marks are hollow and of falling size, so that methods which end at the same point stay visible.
    """
    outcomes = _outcomes(results)
    tasks, methods = _distinct(o.task for o in outcomes), _distinct(o.method for o in outcomes)
    figure, stacks = style.panels(tasks)
    sizes = np.linspace(min(8 + 2 * len(methods), 22), 8, len(methods))
    for task, (axes,) in zip(tasks, stacks, strict=True):
        here = [o for o in outcomes if o.task == task]
        for k, method in enumerate(methods):
            if points := [(o.regret, o.error) for o in here if o.method == method]:
                regrets, errors = np.transpose(points)
                axes.plot(regrets, errors, ".", color=style.look(k)["color"], markersize=4, alpha=0.6)
                axes.plot(regrets.mean(), errors.mean(), markersize=sizes[k], markeredgewidth=1.4, **style.look(k))
        if here[0].lower_bound is not None:
            axes.axhline(here[0].lower_bound, **style.GUIDE)
        style.from_zero(axes, "x", (o.regret for o in outcomes), REGRET_DECADES)
        style.from_zero(axes, "y", (o.error for o in outcomes), ERROR_DECADES)
        axes.set(xlabel="True regret", ylabel="Error")
    marks = [Line2D([], [], markersize=9, **style.look(k)) for k in range(len(methods))]
    seed = Line2D([], [], linestyle="", marker=".", color="0.4")
    style.legend(figure, [*zip(methods, marks, strict=True), ("one seed", seed), *_bound(outcomes)])
    return style.finished(figure)


def convergence(results: Results | Solution) -> Figure:
    """True error and regret by iteration, for one solution or for each task of a comparison, a line for each run."""
    outcomes = [outcome for outcome in _outcomes(results) if outcome.history]
    if not outcomes:
        raise ValueError("There are no iterations to draw: only a Solution of the task itself has a history.")
    tasks, methods = _distinct(o.task for o in outcomes), _distinct(o.method for o in outcomes)
    figure, stacks = style.panels(tasks, stacked=2)
    looks = [style.look(k, line=True) for k in range(len(methods))]
    longest = max(len(o.history) for o in outcomes)
    for task, (upper, lower) in zip(tasks, stacks, strict=True):
        here = sorted((o for o in outcomes if o.task == task), key=lambda o: -len(o.history))
        for axes, field, decades in ((upper, "error", ERROR_DECADES), (lower, "max_regret", REGRET_DECADES)):
            for outcome in here:
                values, k = [getattr(step, field) for step in outcome.history], methods.index(outcome.method)
                marked = np.unique(np.geomspace(1, len(values), 12).round().astype(int) - 1).tolist()
                size = max(10 - 2 * k, 5)
                axes.plot(range(1, len(values) + 1), values, linewidth=1, markevery=marked, markersize=size, **looks[k])
            style.from_zero(axes, "y", (getattr(step, field) for o in outcomes for step in o.history), decades)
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
    style.legend(figure, [*zip(methods, (Line2D([], [], **look) for look in looks), strict=True), *_bound(outcomes)])
    return style.finished(figure)


def _outcomes(given: Results | Solution) -> list[_Outcome]:
    if isinstance(given, Solution):
        task = f"{given.game.name}: {given.requirement or 'any equilibrium'}"
        bound = given.lower_bound if np.isfinite(given.lower_bound) else None
        method = f"{given.algorithm} ({given.settings.method})"
        return [_Outcome(task, method, given.error, given.max_regret, bound, given.history)]
    if not isinstance(given, Results):
        raise TypeError(f"Expected a Solution, or the Results of bench.compare or bench.read, not {given!r}.")
    outcomes = [
        _Outcome(run.task, run.method, run.error, run.max_regret, run.lower_bound, run.history)
        for run in given
        if run.error is not None and run.max_regret is not None
    ]
    if not outcomes:
        raise ValueError("There is nothing to draw: these results have no run that did not fail.")
    return outcomes


def _distinct(items: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(items))


def _bound(outcomes: list[_Outcome]) -> list[tuple[str, Artist]]:
    known = any(outcome.lower_bound is not None for outcome in outcomes)
    return [("lower bound", Line2D([], [], **style.GUIDE))] if known else []
