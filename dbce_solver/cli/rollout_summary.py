"""What `dbce rollout` says about episodes: figures as plain data, and the same as a table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_envs.model.sheet import Table
from dbce_solver import Frequency, Requirement, Safety, Trajectories
from dbce_solver.play.distances import running_amount
from dbce_solver.play.trajectories import as_played
from dbce_solver.requirements.amounts import Amount
from dbce_solver.requirements.counting import is_a_set
from dbce_solver.requirements.limits import ShareLimit
from dbce_solver.requirements.parts import has_units, of_part, parts_of

MOST_ROWS = 8


def summary(run: Trajectories, requirement: Requirement | None) -> dict[str, Any]:
    """Figures of whole episodes from `sample`, fit for JSON. Shares count a terminal state as the density does."""
    game, seen = run.game, run.states[:, :-1]
    shares = np.bincount(seen.ravel("K"), minlength=game.n_states) / seen.size
    means = {label: float(weights @ shares) for label, weights in game.labels.items()}
    weighted = {label for label, weights in game.labels.items() if not is_a_set(weights)}
    asked = [part for _, part in parts_of(requirement) if isinstance(part, Safety | Frequency | ShareLimit)]
    undiscounted = [part for part in asked if of_part(game, part) != "discounted" and not has_units(game, part)]
    amounts = [part for _, part in parts_of(requirement) if isinstance(part, Amount)]
    sets = [label for label in game.labels if label not in weighted] if game.terminal else []
    return {
        "shares": {str(part): run.share(part.states, part.of) for part in undiscounted},
        "label_steps_played": {label: run.share(label, "steps") for label in sets},
        "label_episodes": {label: run.share(label, "episodes") for label in sets},
        "distance": None if requirement is None else _spread(run.distance(requirement)[:, -1]),
        "distance_is_a_share": not any(has_units(game, part) for _, part in parts_of(requirement)),
        "values": {str(part): float(running_amount(as_played(run), part)[-1]) for part in amounts},
        "costs": {name: _spread(own.sum(axis=1)) for name, own in run.costs.items()},
        "returns": dict(zip(game.agent_names, map(_spread, run.returns.T), strict=True)),
        "discounted_returns": dict(zip(game.agent_names, map(_spread, run.discounted_returns.T), strict=True)),
        "label_shares": {label: mean for label, mean in means.items() if label not in weighted},
        "label_means": {label: mean for label, mean in means.items() if label in weighted},
        "state_shares": dict(zip(game.state_names, shares.tolist(), strict=True)),
        "terminated": float(run.terminated.mean()),
        "mean_length": float(run.lengths.mean()),
    }


def table(summaries: Mapping[str, dict[str, Any]]) -> Table:
    """A column for each summary, under its title."""
    runs, lines = list(summaries.values()), []

    def section(title: str, rows: Mapping[str, list[str]], most: int = MOST_ROWS) -> None:
        for k, (name, cells) in enumerate(list(rows.items())[:most]):
            lines.append(["" if k else title, name.replace("\n", "\\n"), *cells])
        if len(rows) > most:
            lines.append(["", f"({len(rows) - most:,} more in --json)"])

    if not runs[0]["distance_is_a_share"]:
        section("Value", {part: [f"{run['values'][part]:.4g}" for run in runs] for part in runs[0]["values"]})
        section("Distance", {"mean": [f"{run['distance']['mean']:.4g}" for run in runs]})
    elif runs[0]["distance"] is not None:
        gaps = [run["distance"] for run in runs]
        ranges = [f"{_percent(gap['p05'])} to {_percent(gap['p95'])}" for gap in gaps]
        spread = {} if runs[0]["shares"] else {"9 in 10 episodes": ranges}  # those shares are of all episodes together
        section("Share", {part: [_percent(run["shares"][part]) for run in runs] for part in runs[0]["shares"]})
        section("Distance", {"mean": [_percent(gap["mean"]) for gap in gaps], **spread})
    section("Return", {agent: [_mean(run["returns"][agent]) for run in runs] for agent in runs[0]["returns"]}, 16)
    section("Cost", {name: [_mean(run["costs"][name]) for run in runs] for name in runs[0]["costs"]})
    if any(run["terminated"] for run in runs):
        ends = {"terminated": [_percent(run["terminated"]) for run in runs]}
        section("Episodes", ends | {"mean length": [f"{run['mean_length']:.1f}" for run in runs]})
    sections = {"Label share": "label_shares", "Label mean": "label_means", "State share": "state_shares"}
    if all(run["terminated"] for run in runs):  # the shares above would count the steps after the end
        sections = {"Steps played": "label_steps_played", "Ever reached": "label_episodes", "Label mean": "label_means"}
    for title, key in sections.items():
        order = list(runs[0][key])
        if len(order) > MOST_ROWS:
            order.sort(key=lambda name: -max(abs(run[key][name]) for run in runs))
        words = "{:.4g}".format if key == "label_means" else _percent
        section(title, {name: [words(run[key][name]) for run in runs] for name in order})
    sums = "Returns and costs" if runs[0]["costs"] else "Returns"
    note = f"{sums} are undiscounted sums over an episode: mean +- standard error."
    return Table(lines, ["", "", *summaries], range(2, 2 + len(runs)), note)


def _spread(values: Floats) -> dict[str, float | None]:
    """The mean over episodes, its standard error if there are several, and the 5th and 95th percentiles."""
    scale = float(np.abs(values).max()) or 1.0  # squares of very large or small rewards would leave the floats' range
    error = scale * float((values / scale).std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else None
    low, high = np.quantile(values, [0.05, 0.95]).tolist()
    return {"mean": float(values.mean()), "standard_error": error, "p05": low, "p95": high}


def _mean(spread: Mapping[str, Any]) -> str:
    mean, error = spread["mean"], spread["standard_error"]
    return f"{mean:.4g}" + (f" +- {float(f'{error:.2g}'):g}" if error and error > 1e-9 * abs(mean) else "")


def _percent(share: float) -> str:
    return f"{round(100 * share, 2) + 0.0:g}%"
