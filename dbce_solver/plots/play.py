"""The figure of what a policy plays."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dbce_envs import MarkovGame
from dbce_envs.model import names
from dbce_envs.model.checks import Floats, Ints
from dbce_envs.model.sheet import percent
from dbce_envs.rendering import FloorMap
from dbce_envs.rendering.renderer import scene_for
from dbce_solver.certificate import Certificate
from dbce_solver.chains.dynamics import terminal_mask
from dbce_solver.play.networked import is_neural_solution
from dbce_solver.plots import networks, style
from dbce_solver.plots.floor import maps
from dbce_solver.presenting.results import title
from dbce_solver.presenting.tables import parts
from dbce_solver.requirements.counting import is_a_set
from dbce_solver.solution import Solution

if TYPE_CHECKING:
    from dbce_solver import neural

Certified = Solution | Certificate

MOST_STATES, MOST_ACTIONS = 24, 16
MOST_NAMED, MOST_PARTS = 6, 4


def policy(solution: "Certified | neural.Solution") -> Figure:
    """The chance of each joint action in each state, beside the state's shares of the steps.

    Those are the discounted share and the long-run share; or if the game ends, the share of the steps played.
    Under the title stands each share that was asked for, and whether it is met.

    A large game shows its 24 states of highest density, and the 16 joint actions most played in them. A game
    on a grid gets a map of its floor for each agent instead, beside the shares of its labels.

    A result of `neural.solve` has no list of states. It shows how often each agent was told each action in its trial.
    """
    if is_neural_solution(solution):
        return networks.advice(solution)
    proof = certificate_of(solution)
    game = proof.game
    if (floor := scene_for(game).floor()) is not None:
        return _on_floor(proof, floor)
    live = np.flatnonzero(~terminal_mask(game))
    states = live[_largest(proof.density[live], MOST_STATES)]
    odds = np.where(game.allowed, proof.policy, np.nan)[states]
    actions = _largest(np.nansum(odds, axis=0), MOST_ACTIONS)
    labels, meaning = _action_labels(game, actions)
    cells = odds[:, actions]
    named = _renamed(game) and game.n_agents <= MOST_NAMED
    called = {
        (row, column): [style.short(name, 14) for name in game.joint_action_names(states[row], actions[column])]
        for row, column in np.argwhere(cells > 1e-5).tolist()
        if named
    }
    if len(actions) < game.n_joint_actions:
        cells = np.column_stack([cells, np.nansum(np.delete(odds, actions, axis=1), axis=1)])
        labels.append("other")

    rows = [style.short(game.state_names[state]) for state in states]
    lines = max(label.count("\n") for label in labels) + 1
    longest = max(len(line) for label in labels for line in label.split("\n"))
    upright = lines > 1 and longest <= 9
    cell = max(0.55, 0.085 * longest + 0.1) if upright else 0.55
    cell = max([cell, *(0.085 * len(name) + 0.2 for own in called.values() for name in own)])
    row_height = 0.4 + 0.17 * game.n_agents * bool(called)
    table_width = max(cell * len(labels), 3.2)
    width = table_width + 4.2 + 0.08 * max(map(len, rows))
    height = row_height * max(len(states), 3) + 1.7 + 0.25 * _heading(proof, 80).count("\n")
    height += 0.17 * lines if upright else 0.06 * lines * (longest + 2)
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    table, bars = figure.subplots(1, 2, sharey=True, width_ratios=[table_width, 3.2])

    _chances(table, cells, called)
    slant = {} if upright else {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    table.set_xticks(range(len(labels)), labels if upright else [x.replace("\n", ", ") for x in labels], **slant)
    table.set_yticks(range(len(states)), rows)
    part = "" if len(states) == len(live) else f" (the {len(states)} densest of {len(live):,})"
    table.set(xlabel=meaning, ylabel=f"State{part}")
    style.legend(figure, _shares(bars, {name: shares[states] for name, shares in _state_shares(proof).items()}))
    figure.suptitle(_heading(proof, int(10 * width)))
    return style.finished(figure)


def _chances(axes: Axes, cells: Floats, called: Mapping[tuple[int, int], list[str]]) -> None:
    """`called` has the action names of the cells whose column does not give them."""
    shades = colormaps["Blues"].with_extremes(bad="0.75")
    axes.imshow(cells, cmap=shades, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for row, column in np.argwhere(cells > 1e-5):
        chance = cells[row, column]
        words = "<1" if chance < 0.005 else f"{100 * chance:.0f}"
        words = "\n".join([words, *called.get((row, column), [])])
        axes.text(column, row, words, ha="center", va="center", color="white" if chance > 0.6 else "black")
    axes.set_title("Policy (% chance" + "; grey: no such action" * bool(np.isnan(cells).any()) + ")", fontsize=11)


def _on_floor(proof: Certificate, floor: FloorMap) -> Figure:
    figure, bars, legend = maps(proof, floor)
    labels = proof.game.labels
    if shown := [label for label, weights in labels.items() if is_a_set(weights)][:MOST_STATES]:
        sets = np.array([labels[label] for label in shown])
        legend += _shares(bars, {name: sets @ shares for name, shares in _state_shares(proof).items()})
        bars.set_yticks(range(len(shown)), [style.short(label, 18) for label in shown])
        bars.set_ylim(max(len(shown), 4) - 0.5, -0.5)
    else:
        bars.remove()
    style.legend(figure, legend)
    figure.suptitle(_heading(proof, 110))
    return style.finished(figure)


def _heading(proof: Certificate, width: int) -> str:
    asked = [f"{name}: {f'{share}, ' if share else ''}{result}" for name, share, result in parts(proof).rows]
    lines = [proof.game.name, *asked[:MOST_PARTS]] if asked else [title(proof)]
    return "\n".join(style.short(line, width) for line in lines)


def _state_shares(proof: Certificate) -> dict[str, Floats]:
    """If play ends, the other shares are mostly those of the steps after the end."""
    if proof.ends:
        return {"share of the steps played": proof.step_shares}
    return {"discounted share": proof.discounted_shares, "long-run share": proof.long_run_shares}


def _shares(axes: Axes, kinds: Mapping[str, Floats]) -> list[tuple[str, Artist]]:
    """A bar of each kind in each row, with its own figure at its end. Returns the entries of the legend."""
    legend: list[tuple[str, Artist]] = []
    offsets = (-0.2, 0.2) if len(kinds) == 2 else (0.0,)
    for (name, shares), offset, colour in zip(kinds.items(), offsets, (style.COLOURS[5], "0.35"), strict=False):
        bars = axes.barh(np.arange(len(shares)) + offset, 100 * shares, height=0.38, color=colour)
        axes.bar_label(bars, [percent(share) for share in shares], padding=3, fontsize=8)
        legend.append((name, bars[0]))
    axes.set_title("Share of steps", fontsize=11)
    axes.set(xlabel="% of steps", xlim=(0, max(1.2 * axes.get_xlim()[1], 1)))
    axes.spines[["top", "right"]].set_visible(False)
    return legend


def _action_labels(game: MarkovGame, actions: Ints) -> tuple[list[str], str]:
    """A line for each agent. Actions go by number where states call them differently, or agents are many."""
    agents = names.listing((style.short(agent, 16) for agent in game.agent_names), most=3)
    parts = game.joint_actions[actions]
    if _renamed(game) or game.n_agents > MOST_NAMED:
        return [style.short(",".join(map(str, part))) for part in parts], f"Action numbers of {agents}"
    words = ([style.short(menu[a], 14) for menu, a in zip(game.action_names, part, strict=True)] for part in parts)
    return ["\n".join(part) for part in words], f"Actions of {agents}"


def _renamed(game: MarkovGame) -> bool:
    """Whether any state has names of its own for actions."""
    return any(
        name not in (None, usual)
        for menu in game.state_actions.values()
        for own, usuals in zip(menu, game.action_names, strict=True)
        for name, usual in zip(own, usuals, strict=True)
    )


def _largest(values: Floats, most: int) -> Ints:
    return np.sort(np.argsort(-values, kind="stable")[:most])


def certificate_of(given: object) -> Certificate:
    if is_neural_solution(given):
        raise TypeError("This figure samples a table, which a network lacks. rollout(simulator, found) plays episodes.")
    if not isinstance(given, Solution | Certificate):
        raise TypeError(f"Expected a Solution, or certify(game, policy, requirement), not {type(given).__name__}.")
    return given.certificate if isinstance(given, Solution) else given
