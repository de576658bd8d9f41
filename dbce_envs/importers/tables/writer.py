"""From a game to the rows of a table that reads back as the same game."""

import csv
import itertools
import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dbce_envs.files import FilePath, as_text, plain_data, replacing
from dbce_envs.importers.tables.sheets import CELL_LIMIT, FILE_LIMIT, ROW_LIMIT, check_limit, tidy
from dbce_envs.model import MarkovGame, names

SUFFIXES = (".csv", ".tsv", ".xlsx")
LONGEST_CELL, MOST_COLUMNS = 32_767, 16_384
"""What a spreadsheet can hold."""

Cell = str | float


def write_table(game: MarkovGame, path: FilePath) -> None:
    """Write a game as a `.csv`, `.tsv` or `.xlsx` table, whole or not at all.

    The start, labels, tasks, terminal states and random rewards go into further columns, which sGameSolver ignores.
    """
    if not isinstance(game, MarkovGame):
        raise TypeError(f"write_table takes a MarkovGame and then a path, not {game!r}.")
    target = Path(path)
    if (suffix := target.suffix.lower()) not in SUFFIXES:
        raise ValueError(f"A table's name ends in {names.listing(SUFFIXES)}, unlike {path}.")
    _check_names(game)
    with replacing(path) as draft:
        columns = _columns(game, target)
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        if suffix == ".xlsx":
            from dbce_envs.importers.tables.workbook import check_unpacked, write_workbook

            check_limit(target, "columns", len(columns), MOST_COLUMNS)
            write_workbook(draft, rows)
            with zipfile.ZipFile(draft) as archive:
                check_unpacked(target, archive.infolist())
        else:
            # Without a byte-order mark, Excel takes UTF-8 for a code page.
            encoding = "utf-8" if all(name.isascii() for name in _names(game)) else "utf-8-sig"
            with draft.open("w", encoding=encoding, newline="") as file:
                csv.writer(file, delimiter="," if suffix == ".csv" else "\t", lineterminator="\n").writerows(rows)
        check_limit(target, "bytes", draft.stat().st_size, FILE_LIMIT)


def _columns(game: MarkovGame, path: Path) -> dict[str, list[Cell]]:
    """Each column by title. Its first cell is in the delta row."""
    pairs = np.flatnonzero(game.allowed)
    check_limit(path, "rows", len(pairs) + 2, ROW_LIMIT)
    states, joint_actions = np.divmod(pairs, game.n_joint_actions)
    columns: dict[str, list[Cell]] = {"state": ["delta", *(as_text(game.state_names[s]) for s in states)]}
    menus = [game.actions_in(s) for s in range(game.n_states)]
    for i, agent in enumerate(game.agent_names):
        parts = zip(states.tolist(), game.joint_actions[joint_actions, i].tolist(), strict=True)
        columns[f"a_{agent}"] = ["", *(as_text(str(menus[s][i][k])) for s, k in parts)]
    for agent, rewards in zip(game.agent_names, game.rewards[states, joint_actions].T.tolist(), strict=True):
        columns[f"u_{agent}"] = list(map(_number, [game.discount, *rewards]))

    table = game.transitions[pairs]
    lotteries = list(_lotteries(game, table.indptr.tolist(), table.indices.tolist(), table.data.tolist()))
    if all(0 < len(cell) <= LONGEST_CELL for cell in lotteries):
        columns["to_state"] = ["", *lotteries]
    else:
        check_limit(path, "cells", len(pairs) * game.n_states, CELL_LIMIT)
        for state, odds in zip(game.state_names, table.toarray().T.tolist(), strict=True):
            columns[f"phi_{state}"] = ["", *map(_number, odds)]

    terminal = np.isin(np.arange(game.n_states), game.terminal)
    by_state = {f"label_{label}": weights for label, weights in game.labels.items()}
    if np.ptp(game.initial[~terminal]) > 1e-15:
        by_state["start"] = game.initial
    if game.terminal:
        by_state["terminal"] = terminal.astype(float)
    first = np.diff(states, prepend=-1) > 0
    for title, weights in by_state.items():
        columns[title] = ["", *(_number(w) if shown else "" for w, shown in zip(weights[states], first, strict=True))]
    for task, terms in game.tasks.items():
        columns[f"task_{task}"] = [json.dumps(terms, default=plain_data), *[""] * len(pairs)]
    if game.visits is not None:
        columns["times_tried"] = ["", *game.visits[states, joint_actions].tolist()]
    outcomes = [_outcomes(game, pair) for pair in pairs.tolist()] if game.outcomes is not None else []
    if max(map(len, outcomes), default=0) > LONGEST_CELL:
        warnings.warn(f"{path} holds expected rewards only: the random ones are too many for a cell.", stacklevel=3)
    elif any(outcomes):
        columns["outcomes"] = ["", *outcomes]
    check_limit(path, "cells", (len(pairs) + 2) * len(columns), CELL_LIMIT)
    return columns


def _lotteries(game: MarkovGame, edges: list[int], targets: list[int], odds: list[float]) -> Iterator[str]:
    """Each row's `to_state`; empty if a colon in a name would make it unclear."""
    for first, last in itertools.pairwise(edges):
        states = [game.state_names[s] for s in targets[first:last]]
        if len(states) == 1:
            yield as_text(states[0])
        elif any(":" in state for state in states):
            yield ""
        else:
            yield as_text(", ".join(f"{state}: {p!r}" for state, p in zip(states, odds[first:last], strict=True)))


def _outcomes(game: MarkovGame, pair: int) -> str:
    """A pair's outcomes as JSON, if its rewards are random."""
    assert game.outcomes is not None
    span = slice(*np.searchsorted(game.outcomes.pair, [pair, pair + 1]))
    _, odds, after, rewards = (part[span] for part in game.outcomes)
    if (rewards == rewards[0]).all():
        return ""
    return json.dumps(list(zip(odds.tolist(), (game.state_names[s] for s in after), rewards.tolist(), strict=True)))


def _number(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(value)


def _names(game: MarkovGame) -> set[str]:
    menus = (game.action_names, *game.state_actions.values())
    actions = {action for menu in menus for row in menu for action in row if action is not None}
    return actions | {*game.agent_names, *game.state_names, *game.labels, *game.tasks}


def _check_names(game: MarkovGame) -> None:
    if any(state.casefold() == "delta" for state in game.state_names):
        raise ValueError("A table cannot have a state called 'delta', which marks the row of the discount.")
    if odd := sorted(name for name in _names(game) if tidy(as_text(name)) != name or min(name) < " "):
        raise ValueError(
            f"A table cannot keep these names, with their stray spaces, control characters or split accents: "
            f"{names.listing(map(repr, odd))}. Rename them, or save the game instead."
        )
