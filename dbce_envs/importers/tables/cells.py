"""Names as cells and cells as names, and the marks for cells that hold no value."""

import unicodedata

from dbce_envs.files import as_text, from_text

# A mark ends in a space, so that no tidy name is one.
DATE, FORMULA, ERROR = "#DATE! ", "#FORMULA! ", "#ERROR! "
ERRORS = {text: f"{text} " for text in ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")}
"""The marks for text that may be a name, or a spreadsheet's error."""

_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\u200b\u2060\ufeff"))


def escaped(name: str) -> str:
    """`name`, with an apostrophe in front if a spreadsheet would take it for a formula or an error."""
    return f"'{name}" if name.lstrip("'") in ERRORS else as_text(name)


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell.lstrip("'") in ERRORS else from_text(cell)


def tidy(cell: str) -> str:
    """A cell without stray spaces or an escape, and with one spelling of each accent."""
    if cell in (DATE, FORMULA, ERROR):
        return cell
    visible = cell if cell.isprintable() else cell.translate(_INVISIBLE)
    text = unicodedata.normalize("NFC", " ".join(visible.split()))
    return ERRORS.get(text) or unescaped(text)
