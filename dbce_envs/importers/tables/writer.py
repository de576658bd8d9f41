"""From a game to the rows of a table that reads back as the same game."""

import csv
import itertools
import json
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dbce_envs.files import FilePath, plain_data, replacing
from dbce_envs.importers.decoding import FILE_LIMIT
from dbce_envs.importers.tables.cells import escaped, tidy
from dbce_envs.importers.tables.sheets import CELL_LIMIT, ROW_LIMIT, check_limit
from dbce_envs.model import MarkovGame, names

SUFFIXES = (".csv", ".tsv", ".xlsx")
LONGEST_CELL, MOST_COLUMNS = 32_767, 16_384
"""What a spreadsheet can hold."""

MOST_PHI_CELLS = 2_000_000
"""Up to this many probabilities, a table takes `phi_` columns if sGameSolver could not read its `to_state`."""

Cell = str | float

_NOT_IN_LOTTERY = re.compile(r"""[,:]|^["{]|"$""")
"""sGameSolver cuts a lottery at every comma and colon, and strips its braces and quotes."""

_NOT_IN_FILE = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]| $")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def write_table(game: MarkovGame, path: FilePath) -> None:
    """Write a game as a `.csv`, `.tsv` or `.xlsx` table, whole or not at all.

    The start, labels, costs, tasks, terminal states and random rewards go into further columns, which sGameSolver
    ignores.
    """
    if not isinstance(game, MarkovGame):
        raise TypeError(f"write_table takes a MarkovGame and then a path, not {game!r}.")
    target = Path(path)
    if (suffix := target.suffix.lower()) not in SUFFIXES:
        raise ValueError(f"A table's name ends in {names.listing(SUFFIXES)}, unlike {path}.")
    _check_names(game)
    with replacing(path) as draft:
        columns = _columns(game, target)
        rows = [tuple(columns), *zip(*columns.values(), strict=True)]
        if suffix == ".xlsx":
            from dbce_envs.importers.tables.workbook import check_unpacked, write_workbook

            check_limit(target, "columns", len(columns), MOST_COLUMNS)
            write_workbook(draft, rows)
            with zipfile.ZipFile(draft) as archive:
                check_unpacked(target, archive.infolist())
        else:
            # Without a byte-order mark, Excel takes UTF-8 for a code page.
            encoding = "utf-8" if all(name.isascii() for name in _names(game)) else "utf-8-sig"
            if suffix == ".tsv":
                rows = [tuple(map(_unmistakable, row)) for row in rows]
            with draft.open("w", encoding=encoding, newline="") as file:
                csv.writer(file, delimiter="," if suffix == ".csv" else "\t", lineterminator="\n").writerows(rows)
        check_limit(target, "bytes", draft.stat().st_size, FILE_LIMIT)


def _columns(game: MarkovGame, path: Path) -> dict[str, list[Cell]]:
    """Each column by title. Its first cell is in the delta row."""
    pairs = np.flatnonzero(game.allowed)
    check_limit(path, "rows", len(pairs) + 2, ROW_LIMIT)
    states, joint_actions = np.divmod(pairs, game.n_joint_actions)
    columns: dict[str, list[Cell]] = {"state": ["delta", *(escaped(game.state_names[s]) for s in states)]}
    menus = [game.actions_in(s) for s in range(game.n_states)]
    for i, agent in enumerate(game.agent_names):
        parts = zip(states.tolist(), game.joint_actions[joint_actions, i].tolist(), strict=True)
        columns[f"a_{agent}"] = ["", *(escaped(str(menus[s][i][k])) for s, k in parts)]
    for agent, rewards in zip(game.agent_names, game.rewards[states, joint_actions].T.tolist(), strict=True):
        columns[f"u_{agent}"] = list(map(_number, [game.discount, *rewards]))

    table = game.transitions[pairs]
    if lotteries := _to_state(game, table, path):
        columns["to_state"] = ["", *lotteries]
    else:
        check_limit(path, "cells", len(pairs) * game.n_states, CELL_LIMIT)
        for state, odds in zip(game.state_names, table.toarray().T.tolist(), strict=True):
            columns[f"phi_{escaped(state)}"] = ["", *map(_number, odds)]

    terminal = np.isin(np.arange(game.n_states), game.terminal)
    by_state = {f"label_{label}": weights for label, weights in game.labels.items()}
    if np.ptp(game.initial[~terminal]) > 1e-15:
        by_state["start"] = game.initial
    if game.terminal:
        by_state["terminal"] = terminal.astype(float)
    first = np.diff(states, prepend=-1) > 0
    for title, weights in by_state.items():
        columns[title] = ["", *(_number(w) if shown else "" for w, shown in zip(weights[states], first, strict=True))]
    for cost, own in game.costs.items():
        columns[f"cost_{cost}"] = ["", *map(_number, own[states, joint_actions].tolist())]
    if game.cost_chances:
        message = f"{path} holds only the mean of a cost that is 0 or 1 at random: {names.listing(game.cost_chances)}."
        warnings.warn(f"{message} To ask for its share of episodes, save the game instead.", stacklevel=3)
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


