"""From the rows of a table to a game."""

import itertools
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dbce_envs.files import FilePath
from dbce_envs.importers.builder import END, Builder, Choices
from dbce_envs.importers.formats import naming_other_formats
from dbce_envs.importers.problems import Problems, spans
from dbce_envs.importers.tables.chances import Chances, Lottery
from dbce_envs.importers.tables.extras import Extras, Outcome, random_outcomes
from dbce_envs.importers.tables.frames import FRAME, frame_sheet, is_frame
from dbce_envs.importers.tables.header import REMARKS, Header
from dbce_envs.importers.tables.numerals import Numerals
from dbce_envs.importers.tables.records import Records
from dbce_envs.importers.tables.sheets import Row, Worksheet, read_sheet
from dbce_envs.model import MarkovGame, names

IDLE = "none"
"""The one action of an agent whose cells are blank throughout a state."""


def read_table(
    path: FilePath | Any, *, encoding: str | None = None, sheet: str | None = None, discount: float | None = None
) -> MarkovGame:
    """The game in a CSV file, workbook or DataFrame. All that is wrong or ambiguous is in one ValueError, by row.

    Args:
        path: of the file, or a pandas DataFrame with the same columns.
        encoding: of a CSV file without a byte-order mark. By default UTF-8, or a guess that comes with a warning.
        sheet: of a workbook. By default the first that has a game's header.
        discount: in place of the table's own.
    """
    found, header, problems = _opened(path, encoding, sheet)
    source, name = (FRAME, "game") if is_frame(path) else (path, Path(path).stem)
    records = Records(header, found, problems)
    numeric = [*header.rewards, *header.phi.values(), *header.costs.values()]
    numerals = Numerals((cells[k] for _, cells in found.rows[1:] for k in numeric), found.separator)

    own_discount = _discount(header, records.deltas, numerals, problems)
    discount = own_discount if discount is None else discount
    choices = [_choices(header, state, rows, problems) for state, rows in records.states.items()]
    extras = Extras(header, records.states, numerals, problems)
    details = extras.arguments(next(iter(records.deltas), None))
    moves = Moves(header, records.states, numerals, problems)
    read = [(s, cells, moves.read(row, cells)) for s, rows in enumerate(records.states.values()) for row, cells in rows]
    spent = extras.costs()
    problems.refuse()

    builder = Builder(list(header.actions), list(records.states), choices)
    visits, pairs = {}, [builder.pair(state, _actions(header, cells)) for state, cells, _ in read]
    for pair, (_, _, (outcomes, tries)) in zip(pairs, read, strict=True):
        visits[pair] = tries
        for outcome in outcomes:
            builder.add(pair, *outcome)
    details["costs"] = {cost: dict(zip(pairs, own, strict=True)) for cost, own in spent.items()}
    estimated = "times_tried" in header.single
    game = builder.build(name=name, discount=discount, visits=visits if estimated else None, **details)

    if found.separator == "," and (split := [row for row, cells in found.rows[1:] if _seems_split(header, cells)]):
        advice = "if a comma has split a number in two, write it with a point or put it in quotes"
        warnings.warn(f"{source}: the note is a number in {spans(split)}: {advice}.", stacklevel=2)
    for doubt in _doubts(header, records, moves, extras, discount):
        warnings.warn(f"{source}: {doubt}.", stacklevel=2)
    return game


def _opened(table: Any, encoding: str | None, sheet: str | None) -> tuple[Worksheet, Header, Problems]:
    """A table whose header is sound."""
    if is_frame(table):
        if encoding is not None or sheet is not None:
            raise ValueError("encoding and sheet are for files, not for a DataFrame.")
        return _headed(frame_sheet(table), Problems(FRAME))
    if not isinstance(table, str | os.PathLike):
        hint = " Its to_pandas() gives one." * hasattr(table, "to_pandas")
        raise TypeError(f"read_table takes a path or a pandas DataFrame, not {type(table).__name__}.{hint}")
    with naming_other_formats(path := Path(table), ".csv"):
        return _headed(read_sheet(path, encoding, sheet), Problems(path))


def _headed(found: Worksheet, problems: Problems) -> tuple[Worksheet, Header, Problems]:
    header = Header(*found.rows[0], problems)
    problems.refuse()
    return found, header, problems


class Moves:
    """Reads what each row pays and where it leads.

    Attributes:
        readings: the rows whose lottery had each `reading`.
    """

    def __init__(self, header: Header, states: dict[str, list[Row]], numerals: Numerals, problems: Problems) -> None:
        self._header, self._numerals, self._problems = header, numerals, problems
        index = {state: s for s, state in enumerate(states)}
        self._chances = Chances(index, numerals)
        columns = header.phi_columns(index) if header.phi else {}
        self._columns, self._targets = list(columns.values()), [index.get(state, END) for state in columns]
        self._whole = len(columns) == len(header.phi)
        for state in (state for state in states if header.phi and state not in columns):
            problems.add(states[state][0][0], f"the state {state!r} has no column {f'phi_{state}'!r}")
        self.readings: dict[str, list[int]] = {}

    def read(self, row: int, cells: list[str]) -> tuple[list[Outcome], int]:
        """A row's outcomes and, for an estimate, how often it was tried."""
        header, rewards = self._header, []
        for column in header.rewards:
            try:
                rewards.append(self._numerals.read(cells[column]).value)
            except ValueError as error:
                self._problems.add(row, f"{header.titles[column]}: {error}")
        try:
            lottery = self._lottery(cells)
            if lottery.reading:
                self.readings.setdefault(lottery.reading, []).append(row)
            tries = cells[header.single["times_tried"]] if "times_tried" in header.single else "0"
            if not re.fullmatch(r"[0-9]{1,12}", tries):
                raise ValueError(f"times_tried must be a count, not {tries!r}")
            random = cells[header.single["outcomes"]] if "outcomes" in header.single else ""
            if random and len(rewards) == len(header.rewards):
                return random_outcomes(random, self._chances, lottery, rewards), int(tries)
            return [(p, state, rewards) for p, state in zip(lottery.odds, lottery.states, strict=True)], int(tries)
        except ValueError as error:
            self._problems.add(row, error)
            return [], 0

    def _lottery(self, cells: list[str]) -> Lottery:
        if not self._header.phi:
            return self._chances.of_text(cells[self._header.single["to_state"]])
        if not self._whole:  # the header has been blamed
            return Lottery((), ())
        return self._chances.of_columns(self._targets, [cells[column] for column in self._columns])


