"""Numbers as people write them: `0.5`, `0,5`, `1/2`, `50%`, `5e-1`, `1,234.5`."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_SIGNS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: 45, 0x2013: 45, 0x2044: 47}
_PLAIN = re.compile(r"([+-]?)(\d*)(?:([.,])(\d*))?(?:[eE]([+-]?\d{1,4}))?", re.ASCII)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ,.'])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
"""A number whose mark may set off decimals or thousands."""


class Number(NamedTuple):
    """`place` is that of the last digit written, as 0.01 in 0.33. It is 0 for whole numbers and fractions."""

    value: float
    place: float


class Numerals:
    """Reads the numbers of one table, whose other `cells` tell what the mark in `1.234` or `1,234` means."""

    def __init__(self, cells: Iterable[str], separator: str | None) -> None:
        plain = filter(None, (_PLAIN.fullmatch(cell) for cell in set(cells) if not _EITHER.fullmatch(cell)))
        marks = {found[3] for found in plain if found[3]}
        self._decimal = marks if len(marks) == 1 else set()
        self._thousands = "," if separator == "," and marks == {"."} else None
        if separator is None or (separator == "," and marks != {","}):
            self._decimal = self._decimal | {"."}
        self._known: dict[tuple[str, bool], Number] = {}

    def read(self, cell: str, small: bool = False) -> Number:
        """A `small` number, such as a probability, cannot be in the thousands."""
        if (number := self._known.get((cell, small))) is None:
            text = unicodedata.normalize("NFKC", cell) if len(cell) == 1 and "\xbc" <= cell <= "\u215e" else cell
            try:
                number = self._parse(text if text.isascii() else text.translate(_SIGNS), small)
            except ZeroDivisionError:
                number = None
            if number is None or not math.isfinite(number.value):
                hint = ": to forbid an action, leave out its rows" * cell.lower().startswith(("-inf", "-\u221e"))
                raise ValueError(f"{cell.strip()!r} is not a finite number{hint}" if cell else "a number is missing")
            self._known[cell, small] = number
        return number

    def _parse(self, text: str, small: bool) -> Number | None:
        if text.endswith("%"):
            share = self._decimal_number(text[:-1].strip(), True)
            return share and Number(float(f"{share.value / 100:.15g}"), (share.place or 1) / 100)
        if "/" in text:
            above, below = (self._decimal_number(part.strip(), False) for part in text.split("/", 1))
            return above and below and Number(above.value / below.value, 0.0)
        return self._decimal_number(text, small)

    def _decimal_number(self, text: str, small: bool) -> Number | None:
        if not small and (either := _EITHER.fullmatch(text)) and either[1] not in self._decimal:
            whole = text.replace(either[1], "")
            if either[1] != self._thousands:
                raise ValueError(f"{text!r} may mean {whole} or have decimals: write {whole} or {text}0")
            text = whole
        found = _PLAIN.fullmatch(text)
        if not found and (grouped := _GROUPED.fullmatch(text)):
            text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
            found = _PLAIN.fullmatch(text)
        if not found or not (found[2] or found[4]):
            return None
        power = int(found[5] or 0) - len(found[4] or "")
        return Number(float(text.replace(",", ".")), 10.0**power if power < 0 else 0.0)
