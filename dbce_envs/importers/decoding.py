"""The bytes of a file, and those bytes as text."""

import codecs
import contextlib
import locale
import re
import warnings
from pathlib import Path

FILE_LIMIT = 50_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

# For each Windows code page, what a word of its languages looks like. Text in another code page seldom does.
_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")
_SIGNS = r"\xa0\xa7\xab\xb0\xbb\u2013-\u2026\u20ac\u2116\u2122"
_UPPER, _LOWER = r"\u0401-\u042f\u0490", r"\u0430-\u045f\u0491"
_WORDS = {
    "cp1252": r".|(?=.*[A-Za-z])(?!.*[^A-Za-z]{4})(?!.*[\u0192\u02c6\u02dc\u2020\u2021\u2030\xb3\xb9]).*",
    "cp1251": rf"[{_SIGNS}]*(?:(?:[{_UPPER}]?[{_LOWER}]+|[{_UPPER}]+)(?:[{_SIGNS}]+|$))*",
    "cp932": r"[A-Za-z\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]+",
    "cp949": r"[A-Za-z\uac00-\ud7a3]+",
    "gbk": r"[A-Za-z\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+",
}
_COMMON = {"cp949": "euc_kr", "gbk": "gb2312"}  # their common letters; nearly any bytes spell some rare ones


def read_bytes(path: Path) -> bytes:
    if path.stat().st_size <= FILE_LIMIT:
        with path.open("rb") as file:
            if len(data := file.read(FILE_LIMIT + 1)) <= FILE_LIMIT:  # a pipe has no size
                return data
    raise ValueError(f"{path} is too large: a game's file may have at most {FILE_LIMIT:,} bytes.")


def decode(path: Path, data: bytes, encoding: str | None, unit: str = "row") -> str:
    """A byte-order mark decides; then `encoding`; then UTF-8 or UTF-16; then, with a warning, a code page.

    `unit` is "row" for a CSV file, and "line" for other text.
    """
    table = unit == "row"
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _unmarked_utf16(data))
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Windows code pages have names like cp1252.") from None
    except UnicodeDecodeError as error:
        row = len(re.findall(r"\r\n?|\n", data[: error.start].decode(known or "utf-8", "replace"))) + 1
        problem = f"{path} is not {known or 'UTF-8'} text: {unit} {row} has the byte 0x{data[error.start]:02X}."
    if known is None and b"\0\0" in data[:1000]:
        raise ValueError(f"{path} is {'neither a CSV table nor a workbook' if table else 'not a text file'}.")
    if known is None and _mostly_utf8(data):
        raise ValueError(f"{problem} The rest is UTF-8, so type that letter again.")
    if known is None and (page := _code_page(data)):
        warnings.warn(
            f"{path} is not UTF-8, so it was read as the Windows code page {page}. "
            "If names look wrong, give the encoding (--encoding).",
            stacklevel=5 if table else 3,
        )
        return data.decode(page)
    raise ValueError(f"{problem} Save it as {'CSV ' * table}UTF-8, or give its encoding, as in --encoding cp1250.")


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:200]
    for name, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > len(start) / 4:
            return name
    return None


def _mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - broken >= broken


def _code_page(data: bytes) -> str | None:
    """The code page in which the names read as words: this computer's, Western, Cyrillic, or the only one."""
    fitting = []
    for page, shape in _WORDS.items():
        with contextlib.suppress(UnicodeDecodeError):
            words = {word for word in _WORD.findall(data.decode(_COMMON.get(page, page))) if not word.isascii()}
            if all(len(word) < 200 and re.fullmatch(shape, word) for word in words):
                fitting.append(page)
    for page in (locale.getencoding(), "cp1252", "cp1251"):
        if page in fitting:
            return page
    return fitting[0] if len(fitting) == 1 else None
