"""What a requirement costs: its frontier."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_solver.certificate.remarks import missed_limits
from dbce_solver.certificate.wording import amount_words, unit_words
from dbce_solver.plots import style
from dbce_solver.presenting.results import title
from dbce_solver.requirements import AtLeast, AtMost, Budget, Requirement, Safety
from dbce_solver.requirements.amounts import Amount
from dbce_solver.requirements.counting import WHOLES
from dbce_solver.requirements.limits import ShareLimit, level_of
from dbce_solver.requirements.parts import error_per_share, has_units, of_part
from dbce_solver.requirements.states import in_words
from dbce_solver.solution import Solution
from dbce_solver.solving.frontier import Frontier

MARKS = "os^Dv"


def frontier(front: Frontier) -> Figure:
    """Welfare against the figure that was asked about, or the error, with each point's number and missed limits.

    The line is the best welfare found within each error. It has steps, since a mixture of equilibria need not be one.
    """
    if not isinstance(front, Frontier):
        raise TypeError(f"Expected the result of dbce_solver.frontier, not {type(front).__name__}.")
    if not front:
        raise ValueError("There is nothing to draw: no equilibrium was found.")
    proof, colour = front[0].certificate, style.COLOURS[0]
    figure, ((axes,),) = style.panels([title(proof)])
    places, meaning, guide = _axis(front)
    welfare = np.array([point.welfare for point in front])
    (line,) = axes.step(places, welfare, where="post", color=colour, linewidth=1, alpha=0.5)
    legend: list[tuple[str, Artist]] = []
    missed = [_missed(point) for point in front]
    for k, words in enumerate(sorted(set(missed), key=missed.index)):
        is_own = np.equal(missed, words)
        look: dict[str, Any] = {"color": style.COLOURS[1 + k % 4], "fillstyle": "none"} if words else {"color": colour}
        (marks,) = axes.plot(places[is_own], welfare[is_own], MARKS[k % len(MARKS)], zorder=3, **look)
        legend.append((f"misses the limit: {words}" if words else "certified equilibrium", marks))
    legend.append(("best found within this error", line))
    if np.isfinite(guide[1]):
        axes.axvline(guide[1], **style.GUIDE)
        legend.append((guide[0], Line2D([], [], **style.GUIDE)))
    axes.margins(0.06, 0.12)
    axes.autoscale_view()
    last = np.full(2, np.inf)
    for k, point in enumerate(zip(places, welfare, strict=True)):
        place = axes.transLimits.transform(point)
        if np.abs(place - last).max() > 0.035:  # else the numbers would overlap
            axes.annotate(str(k), point, (-7, 6), textcoords="offset points", ha="center")
            last = place
    axes.set(xlabel=meaning, ylabel="Welfare")
    if len(front) == 1:
        axes.text(0.98, 0.04, "No higher welfare was found at any error.", ha="right", transform=axes.transAxes)
    axes.ticklabel_format(useOffset=False)
    style.legend(figure, legend)
    return style.finished(figure)


def _axis(front: Frontier) -> tuple[Floats, str, tuple[str, float]]:
    """Each point's place, what that means, and a guide line's name and place."""
    first, errors = front[0], np.array([point.error for point in front])
    if len(first.parts) == 1 and isinstance(lone := first.parts[0].requirement, Amount):
        values = np.array([point.parts[0].value for point in front])
        return values, style.short(amount_words(first.game, lone), 60), ("limit", level_of(lone))
    if any(has_units(first.game, part.requirement) for part in first.parts):
        units = f" ({unit_words(first.game, first.parts[0].requirement)})" * (len(first.parts) == 1)
        return errors, style.short(f"Error{units}", 60), ("lower bound", first.lower_bound)
    measures = {of_part(first.game, part.requirement) for part in first.parts}
    wholes = " or ".join(sorted("discounted steps" if of == "discounted" else WHOLES[of] for of in measures))
    if (whole := error_per_share(first.game, front.requirement)) is None:
        return errors, "Error", ("lower bound", first.lower_bound)
    if len(first.parts) == 1 and isinstance(part := first.parts[0].requirement, Safety | AtMost | AtLeast):
        shares = 100 * np.array([point.parts[0].share for point in front])
        least = first.lower_bound / whole / first.parts[0].weight
        guide = ("lower bound", 100 * least) if isinstance(part, Safety) else ("limit", 100 * part.share)
        return shares, f"{style.short(in_words(part.states))} (% of {wholes})", guide
    meaning = f"Missed by{', in all' if len(first.parts) > 1 else ''} (% of {wholes})"
    return 100 * errors / whole, meaning, ("lower bound", 100 * first.lower_bound / whole)


def _missed(point: Solution) -> str:
    """What the limits that are missed are on."""
    return ", ".join(_subject(point.game, part.requirement) for part in missed_limits(point.certificate))


def _subject(game: MarkovGame, limit: Requirement) -> str:
    if isinstance(limit, ShareLimit):
        return in_words(limit.states)
    return in_words(limit.cost) if isinstance(limit, Budget) else amount_words(game, limit)
