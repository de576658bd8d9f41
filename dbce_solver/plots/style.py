"""What the figures share: panels, colours and marks, scales that show 0, and names that stay plain text."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.text import Text

from dbce_envs.rendering.pillow import drawable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette for colour-blind readers, less its yellow. No figure relies on colour alone."""

MARKERS = ("o", "s", "^", "D", "v", "x", "+", "p", "<", ">", "*")
DASHES = ("-", "--", "-.", ":")
GUIDE: dict[str, Any] = {"color": "0.3", "linewidth": 1.0, "linestyle": (0, (1, 2))}
COLUMNS, MOST_PANELS = 3, 24


def panels(titles: list[str], stacked: int = 1) -> tuple[Figure, list[list[Axes]]]:
    """A figure with a titled stack of axes for each title, three stacks to a row."""
    if not 0 < len(titles) <= MOST_PANELS:
        raise ValueError(f"A figure shows 1 to {MOST_PANELS} tasks, not {len(titles)}. Select some.")
    columns, rows = min(len(titles), COLUMNS), math.ceil(len(titles) / COLUMNS)
    width = 7.0 if columns == 1 else 3.7 * columns
    height = (3.7 if columns == stacked == 1 else 3.0 if stacked == 1 else 2.4 * stacked) * rows + 0.6
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    grid, stacks = figure.add_gridspec(rows * stacked, columns), []
    for k, title in enumerate(titles):
        row, column = divmod(k, columns)
        stacks.append([figure.add_subplot(grid[row * stacked + level, column]) for level in range(stacked)])
        stacks[-1][0].set_title(textwrap.fill(short(title, 110), 70 if columns == 1 else 38), fontsize=11)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, stacks


def look(k: int, line: bool = False) -> dict[str, Any]:
    """The colour, hollow mark and dashes of the `k`th series."""
    colour, marker, dashes = (options[k % len(options)] for options in (COLOURS, MARKERS, DASHES))
    return {"color": colour, "marker": marker, "markerfacecolor": "none", "linestyle": dashes if line else ""}


def from_zero(axes: Axes, which: str, values: Iterable[float], decades: int) -> None:
    """A log scale over the top `decades` of the values, which turns linear below so that it can show 0."""
    numbers = list(values)
    top = math.ceil(math.log10(max(largest, 1e-9))) if (largest := max(map(abs, numbers), default=0)) > 1e-9 else 0
    step = math.ceil(decades / 4)
    ticks = [10.0**power for power in range(top - decades, top + 1, step)]
    least = ticks[0]
    negative = min(numbers, default=0) < -least / 10
    ticks = [*(-tick for tick in reversed(ticks) if negative), 0.0, *ticks]
    (axes.set_xscale if which == "x" else axes.set_yscale)("symlog", linthresh=least, linscale=step)
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(ticks, [_number(tick) for tick in ticks])
    axis.set_ticks([], minor=True)
    (axes.set_xlim if which == "x" else axes.set_ylim)(2 * ticks[0] if negative else -0.6 * least, 2 * ticks[-1])


def _number(power: float) -> str:
    return f"{power:g}" if power == 0 or 0.01 <= abs(power) <= 1000 else f"{power:.0e}".replace("e-0", "e-")


def legend(figure: Figure, entries: Iterable[tuple[str, Artist]]) -> None:
    pairs = list(entries)
    labels = [short(name, 36) for name, _ in pairs]
    columns = max(1, int(figure.get_figwidth() / (0.75 + 0.075 * max(map(len, labels)))))
    handles = [handle for _, handle in pairs]
    box = figure.legend(handles, ["-"] * len(pairs), loc="outside lower center", ncols=columns, frameon=False)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)  # as an argument, a label that starts with "_" would be hidden


def short(name: str, most: int = 28) -> str:
    """`name` on one line, less the middle of a long one. Characters that cannot be drawn are spelled out."""
    name = drawable(name, [findfont(FontProperties(family=[family])) for family in rcParams["font.family"]])
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def finished(figure: Figure) -> Figure:
    """Names can come from any file, so no text is read as mathtext or TeX."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
    return figure
