"""Trajectories as files: a table, arrays or an animation."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dbce_envs.files import FilePath, as_text, replacing
from dbce_envs.model.actions import Menu
from dbce_envs.model.checks import whole_number
from dbce_envs.rendering.scene import Moment, Move
from dbce_solver.play.trajectories import Trajectories
from dbce_solver.requirements import Asked, Requirement, as_requirement
from dbce_solver.requirements.amounts import Amount
from dbce_solver.requirements.parts import costs_in, has_units, parts_of

FORMAT, VERSION = "dbce-trajectories", 1
MOST_FRAMES = 1000
"""A GIF's frames are all in memory until it is written."""


def save_trajectories(trajectories: Trajectories, path: FilePath, requirement: Asked = None) -> None:
    """Write a `.csv` file with a row for each step, or a `.npz` file of arrays. Both open without this package.

    With a `requirement`, the file also holds the `distance` from it.
    """
    if not isinstance(trajectories, Trajectories):
        raise TypeError(f"Expected what sample() or rollout() returns, not {type(trajectories).__name__}.")
    write = _write_csv if checked_suffix(path, ".csv", ".npz") == ".csv" else _write_npz
    with replacing(path) as draft:
        write(trajectories, draft, as_requirement(requirement))


def save_animation(
    runs: Mapping[str, Trajectories], path: FilePath, requirement: Asked = None, *, steps: int = 40
) -> None:
    """Write a `.gif` of the first episode of each of `runs`, side by side. It needs the extra `plot`.

    Args:
        runs: trajectories of one game, each under its title.
        path: where to write.
        requirement: the captions give the distance from it so far.
        steps: the most to show, up to 1,000, at three a second.
    """
    from dbce_envs.rendering.animation import Film, write_gif

    if not isinstance(runs, Mapping) or not runs or not all(isinstance(run, Trajectories) for run in runs.values()):
        raise TypeError('runs must map one or more titles to trajectories, as in {"Random play": trajectories}.')
    checked_suffix(path, ".gif")
    steps, asked = whole_number("steps", steps, 1, MOST_FRAMES), as_requirement(requirement)
    game, films = next(iter(runs.values())).game, []
    for title, run in runs.items():
        if any(getattr(run.game, key) != getattr(game, key) for key in ("agent_names", "state_names", "action_counts")):
            raise ValueError(f"All runs must be of one game, but there are {game!r} and {run.game!r}.")
        shown = _opening(run, steps)
        films.append(Film(str(title), _moments(shown), _captions(shown, asked)))
    with replacing(path) as draft:
        write_gif(draft, game, films, 3)


def is_trajectories_file(path: FilePath) -> bool:
    """Whether a file starts as one from `save_trajectories` does."""
    with Path(path).open("rb") as file:
        start = file.read(40)
    return start.startswith(b'"format_version","episode"') or (start[:2], start[30:]) == (b"PK", b"format.npy")


def checked_suffix(path: FilePath, *known: str) -> str:
    if (suffix := Path(path).suffix.lower()) not in known:
        raise ValueError(f"Cannot write {path}: its name must end in {' or '.join(known)}.")
    return suffix


def _write_csv(run: Trajectories, path: Path, requirement: Requirement | None) -> None:
    _check_actions(run)
    game, distance = run.game, None if requirement is None else run.distance(requirement)
    states = np.array([as_text(name) for name in game.state_names], dtype=object)
    menus = np.vectorize(as_text, otypes=[object])(_action_names(run))
    each = [f"{kind}:{agent}" for kind in ("action", "reward") for agent in game.agent_names]
    header = ["format_version", "episode", "step", "state", *each, "next_state", "terminated", "truncated"]
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(header + ["distance"] * (distance is not None) + [f"cost:{name}" for name in run.costs])
        for episode, length in enumerate(run.lengths.tolist()):
            here, after = run.states[episode, :length], run.states[episode, 1 : length + 1]
            last, over = np.arange(length) == length - 1, run.terminated[episode]
            columns = [
                states[here],
                *menus[here[:, None], np.arange(game.n_agents), run.actions[episode, :length]].T,
                *run.rewards[episode, :length].T,
                states[after],
                1 * (last & over),
                1 * (last & ~over),
                *([] if distance is None else [distance[episode, :length]]),
                *(own[episode, :length] for own in run.costs.values()),
            ]
            rows = zip(*(column.tolist() for column in columns), strict=True)
            writer.writerows((VERSION, episode, step, *row) for step, row in enumerate(rows))


