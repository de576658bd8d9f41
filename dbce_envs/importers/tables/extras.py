"""The optional columns, which carry what sGameSolver's layout has no place for."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dbce_envs.importers.builder import END
from dbce_envs.importers.problems import Problems
from dbce_envs.importers.tables.chances import Chances, Lottery, settled
from dbce_envs.importers.tables.header import Header
from dbce_envs.importers.tables.numerals import Number, Numerals
from dbce_envs.importers.tables.sheets import Row

Outcome = tuple[float, int, Sequence[float]]

_TICKS = dict.fromkeys(("true", "yes", "x"), "1") | dict.fromkeys(("false", "no"), "0")


class Extras:
    """The costs, and the facts about whole states and the whole game, as arguments of `Builder.build`.

    Attributes:
        start_reading: the `reading` of the start's lottery, once the arguments have been asked for.
    """

    def __init__(self, header: Header, states: Mapping[str, list[Row]], numerals: Numerals, problems: Problems) -> None:
        self._header, self._states, self._numerals, self._problems = header, states, numerals, problems
        self.start_reading = ""

    def arguments(self, delta: Row | None) -> dict[str, Any]:
        header = self._header
        for kind, columns in (("label", header.labels), ("cost", header.costs)):
            for name in columns.keys() & self._states.keys():
                self._problems.add(header.row, f"the {kind} {name!r} is also a state's name")
        ends = self._by_state(header.single["terminal"]) if "terminal" in header.single else []
        return {
            "initial": self._start(header.single["start"]) if "start" in header.single else None,
            "labels": {label: [n.value for n in self._by_state(column)] for label, column in header.labels.items()},
            "terminal": [state for state, number in enumerate(ends) if number.value],
            "tasks": {task: self._task(delta, column) for task, column in header.tasks.items()} if delta else {},
        }

    def costs(self) -> dict[str, list[float]]:
        """Each cost's number in every row, state by state. A blank cell is 0."""
        rows = [row for own in self._states.values() for row in own]
        found = {name: [self._number(row, column) for row in rows] for name, column in self._header.costs.items()}
        return {name: [0.0 if number is None else number.value for number in own] for name, own in found.items()}

    def _number(self, row: Row, column: int) -> Number | None:
        """None if the cell is blank, or has been blamed."""
        place, cell = row[0], row[1][column]
        try:
            return self._numerals.read(_TICKS.get(cell.casefold(), cell)) if cell else None
        except ValueError as error:
            self._problems.add(place, f"{self._header.titles[column]}: {error}")
            return None

    def _by_state(self, column: int) -> list[Number]:
        """Each state's number, which may stand in any or all of its rows. It is 0 if in none."""
        title, numbers = self._header.titles[column], []
        for state, rows in self._states.items():
            given: dict[float, tuple[int, Number]] = {}
            for row, cells in rows:
                if (number := self._number((row, cells), column)) is not None:
                    given.setdefault(number.value, (row, number))
            for row, _ in given.values() if len(given) > 1 else ():
                self._problems.add(row, f"{title} differs between the rows of the state {state!r}")
            numbers.append(next((number for _, number in given.values()), Number(0.0, 0.0)))
        return numbers

    def _start(self, column: int) -> Sequence[float] | None:
        numbers = self._by_state(column)
        try:
            lottery = settled(range(len(numbers)), numbers)
            if END not in lottery.states:
                self.start_reading = lottery.reading
                return lottery.odds
        except ValueError:
            pass
        total = sum(number.value for number in numbers)
        self._problems.add(self._header.row, f"start must hold probabilities that sum to 1, not to {total:.9g}")
        return None

    def _task(self, delta: Row, column: int) -> Any:
        if not isinstance(terms := _json(delta[1][column]), dict):
            self._problems.add(delta[0], f'{self._header.titles[column]} must be like {{"avoid": "west"}}')
        return terms


def random_outcomes(cell: str, chances: Chances, lottery: Lottery, rewards: Sequence[float]) -> list[Outcome]:
    """The outcomes in a cell, which must average to its row's `lottery` and `rewards`."""
    try:
        odds, after, paid = zip(*_json(cell), strict=True)
        weights, table = np.array(odds, float), np.array(paid, float).reshape(len(odds), len(rewards))
        states = [chances.state(name) for name in after]
    except (OverflowError, TypeError, ValueError):
        raise ValueError('outcomes must be like [[0.5, "west", [1, -1]], [0.5, "west", [-1, 1]]]') from None
    gaps: Any = Counter()
    for state, p in [*zip(states, weights, strict=True), *zip(lottery.states, -np.array(lottery.odds), strict=True)]:
        gaps[state] += p
    valid = np.isfinite(table).all() and ((weights >= 0) & (weights <= 1)).all()
    if not (
        valid
        and sum(map(abs, gaps.values())) <= 1e-6
        and (np.abs(weights @ table - rewards) <= 1e-6 * np.abs(table).max(axis=0)).all()
    ):
        raise ValueError("outcomes do not average to this row's rewards and next states: correct or clear that cell")
    return list(zip(weights.tolist(), states, table.tolist(), strict=True))


def _json(cell: str) -> Any:
    try:
        return json.loads(cell)
    except (RecursionError, ValueError):
        return None
