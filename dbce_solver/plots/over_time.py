"""How played trajectories meet the requirement as time goes on (the paper's Q2)."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dbce_envs.model.checks import Floats
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.wording import amount_words
from dbce_solver.play.distances import running_amount
from dbce_solver.play.playing import sample
from dbce_solver.play.trajectories import Trajectories, as_played
from dbce_solver.plots import style
from dbce_solver.plots.play import Certified, certificate_of
from dbce_solver.presenting.results import title
from dbce_solver.requirements import DensityTarget, Fairness, Frequency, Safety, States
from dbce_solver.requirements.amounts import Amount
from dbce_solver.requirements.counting import WHOLES, Of, is_an_amount, mass_of
from dbce_solver.requirements.limits import ShareLimit, level_of
from dbce_solver.requirements.parts import has_units, of_part, parts_of
from dbce_solver.requirements.states import in_words

MOST_LINES, MOST_POINTS = 20, 400

SINGLE, POOLED = (10, 10_000), (2_000, 1_000)
"""The default episodes and steps: where each trajectory has its own line, and where they have one together."""

Legend = dict[str, Artist]


class Share(NamedTuple):
    states: States
    of: Of
    asked: float | None


class Curve(NamedTuple):
    """A figure as the episodes show it after each step, beside the certified one and any that is asked for."""

    name: str
    values: Floats
    certified: float
    asked: float | None
    is_share: bool


def trajectories(
    solutions: Certified | Mapping[str, Certified],
    *,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int | None = 0,
) -> Figure:
    """How far trajectories are from the requirement over time: `Trajectories.distance`, in percentage points.

    By default there are 10 of 10,000 steps. Up to 20 are drawn, and the mean is that of all.

    A share of episodes or of the steps played belongs to all episodes together. With such a requirement the figure
    shows each share so far, in 2,000 episodes of 1,000 steps by default, beside the certified and the asked one. It
    does the same for a budget, a cost with units or a return, each on an axis of its own.

    A mapping from titles gives a panel for each.
    """
    given = solutions if isinstance(solutions, Mapping) else {title(certificate_of(solutions)): solutions}
    proofs = [certificate_of(solution) for solution in given.values()]
    figure, stacks = style.panels(list(given), max(map(_levels, proofs), default=1))
    legend: Legend = {}
    for name, proof, stack in zip(given, proofs, stacks, strict=True):
        if proof.requirement is None:
            raise ValueError(f"There is no requirement to measure the distance from in {name!r}.")
        is_pooled = _has_amounts(proof) or any(share.of != "discounted" for share in _asked_shares(proof))
        usual_episodes, usual_steps = POOLED if is_pooled else SINGLE
        played = sample(
            proof.game,
            proof.policy,
            episodes=usual_episodes if episodes is None else episodes,
            steps=usual_steps if steps is None else steps,
            seed=seed,
        )
        if _has_amounts(proof):
            legend |= _amounts(stack, proof, played)
        else:
            legend |= _shares(stack[0], proof, played) if is_pooled else _distances(stack[0], proof, played)
        for unused in stack[_levels(proof) :]:
            unused.remove()
    style.legend(figure, legend.items())
    return style.finished(figure)


def _has_amounts(proof: Certificate) -> bool:
    """Whether some figure that is drawn has units of its own."""
    has_costs = any(is_an_amount(proof.game, share.states) for share in _asked_shares(proof))
    return has_costs or any(isinstance(part, Amount) for _, part in parts_of(proof.requirement))


def _levels(proof: Certificate) -> int:
    """Figures in different units cannot share an axis."""
    amounts = sum(isinstance(part, Amount) for _, part in parts_of(proof.requirement))
    return amounts + len(list(_asked_shares(proof))) if _has_amounts(proof) else 1


def _distances(axes: Axes, proof: Certificate, played: Trajectories) -> Legend:
    steps = played.rewards.shape[1]
    times = np.unique(np.geomspace(min(10, max(steps // 10, 1)), steps, MOST_POINTS).round().astype(int))
    gaps = 100 * played.distance(proof.requirement)[:, times - 1]
    single = axes.plot(times, gaps[:MOST_LINES].T, color=style.COLOURS[5], linewidth=0.7)[0]
    (mean,) = axes.plot(times, np.abs(gaps).mean(axis=0), color=style.COLOURS[1], linewidth=2.2)
    met = axes.axhline(0, **style.GUIDE)
    axes.set(xscale="log", xlabel="Steps so far", ylabel="Distance (percentage points)")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -1), max(high, 1))
    return {"one trajectory": single, "mean absolute distance": mean, "requirement met": met}


def _shares(axes: Axes, proof: Certificate, played: Trajectories) -> Legend:
    curves = _curves(proof, played)
    legend = {curve.name: _drawn(axes, curve, played, k) for k, curve in enumerate(curves)}
    axes.set(xlabel="Steps so far", ylabel=f"Share in {len(played.lengths):,} episodes (%)")
    return legend | _guides()


def _amounts(stack: list[Axes], proof: Certificate, played: Trajectories) -> Legend:
    for axes, curve in zip(stack, _curves(proof, played), strict=False):
        line = _drawn(axes, curve, played, 0)
        axes.set_ylabel(textwrap.fill(style.short(curve.name, 50) + " (%)" * curve.is_share, 26))
    stack[_levels(proof) - 1].set_xlabel("Steps so far")
    return {f"mean of {len(played.lengths):,} episodes": line} | _guides()


def _drawn(axes: Axes, curve: Curve, played: Trajectories, look: int) -> Artist:
    times, scale = np.arange(1, played.lengths.max() + 1), 100 if curve.is_share else 1
    colour, dashes = style.COLOURS[look % len(style.COLOURS)], style.DASHES[look % 3]
    (line,) = axes.plot(times, scale * curve.values[times - 1], dashes, color=colour)
    axes.plot(times[-1], scale * curve.certified, "o", color=colour, fillstyle="none", markersize=9)
    if curve.asked is not None:
        axes.axhline(scale * curve.asked, color=colour, linewidth=1, linestyle=style.GUIDE["linestyle"])
    axes.update_datalim([(1, 0)])
    axes.locator_params("x", integer=True)
    return line


def _guides() -> Legend:
    certified = Line2D([], [], marker="o", linestyle="", color="0.3", fillstyle="none", markersize=9)
    return {"certified": certified, "asked for": Line2D([], [], **style.GUIDE)}


def _curves(proof: Certificate, played: Trajectories) -> Iterator[Curve]:
    for states, of, asked in _asked_shares(proof):
        if is_share := not is_an_amount(proof.game, states):
            name = f"{in_words(states)}, of {'discounted steps' if of == 'discounted' else WHOLES[of]}"
        else:
            name = f"{in_words(states)} per {'discounted ' * (of == 'discounted')}step"
        yield Curve(name, played.running_share(states, of), proof.share(states, of), asked, is_share)
    for score in proof.parts:
        if isinstance(part := score.requirement, Amount):
            values = running_amount(as_played(played), part)
            yield Curve(amount_words(proof.game, part), values, score.value or 0.0, level_of(part), is_share=False)


def _asked_shares(proof: Certificate) -> Iterator[Share]:
    for _, part in parts_of(proof.requirement):
        of = of_part(proof.game, part)
        match part:
            case Safety():
                yield Share(part.states, of, 0.0)
            case Frequency() | ShareLimit():
                yield Share(part.states, of, part.share)
            case Fairness():
                yield Share(part.first, of, None)
                yield Share(part.second, of, None)
            case DensityTarget(weights=str(name)) if has_units(proof.game, part):
                yield Share(name, of, part.target / mass_of(proof.game) if proof.game.discount < 1 else None)
