"""Pillow and its fonts. Import this only where a picture is drawn."""

from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

from dbce_envs.model import names

try:
    from PIL import Image, ImageDraw, ImageFont
except ImportError as error:
    raise ImportError('Pictures need Pillow, from the extra "plot": pip install ".[plot]" in a checkout.') from error

__all__ = ["Image", "ImageDraw", "drawable", "font"]


@cache
def font(size: int, bold: bool = False, file: str | None = None) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """By default Matplotlib's DejaVu Sans if it is installed, which covers many more alphabets than Pillow's own."""
    if file is None and (package := find_spec("matplotlib")) and package.origin:
        file = str(Path(package.origin).parent / "mpl-data/fonts/ttf" / f"DejaVuSans{'-Bold' * bold}.ttf")
    if file is None or not Path(file).exists():
        return ImageFont.load_default(size)
    return ImageFont.truetype(file, size, layout_engine=ImageFont.Layout.BASIC)


def drawable(words: str, files: Sequence[str | None] = (None,)) -> str:
    """`words` on one line, with the characters that none of these fonts has spelled out."""
    return names.printable(words, lambda c: c.isprintable() and (c.isascii() or any(_has_glyph(f, c) for f in files)))


@lru_cache(maxsize=4096)
def _has_glyph(file: str | None, character: str) -> bool:
    """Whether the font draws it differently from a code point that no font has."""
    return bytes(font(24, file=file).getmask(character)) != bytes(font(24, file=file).getmask("\U0010fffd"))
