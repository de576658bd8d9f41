"""Where a row leads: the cells `to_state` or `phi_<state>` as a distribution over the states and the end."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dbce_envs.importers.builder import END
from dbce_envs.importers.tables.cells import unescaped
from dbce_envs.importers.tables.numerals import Number, Numerals
from dbce_envs.model import names
from dbce_envs.model.checks import SUM_TOLERANCE

DENOMINATORS = (3, 6, 7, 8, 9, 11, 12)
SURELY_ROUNDING, PERHAPS_ROUNDING = 0.0025, 0.025
"""The gaps from 1, if rounding can explain them, that are put down to it or refused as ambiguous."""

NEARLY = 0.0501
"""A gap below this gets a word even if it ends the game, as it may be a slip."""

FRACTIONS = "were read as simple fractions, such as 1/3 for 0.33, with no chance that the game ends"
RESCALED = "by rounding were rescaled"
ENDING = "were kept, and the rest ends the game. Give it to the state 'end' to say so"

_CUT = re.compile("[,;]")
_NO_NUMBER = re.compile(", |;|,$")
_QUOTED = re.compile(r"""(?:^|(?<=[,;])) ?(["'])(.{1,1000}?)\1(?= ?:)""")


class Lottery(NamedTuple):
    """`reading` is what was made of probabilities that nearly sum to 1: FRACTIONS, RESCALED or ENDING."""

    states: tuple[int, ...]
    odds: tuple[float, ...]
    reading: str = ""


_ENDS = Lottery((END,), (1.0,))


class Chances:
    """Reads the lotteries of one table. Bad cells raise a ValueError."""

    def __init__(self, states: Mapping[str, int], numerals: Numerals) -> None:
        self._states, self._numerals = states, numerals
        self._known: dict[str, Lottery] = {"": _ENDS}
        self._unknown: dict[str, str] = {}

    def state(self, name: str) -> int:
        if (state := self._find(name)) is not None:
            return state
        # Looking for a close name takes time for each state, so only the first few mistakes get a hint.
        if name not in self._unknown:
            hint = names.hint(name, self._states) if len(self._unknown) < 5 else ""
            self._unknown[name] = f"unknown state {name!r}: it has no rows of its own.{hint}"
        raise ValueError(self._unknown[name])

    def of_text(self, cell: str) -> Lottery:
        """From a name, from `A: 0.4, B: 0.6`, or from nothing, which ends the game.

        There may be braces around it all, quotes around a name, and a last comma.
        """
        if cell not in self._known:
            text = cell
            if text not in self._states and text[0] + text[-1] == "{}":
                text = text[1:-1].strip()
            if text not in self._states:
                text = text.rstrip(",; ") or text
            if not text:
                self._known[cell] = _ENDS
            elif ":" not in text or self._find(text) is not None:
                self._known[cell] = Lottery((self.state(text),), (1.0,))
            else:
                self._known[cell] = settled(*self._entries(text))
        return self._known[cell]

    def of_columns(self, states: Sequence[int], cells: Sequence[str]) -> Lottery:
        """From a cell for each state. A blank one counts as 0 only where the others leave nothing over."""
        given = [(state, cell) for state, cell in zip(states, cells, strict=True) if cell and cell != "0"]
        lottery = settled([state for state, _ in given], [self._numerals.read(cell, True) for _, cell in given])
        if len(lottery.states) > len(given) and "" in cells:
            raise ValueError("a probability is blank and the others sum to less than 1: write 0 if the game may end")
        return lottery

    def _find(self, name: str) -> int | None:
        if name not in self._states and name[-1:] in ("'", '"'):
            # A first quote that comes before a sign has been taken for a spreadsheet's escape.
            name = name[:-1].removeprefix(name[-1]).strip() if name[0] in (name[-1], *"=+-@") else name
        state = self._states.get(name, self._states.get(unescaped(name)))
        if state is None and re.fullmatch(r"-?\d+\.0", name):  # a column of whole numbers that has a blank
            return self._states.get(name[:-2])
        return END if state is None and name == "end" else state

    def _entries(self, cell: str) -> tuple[list[int], list[Number]]:
        hidden = _QUOTED.sub(lambda name: name[0].replace(":", "\0") if name[2] in self._states else name[0], cell)
        first, *middle, last = (part.strip().replace("\0", ":") for part in hidden.split(":"))
        states, odds = [self.state(first)], []
        for part in middle:  # a probability and the next name, either of which may hold commas
            cuts = [(part[: cut.start()].strip(), part[cut.end() :].strip()) for cut in _CUT.finditer(part, 0, 40)]
            cuts = [(number, name) for number, name in cuts if not _NO_NUMBER.search(number)]
            fitting = [(number, name) for number, name in cuts if self._find(name) is not None]
            if not cuts or len(fitting) > 1:
                raise ValueError(f"{cell!r} is not of the form 'A: 0.4, B: 0.6'")
            number, name = (fitting or cuts)[-1]
            odds.append(self._numerals.read(number, True))
            states.append(self.state(name))
        if len(set(states)) < len(states):
            raise ValueError(f"{cell!r} names a state twice")
        return states, [*odds, self._numerals.read(last, True)]


def settled(states: Sequence[int], numbers: Sequence[Number]) -> Lottery:
    """The distribution that was meant: rounding is undone, and what is missing beyond it goes to the end."""
    odds = tuple(number.value for number in numbers)
    if min(odds, default=0) < 0:
        raise ValueError(f"the probability {min(odds):g} is negative")
    if max(odds, default=0) > 1 + SUM_TOLERANCE:
        raise ValueError(f"the probability {max(odds):.9g} is above 1")
    total = math.fsum(odds)
    gap = abs(1 - total)
    if gap < 0.99 * SUM_TOLERANCE:
        return Lottery(tuple(states), odds)
    if fractions := _fractions(numbers):
        return Lottery(tuple(states), fractions, FRACTIONS)
    places = [number.place for number in numbers if number.value and number.place]
    roundable = gap < min(places, default=0) * len(places) / 2 * (1 - 1e-6)
    if roundable and min(places) < 0.02:
        if gap < SURELY_ROUNDING:
            return Lottery(tuple(states), tuple(p / total for p in odds), RESCALED)
        if total < 1 and gap < PERHAPS_ROUNDING and END not in states:
            raise ValueError(
                f"the probabilities sum to {total:.9g}, which may be rounding or a chance that the game ends: "
                "make them sum to 1, giving any such chance to the state 'end'"
            )
    if total > 1:
        raise ValueError(f"the probabilities sum to {total:.9g}, which is above 1")
    return Lottery((*states, END), (*odds, 1 - total), ENDING * (gap < NEARLY or roundable))


def _fractions(numbers: Sequence[Number]) -> tuple[float, ...] | None:
    """Simple fractions that sum to 1 and, to two or more decimals, read as `numbers` do."""
    for denominator in (*DENOMINATORS, sum(number.value > 0 for number in numbers)):
        shares = [round(number.value * denominator) for number in numbers]
        if denominator < 3 or sum(shares) != denominator:
            continue
        for share, (value, place) in zip(shares, numbers, strict=True):
            off = share / denominator - value
            most = place if place < 0.02 else 0.0
            cut_off = denominator in (3, 6) and 0 < off < 0.9 * most  # 0.66 for two thirds
            if (value and not share) or not (cut_off or abs(off) <= most / 2 + 1e-12):
                break
        else:
            return tuple(share / denominator for share in shares)
    return None
