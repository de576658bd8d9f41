"""Frames of one or more runs, side by side, as a GIF."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dbce_envs.model import MarkovGame
from dbce_envs.rendering import colours
from dbce_envs.rendering.canvas import Canvas, Pixels
from dbce_envs.rendering.pillow import Image
from dbce_envs.rendering.renderer import Renderer
from dbce_envs.rendering.scene import WIDTH, Moment

GAP, BAR, LINE = 8, 28, 20


class Film(NamedTuple):
    """One run: a title above it, its moments, and the lines of a caption below each of them."""

    title: str
    moments: Sequence[Moment]
    captions: Sequence[Sequence[str]]


def write_gif(path: Path, game: MarkovGame, films: Sequence[Film], frames_per_second: float) -> None:
    """A film that ends before the others stays on its last frame."""
    renderer, count = Renderer(game), max(len(film.moments) for film in films)

    def frame(t: int) -> Pixels:
        panes = [_pane(renderer, film, min(t, len(film.moments) - 1)) for film in films]
        gap = np.full((len(panes[0]), GAP, 3), 255, np.uint8)
        return np.concatenate([part for pane in panes for part in (gap, pane)][1:], axis=1)

    # With one palette and no dithering, what stands still is the same in every frame and is stored only once.
    palette = _palette(np.concatenate([frame(t) for t in sorted({k * (count - 1) // 5 for k in range(6)})]))
    frames: Iterator[Image.Image] = (
        Image.fromarray(frame(t)).quantize(palette=palette, dither=Image.Dither.NONE) for t in range(count)
    )
    next(frames).save(path, "GIF", save_all=True, append_images=frames, duration=1000 / frames_per_second, loop=0)


def _palette(specimens: Pixels) -> Image.Image:
    """Every plain colour, even if no specimen frame has it, and the specimens' blends for edges."""
    blends = Image.fromarray(specimens).quantize(128 - len(colours.ALL), Image.Quantize.MAXCOVERAGE)
    palette = Image.new("P", (1, 1))
    palette.putpalette(bytes.fromhex("".join(colours.ALL).replace("#", "")) + bytes(blends.getpalette() or []))
    return palette


def _pane(renderer: Renderer, film: Film, t: int) -> Pixels:
    title, caption = Canvas(WIDTH, BAR, colours.INK), Canvas(WIDTH, LINE * len(film.captions[t]) + 6)
    title.text(WIDTH / 2, BAR / 2, film.title, colours.WHITE, 13, room=WIDTH - 16, bold=True)
    for row, words in enumerate(film.captions[t]):
        caption.text(WIDTH / 2, LINE * (row + 0.5), words, room=WIDTH - 16)
    return np.concatenate([title.pixels(), renderer.picture(film.moments[t]), caption.pixels()])