def _seems_split(header: Header, cells: list[str]) -> bool:
    """Whether an unquoted `1,5` may have pushed a number into a column that is not read."""
    for note in header.ignored:
        if re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)? ?%?", cells[note], re.IGNORECASE):
            numeric = [*header.rewards, *header.phi.values(), *header.labels.values(), *header.costs.values()]
            numeric.append(header.single.get("start", note))
            if any(re.match(r"[+\u2212-]?\d+,\d", f"{cells[k]},{cells[k + 1]}") for k in numeric if k < note):
                return True
    return False


def _doubts(header: Header, records: Records, moves: Moves, extras: Extras, discount: float) -> Iterator[str]:
    """What has one sensible reading, but may still be a slip."""
    if unused := [header.titles[k] for k in header.ignored if header.titles[k].casefold() not in REMARKS]:
        hint = ". A cost needs a name, as in cost_fuel" * any(title.casefold().startswith("cost") for title in unused)
        yield f"these columns were ignored: {names.listing(map(repr, unused))}{hint}"
    for reading, rows in moves.readings.items():
        yield f"in {spans(rows)}, probabilities that miss 1 {reading}"
    if extras.start_reading:
        yield f"in the column start, probabilities that miss 1 {extras.start_reading.partition(', with')[0]}"
    if records.error_like:
        where = spans(records.error_like)
        yield f"in {where}, what looks like a spreadsheet's error was read as a name. If it is a name, put ' before it"
    if discount and (column := header.single.get("to_state")) is not None:
        blank = [row for own in records.states.values() for row, cells in own if not cells[column]]
        if blank:
            yield f"to_state is blank in {spans(blank)}, so the game ends there. Write 'end' to say so"
    spellings = Counter(map(str.casefold, records.states))
    if alike := [state for state in records.states if spellings[state.casefold()] > 1]:
        yield f"these states differ only in case, and were kept apart: {names.listing(map(repr, alike))}"


def _discount(header: Header, deltas: Sequence[Row], numerals: Numerals, problems: Problems) -> float:
    if not deltas:
        problems.add(None, "there is no delta row: one whose state is 'delta', with the discount in each u_ column")
    discounts = set()
    for row, cells in deltas:
        if len(deltas) > 1:
            problems.add(row, "only one row may have the state 'delta', which gives the discount")
            continue
        try:
            discounts = {numerals.read(cells[column], True).value for column in header.rewards}
        except ValueError as error:
            problems.add(row, f"each u_ column of the delta row needs the discount: {error}")
        if len(discounts) > 1:
            given = names.listing(f"{header.titles[column]} {cells[column]}" for column in header.rewards)
            reason = "All agents must share one discount, because a requirement counts the visits to states with it"
            problems.add(row, f"the discounts are unequal ({given}). {reason}")
        elif discounts and not 0 <= min(discounts) <= 1:
            problems.add(row, f"the discount must be from 0 to 1, not {min(discounts):g}")
    return min(discounts, default=0.0)


def _actions(header: Header, cells: list[str]) -> list[str]:
    return [cells[column] or IDLE for column in header.actions.values()]


def _choices(header: Header, state: str, rows: Sequence[Row], problems: Problems) -> Choices:
    """Each agent's actions in a state, every combination of which must have one row."""
    seen: dict[tuple[str, ...], list[int]] = {}
    for row, cells in rows:
        seen.setdefault(tuple(cells[column] for column in header.actions.values()), []).append(row)
    for joint, numbers in seen.items():
        for row in numbers if len(numbers) > 1 else ():
            problems.add(row, f"the state {state!r} repeats the joint action {_joint(joint)}")
    uses = [Counter(column) for column in zip(*seen, strict=True)]
    blank = [k for k, used in enumerate(uses) if "" in used and len(used) > 1]
    for k in blank:
        title = header.titles[list(header.actions.values())[k]]
        for row in (row for joint, numbers in seen.items() if not joint[k] for row in numbers):
            problems.add(row, f"{title} is blank")
    if not blank and (lacking := math.prod(map(len, uses)) - len(seen)):
        some = list(itertools.islice((joint for joint in itertools.product(*uses) if joint not in seen), 4))
        problem = f"the state {state!r} is missing the joint action{'s' * (lacking > 1)} "
        problem += ", ".join(map(_joint, some)) + " and more" * (lacking > len(some))
        lone = [(k, a) for k, used in enumerate(uses) for a, n in used.items() if n == 1 < max(used.values())]
        for k, action in lone[-2:] if len(seen) > 3 else ():  # a typing slip makes an action of its own
            problem += f"; {action!r} is in {spans(next(seen[joint] for joint in seen if joint[k] == action))} alone"
        for row, _ in rows:
            problems.add(row, problem)
    return tuple(tuple(action or IDLE for action in used) for used in uses)


def _joint(actions: Sequence[str]) -> str:
    return f"({', '.join(actions)})"