def _to_state(game: MarkovGame, table: sp.csr_array, path: Path) -> list[str] | None:
    """The column `to_state`, or None if the table needs `phi_` columns."""
    awkward = [state for state in game.state_names if _NOT_IN_LOTTERY.search(state) or escaped(state) != state]
    if awkward and math.prod(table.shape) <= MOST_PHI_CELLS:
        return None
    cells = list(_lotteries(game, table.indptr.tolist(), table.indices.tolist(), table.data.tolist()))
    if not all(0 < len(cell) <= LONGEST_CELL for cell in cells):
        return None
    if awkward:
        warnings.warn(
            f"sGameSolver will not read {path}: its lotteries cannot hold a name like {awkward[0]!r}, and the game "
            "is too large for a column for each state. read_table reads it.",
            stacklevel=4,
        )
    return cells


def _lotteries(game: MarkovGame, edges: list[int], targets: list[int], odds: list[float]) -> Iterator[str]:
    """Each row's `to_state`; empty if a colon in a name would make it unclear."""
    known = set(game.state_names)
    for first, last in itertools.pairwise(edges):
        states = [game.state_names[s] for s in targets[first:last]]
        if len(states) == 1:
            yield escaped(states[0])
            continue
        cell = ", ".join(f"{state}: {p!r}" for state, p in zip(states, odds[first:last], strict=True))
        if escaped(cell) != cell:  # as with the state -1 first; sGameSolver would keep an apostrophe
            cell = f"{{{cell}}}"
        yield "" if any(":" in state for state in states) or not known.isdisjoint((cell, cell[1:-1])) else cell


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


def _unmistakable(cell: Cell) -> Cell:
    """Without commas between the cells, nothing else need show that the point in 1.234 sets off decimals."""
    return f"{cell}0" if isinstance(cell, float) and _THOUSANDS.fullmatch(str(cell)) else cell


def _names(game: MarkovGame) -> set[str]:
    menus = (game.action_names, *game.state_actions.values())
    actions = {action for menu in menus for row in menu for action in row if action is not None}
    return actions | {*game.agent_names, *game.state_names, *game.labels, *game.costs, *game.tasks}


def _check_names(game: MarkovGame) -> None:
    if any(state.casefold() == "delta" for state in game.state_names):
        raise ValueError("A table cannot have a state called 'delta', which marks the row of the discount.")
    if (longest := max(map(len, _names(game)))) > LONGEST_CELL - 10:
        raise ValueError(f"A table cannot keep a name of {longest:,} letters. Shorten it, or save the game instead.")
    if odd := sorted(name for name in _names(game) if tidy(escaped(name)) != name or _NOT_IN_FILE.search(name)):
        raise ValueError(
            f"A table cannot keep these names, with their stray spaces, control characters or split accents: "
            f"{names.listing(map(repr, odd))}. Rename them, or save the game instead."
        )
