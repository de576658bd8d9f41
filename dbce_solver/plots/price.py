"""What a requirement costs: its frontier."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dbce_solver.plots import style
from dbce_solver.presenting.results import title
from dbce_solver.solving.frontier import Frontier


def frontier(front: Frontier) -> Figure:
    """Welfare against error, with each point's number.

    The line is the best welfare found within each error. It has steps, since a mixture of equilibria need not be one.
    """
    if not isinstance(front, Frontier):
        raise TypeError(f"Expected the result of dbce_solver.frontier, not {type(front).__name__}.")
    if not front:
        raise ValueError("There is nothing to draw: no equilibrium was found.")
    proof, colour = front[0].certificate, style.COLOURS[0]
    figure, ((axes,),) = style.panels([title(proof)])
    errors, welfare = np.array([(point.error, point.welfare) for point in front]).T
    (marks,) = axes.plot(errors, welfare, "o", color=colour, zorder=3)
    (line,) = axes.step(errors, welfare, where="post", color=colour, linewidth=1, alpha=0.5)
    legend = [("certified equilibrium", marks), ("best found within this error", line)]
    if np.isfinite(proof.lower_bound):
        axes.axvline(proof.lower_bound, **style.GUIDE)
        legend.append(("lower bound", Line2D([], [], **style.GUIDE)))
    axes.margins(0.06, 0.12)
    axes.autoscale_view()
    last = np.full(2, np.inf)
    for k, point in enumerate(zip(errors, welfare, strict=True)):
        place = axes.transLimits.transform(point)
        if np.abs(place - last).max() > 0.035:  # else the numbers would overlap
            axes.annotate(str(k), point, (-7, 6), textcoords="offset points", ha="center")
            last = place
    axes.set(xlabel=f"Error (densities sum to {1 / (1 - proof.game.discount):g})", ylabel="Welfare")
    if len(front) == 1:
        axes.text(0.98, 0.04, "No higher welfare was found at any error.", ha="right", transform=axes.transAxes)
    axes.ticklabel_format(useOffset=False)
    style.legend(figure, legend)
    return style.finished(figure)
