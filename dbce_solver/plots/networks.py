"""The figures of a result of `neural.solve`, which has no table to draw."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dbce_solver.plots import style

if TYPE_CHECKING:  # figures do not need PyTorch
    from dbce_solver.neural import Solution

MOST_AGENTS, MOST_ACTIONS = 6, 16


def learning_curve(found: "Solution") -> Figure:
    """The learner's own estimates, and then the trial's intervals. The welfare's is the sum of the agents'."""
    if not found.curve:
        raise ValueError("There is no curve to draw: this run stopped before its policy had learned anything.")
    steps, _, errors, welfares, regrets = np.transpose(found.curve)
    levels = [
        ("Error", errors, found.error, found.error_interval),
        ("Welfare", welfares, found.values.sum(), found.value_intervals.sum(axis=0)),
        ("Regret, by the critic", regrets, np.nan, (np.nan, np.nan)),
    ][found.requirement is None :]
    figure, (stack,) = style.panels([_title(found)], len(levels))
    for axes, (name, curve, measured, interval) in zip(stack, levels, strict=True):
        axes.plot(steps, curve, color=style.COLOURS[0], linewidth=1.2)
        if np.isfinite(interval).all():
            axes.plot([found.env_steps] * 2, interval, "_-", color=style.COLOURS[1])
        axes.plot(found.env_steps, measured, "o", color=style.COLOURS[1])
        axes.set(ylabel=name, xlim=(0, 1.03 * found.env_steps))
        axes.xaxis.set_major_formatter("{x:,.0f}")
    stack[-1].set(xlabel="Env steps", ylim=(0, None))
    learner, trial = Line2D([], [], color=style.COLOURS[0]), Line2D([], [], marker="o", color=style.COLOURS[1])
    style.legend(figure, [("estimate while learning", learner), ("trial, with its interval", trial)])
    return style.finished(figure)


def advice(found: "Solution") -> Figure:
    """How often each agent was told each action in the trial."""
    if not found.episodes:
        raise ValueError("There is no play to draw: this run stopped before its trial.")
    seats = range(min(len(found.agent_names), MOST_AGENTS))
    figure, stacks = style.panels([found.agent_names[seat] for seat in seats])
    for seat, (axes,) in zip(seats, stacks, strict=True):
        shares, names = found.action_shares[seat], found.policy.action_names[seat]
        shown = np.sort(np.argsort(-shares, kind="stable")[:MOST_ACTIONS])
        axes.barh(range(len(shown)), 100 * shares[shown], color=style.COLOURS[5])
        axes.set_yticks(range(len(shown)), [style.short(names[action], 16) for action in shown])
        axes.invert_yaxis()
        axes.set(
            xlabel="% of its moves", ylabel="Action" + f" (the {len(shown)} most played)" * (len(shown) < len(names))
        )
    rest = f"\nThese are the first {len(seats)} of {len(found.agent_names)} agents." * (
        len(seats) < len(found.agent_names)
    )
    figure.suptitle(style.short(_title(found), 70) + rest)
    return style.finished(figure)


def _title(found: "Solution") -> str:
    return found.name if found.requirement is None else f"{found.name}: {found.requirement}"
