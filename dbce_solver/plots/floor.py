"""A policy of a game that is played on a grid, as a map of the floor for each agent."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from dbce_envs.model.checks import Floats, Ints
from dbce_envs.rendering import FloorMap
from dbce_solver.certificate import Certificate
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.plots import style

MOST_AGENTS, MOST_NUMBERED = 3, 10
RARE = 0.002
"""A move that is made on a smaller share of steps gets no arrow."""

_MARKS = ((style.COLOURS[2], "-"), (style.COLOURS[3], "--"), ("0.5", ":"), (style.COLOURS[4], "-."))
_ARROW = "#E69F00"


def maps(proof: Certificate, floor: FloorMap) -> tuple[Figure, Axes, list[tuple[str, Artist]]]:
    """The figure, an empty panel beside the maps, and the entries of their legend."""
    game, size = proof.game, floor.shape[0] * floor.shape[1]
    shown, shares = range(min(game.n_agents, MOST_AGENTS)), proof.step_shares if proof.ends else proof.discounted_shares
    figure = Figure(figsize=(4.2 * len(shown) + 4.6, 5.0), dpi=110, layout="constrained")
    *panels, spare = figure.subplots(1, len(shown) + 1, width_ratios=[*[1] * len(shown), 0.7])
    # An agent that stands nowhere is at -1, which the first bin drops.
    heats = [100 * np.bincount(floor.cells[:, i] + 1, shares, size + 1)[1:].reshape(floor.shape) for i in shown]
    top, moves = max(float(np.max(heats)), 1e-9), Dynamics.of(game).moves(proof.policy).tocoo()
    for i, axes in enumerate(panels):
        image = axes.imshow(heats[i], cmap="Blues", vmin=0, vmax=top, interpolation="nearest")
        for (row, column), share in np.ndenumerate(heats[i]) if max(floor.shape) <= MOST_NUMBERED else ():
            words, colour = "" if share < 0.05 else f"{share:.1f}", "white" if share > 0.6 * top else "black"
            axes.text(column, row, words, ha="center", va="center", color=colour, fontsize=10 - max(floor.shape) // 3)
        legend = _marks(axes, floor)
        cells = floor.cells[:, i]
        _arrows(axes, floor.shape, cells[moves.row], cells[moves.col], shares[moves.row] * moves.data)
        rest = f" (1 of {game.n_agents} agents)" * (game.n_agents > MOST_AGENTS)
        axes.set_title(style.short(game.agent_names[i]) + rest, fontsize=11)
        axes.set(xticks=[], yticks=[])
    counted = "% of the steps played" if proof.ends else "Discounted % of steps"
    figure.colorbar(image, ax=panels, label=f"{counted} in the cell", shrink=0.8, pad=0.02)
    return figure, spare, [*legend, ("moves, wider if frequent", Line2D([], [], color=_ARROW, marker=">"))]


def _marks(axes: Axes, floor: FloorMap) -> list[tuple[str, Artist]]:
    """Outline each kind of cell. A hazard is hatched too."""
    legend: list[tuple[str, Artist]] = []
    looks = iter(_MARKS * len(floor.marks))
    for kind, cells in floor.marks.items():
        colour, dashes = (style.COLOURS[1], "-") if kind == "hazard" else next(looks)
        look: dict[str, Any] = {"edgecolor": colour, "linestyle": dashes, "fill": False}
        look["hatch"] = "//" if kind == "hazard" else None
        for row, column in zip(*np.divmod(cells, floor.shape[1]), strict=True):
            axes.add_patch(Rectangle((column - 0.47, row - 0.47), 0.94, 0.94, linewidth=1.6, **look))
        legend.append((kind, Patch(linewidth=1.6, **look)))
    return legend


def _arrows(axes: Axes, shape: tuple[int, int], origins: Ints, targets: Ints, shares: Floats) -> None:
    """An arrow across each border between cells that is often crossed. Jumps are left out."""
    on_floor = (origins >= 0) & (targets >= 0)
    pairs, which = np.unique(np.column_stack([origins, targets])[on_floor], axis=0, return_inverse=True)
    totals = np.bincount(which.ravel(), shares[on_floor], len(pairs))
    places = np.stack(np.divmod(pairs, shape[1])[::-1], axis=2)  # (pair, origin or target, x or y)
    drawn = (np.abs(places[:, 1] - places[:, 0]).max(axis=1, initial=0) == 1) & (totals > RARE)
    for (start, end), total in zip(places[drawn], totals[drawn], strict=True):
        step, width = end - start, 0.02 + 0.07 * total / totals[drawn].max()
        x, y = start + 0.3 * step
        head = {"head_width": 2.5 * width, "head_length": 0.16}
        axes.arrow(x, y, *(0.4 * step), width=width, color=_ARROW, length_includes_head=True, zorder=3, **head)