def _write_npz(run: Trajectories, path: Path, requirement: Requirement | None) -> None:
    game = run.game
    arrays: dict[str, Any] = {"format": FORMAT, "format_version": VERSION, "game": game.name, "discount": game.discount}
    arrays |= {key: getattr(run, key) for key in ("states", "actions", "rewards", "lengths", "terminated")}
    arrays |= {"state_names": game.state_names, "agent_names": game.agent_names}
    arrays["action_names"] = _action_names(run).astype(str)
    if run.costs:
        arrays |= {"costs": np.stack(list(run.costs.values()), axis=2), "cost_names": list(run.costs)}
    if requirement is not None:
        arrays |= {"requirement": str(requirement), "distance": run.distance(requirement)}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _action_names(run: Trajectories) -> np.ndarray[Any, Any]:
    """`(S, N, most actions)`, with "" where there is no such action."""
    game, most = run.game, max(run.game.action_counts)
    table = np.empty((game.n_states, game.n_agents, most), dtype=object)
    rows: list[tuple[slice | int, Menu]] = [(slice(None), game.action_names), *game.state_actions.items()]
    for where, menus in rows:
        table[where] = [[name or "" for name in menu] + [""] * (most - len(menu)) for menu in menus]
    return table


def _check_actions(run: Trajectories) -> None:
    taken = np.arange(run.actions.shape[1]) < run.lengths[:, None]
    if (((run.actions < 0) | (run.actions >= run.game.action_counts)).any(axis=2) & taken).any():
        raise ValueError("Some actions are a wrapper's own and have no name in the game. A .npz file can hold them.")


def _opening(run: Trajectories, steps: int) -> Trajectories:
    """The first steps of the first episode."""
    steps = min(steps, run.lengths[0])
    arrays = run.states[:1, : steps + 1], run.actions[:1, :steps], run.rewards[:1, :steps]
    costs = {name: own[:1, :steps] for name, own in run.costs.items()}
    return Trajectories(run.game, *arrays, np.array([steps]), run.terminated[:1] & (steps == run.lengths[0]), costs)


def _moments(run: Trajectories) -> list[Moment]:
    _check_actions(run)
    states, actions, rewards = run.states[0].tolist(), run.actions[0].tolist(), run.rewards[0].tolist()
    moves = [Move(states[t], tuple(actions[t]), tuple(rewards[t])) for t in range(len(actions))]
    return [Moment(t, states[t], move) for t, move in enumerate([None, *moves])]


def _captions(run: Trajectories, requirement: Requirement | None) -> list[list[str]]:
    """The rewards that led to each moment, and the distance of the states up to and including its own."""
    earned = np.append(0, run.rewards[0].mean(axis=1).cumsum()).round(12) + 0.0
    returns = [f"mean return so far: {total:.4g}" for total in earned]
    if requirement is None:
        return [[line] for line in returns]
    parts = [part for _, part in parts_of(requirement)]
    if costs_in(run.game, requirement) or any(isinstance(part, Amount) for part in parts):  # they count the steps taken
        words = "{:.3g}" if any(has_units(run.game, part) for part in parts) else "{:.0%}"
        offs = [f"{requirement}: off by {words.format(abs(gap))}" for gap in run.distance(requirement)[0]]
        return [list(lines) for lines in zip([str(requirement), *offs], returns, strict=True)]
    # A state counts once a step is taken from it, so the last one is given a step.
    steps = [*range(run.lengths[0]), -1]
    arrays = run.states[:, [*steps, -1]], run.actions[:, steps], run.rewards[:, steps]
    gaps = Trajectories(run.game, *arrays, run.lengths + 1, run.terminated).distance(requirement)[0]
    return [[f"{requirement}: off by {abs(gap):.0%}", line] for gap, line in zip(gaps, returns, strict=True)]
