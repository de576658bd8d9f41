"""Gambit's `.nfg` files, which hold a game in strategic form.

    NFG 1 R "title" { "player" ... }
    { count ... }  or  { { "strategy" ... } ... }
    "an optional comment"
    payoff ...     or  { { "outcome" payoff, ... } ... } outcome's number ...

The last list runs through the joint actions with the first player's strategy changing fastest. It has a payoff for
each player, or the number of an outcome. Outcomes count from 1, and the null outcome 0 pays nothing.
"""

import contextlib
import math
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NoReturn, TypeVar

import numpy as np

from dbce_envs.files import FilePath
from dbce_envs.importers.decoding import decode, read_bytes
from dbce_envs.importers.formats import naming_other_formats
from dbce_envs.importers.payoffs import one_state_game
from dbce_envs.importers.problems import Problems
from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Floats, Ints, check_size

Item = TypeVar("Item")

_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|["{}]|[^\s"{},\x00\x1a\ufeff]+', re.DOTALL)
_DECIMAL = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?", re.ASCII)
_FRACTION = re.compile(r"([+-]?\d{1,4000})/(\d{1,4000})", re.ASCII)
_WHOLE = re.compile(r"\d{1,18}", re.ASCII)
_MOST_PROBLEMS = 100
_DECIMAL_COMMA = " (a comma separates numbers, so decimals need a point)"


def read_nfg(path: FilePath, *, encoding: str | None = None) -> MarkovGame:
    """The game in a Gambit `.nfg` file. It has one state and the discount 0, so its values are its payoffs.

    A player or strategy without a name gets its number, and a name that repeats gets `_2`, `_3` and so on.
    What is wrong is listed by line in a ValueError.

    Args:
        encoding: of a file without a byte-order mark. By default UTF-8, or a guess that comes with a warning.
    """
    file = Path(path)
    with naming_other_formats(file, ".nfg"):
        text = decode(file, read_bytes(file), encoding, "line")
        tokens = Tokens(file, text)
        tokens.take(r"(?i)NFG", "NFG, with which a game in strategic form starts")
    tokens.take("1", "the version, 1")
    tokens.take("(?i)[RD]", "R or D")
    tokens.text("the game's title")
    players = _distinct(tokens.braced("the players", lambda: tokens.text("a player's name")), "Player {}")
    if not players:
        tokens.refuse("the game has no players")
    counts, strategies = _strategies(tokens, players)
    if tokens.next.startswith('"'):
        tokens.text("a comment")
    paid = (_by_outcome if tokens.next == "{" else _by_payoff)(tokens, counts)
    return one_state_game(
        paid[_places(counts)],
        counts,
        discount=0.0,
        name=file.stem,
        agent_names=players,
        action_names=[_distinct(own or [""] * count, "{}") for own, count in zip(strategies, counts, strict=True)],
    )


class Tokens:
    """Quoted texts, braces and words, one after another. A comma counts as a space.

    Attributes:
        next: the token that comes next, or "" at the end.
    """

    def __init__(self, path: Path, text: str) -> None:
        self._text = text.replace("\r\n", "\n").replace("\r", "\n")
        self._found = _TOKEN.finditer(self._text)
        self._problems = Problems(path, "line")
        self._last = self._start = self._counted = 0
        self._line = 1
        self._spanning: int | None = None
        self.next = ""
        self._advance()

    def take(self, pattern: str | re.Pattern[str], wanted: str) -> str:
        if not re.fullmatch(pattern, self.next):
            self._unexpected(wanted)
        return self._advance()

    def text(self, wanted: str) -> str:
        if len(self.next) < 2 or self.next[0] != '"':
            self._unexpected(f"{wanted} in quotes")
        if "\n" in self.next and wanted != "a comment" and self._spanning is None:
            self._spanning = self._line_at(self._start)
        return re.sub(r'\\(["\\])', r"\1", self._advance()[1:-1])

    def braced(self, what: str, item: Callable[[], Item]) -> list[Item]:
        self.take("{", f"a {{ before {what}")
        items = []
        while self.next != "}":
            if not self.next:
                self._unexpected(f"a }} after {what}")
            items.append(item())
        self._advance()
        return items

    def numbers(self, read: Callable[[str], float], wanted: str, until: str) -> Iterator[float]:
        """The numbers before the token `until`. One that `read` refuses is noted, and stands as 0."""
        while self.next != until:
            if self.next[:1] in '"{}':
                self._unexpected(f"{wanted} or {until or 'the end of the file'}")
            try:
                yield read(self._advance())
            except ValueError as error:
                self.note(str(error))
                yield 0

    def note(self, problem: str) -> None:
        """Note a problem at the token last taken."""
        self._problems.add(self._line_at(self._last), problem)
        if len(self._problems) >= _MOST_PROBLEMS:
            self.finish()

    def refuse(self, problem: str) -> NoReturn:
        self.note(problem)
        raise self._error()

    def finish(self) -> None:
        if self._problems:
            raise self._error()

    def _error(self) -> ValueError:
        if self._spanning is not None:
            self._problems.add(self._spanning, "a name runs over several lines: is a quote missing?")
        return self._problems.error()

    def _unexpected(self, wanted: str) -> NoReturn:
        if not self.next:
            self.refuse(f"the file ends before {wanted}")
        if (token := self._advance()) == '"':
            self.refuse("a quote is not closed")
        hint = ': type plain quotes, "' * (token[0] in "'\u2018\u201c\u201e\xab")
        self.refuse(f"expected {wanted}, but found {_shown(token)}{hint}")

    def _advance(self) -> str:
        taken, found = self.next, next(self._found, None)
        self._last = self._start
        self.next, self._start = (found[0], found.start()) if found else ("", self._start)
        return taken

    def _line_at(self, place: int) -> int:
        """Places are asked for in order, so the lines are counted once."""
        self._line += self._text.count("\n", self._counted, place)
        self._counted = max(place, self._counted)
        return self._line


def _strategies(tokens: Tokens, players: list[str]) -> tuple[list[int], list[list[str]]]:
    """Each player's number of strategies, and their names if the file has any."""

    def own() -> tuple[int, list[str]]:
        if tokens.next != "{":
            return int(tokens.take(_WHOLE, "a number of strategies, or their names in { }")), []
        labels = tokens.braced("a player's strategies", lambda: tokens.text("a strategy's name"))
        return len(labels), labels

    found = tokens.braced("the strategies", own)
    if len(found) != len(players):
        tokens.refuse(f"there are strategies for {len(found)} of {len(players)} players")
    joint_actions = 1
    for player, (count, _) in zip(players, found, strict=True):
        if not count:
            tokens.refuse(f"{player} has no strategies")
        joint_actions *= count
        try:
            check_size(1, joint_actions, len(players))
        except ValueError as error:
            tokens.refuse(str(error))
    return [count for count, _ in found], [labels for _, labels in found]


def _by_payoff(tokens: Tokens, counts: list[int]) -> Floats:
    payoffs = array("d", tokens.numbers(_payoff, "a payoff", ""))
    _check_length(tokens, len(payoffs), len(counts), counts, "payoffs")
    return np.array(payoffs).reshape(-1, len(counts))


def _by_outcome(tokens: Tokens, counts: list[int]) -> Floats:
    table = array("d", [0.0] * len(counts))

    def outcome() -> None:
        tokens.take("{", "a { before an outcome, or a } after the last")
        tokens.text("an outcome's name")
        payoffs = list(tokens.numbers(_payoff, "a payoff", "}"))
        tokens.take("}", "a }")
        if len(payoffs) != len(counts):
            hint = _DECIMAL_COMMA * (len(payoffs) > len(counts))
            tokens.note(f"an outcome needs {len(counts)} payoffs, not {len(payoffs)}{hint}")
        table.extend(payoffs)

    def number(word: str) -> int:
        if not _WHOLE.fullmatch(word) or int(word) > last:
            raise ValueError(f"{_shown(word)} is not the number of an outcome, from 0 to {last}")
        return int(word)

    last = len(tokens.braced("the outcomes", outcome))
    chosen = np.fromiter(tokens.numbers(number, "the number of an outcome", ""), np.intp)
    _check_length(tokens, len(chosen), 1, counts, "numbers of outcomes")
    return np.array(table).reshape(-1, len(counts))[chosen]


def _check_length(tokens: Tokens, found: int, each: int, counts: list[int], what: str) -> None:
    if found != (needed := each * math.prod(counts)):
        hint = _DECIMAL_COMMA * (what == "payoffs" and found > needed)
        tokens.note(f"{names.listing(counts, separator=' x ')} strategies need {needed:,} {what}, not {found:,}{hint}")
    tokens.finish()


@lru_cache(maxsize=1024)
def _payoff(word: str) -> float:
    plain, value = word.replace("\u2212", "-"), math.nan
    if _DECIMAL.fullmatch(plain):
        value = float(plain)
    elif fraction := _FRACTION.fullmatch(plain):
        with contextlib.suppress(ArithmeticError):
            value = int(fraction[1]) / int(fraction[2])
    if not math.isfinite(value):
        raise ValueError(f"{_shown(word)} is not a finite number, such as 3, -0.5 or 2/7")
    return value


def _places(counts: list[int]) -> Ints:
    """For each joint action in the model's order, where the file lists it."""
    places, stride = np.zeros(1, np.intp), 1
    for count in counts:
        places = (places[:, None] + stride * np.arange(count)).ravel()
        stride *= count
    return places


def _distinct(labels: list[str], unnamed: str) -> list[str]:
    tidy = (unicodedata.normalize("NFC", " ".join(label.split())) for label in labels)
    return names.unique(label or unnamed.format(k) for k, label in enumerate(tidy, 1))


def _shown(token: str) -> str:
    return repr(token if len(token) <= 40 else f"{token[:40]}...")
