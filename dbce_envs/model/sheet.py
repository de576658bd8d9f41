"""A few titled tables of words, which a terminal, `str` and a notebook all show alike."""

import html
import io
from collections.abc import Collection, Iterable, Sequence
from functools import singledispatch
from typing import TYPE_CHECKING, NamedTuple

from dbce_envs.model import names

if TYPE_CHECKING:  # Rich is imported only when something is shown
    from rich.console import Console

NARROWEST_COLUMN, TEXT_WIDTH = 10, 100


class Table(NamedTuple):
    """Rows of words. Without `columns` they are facts, each with its name first.

    Attributes:
        figures: the columns that hold numbers, which align to the right and never fold.
        note: a sentence below the table.
    """

    rows: Sequence[Sequence[str]]
    columns: Sequence[str] = ()
    figures: Collection[int] = ()
    note: str = ""


class Sheet(NamedTuple):
    """`alert` comes before the title. `accent` is a word that opens a fact, and its style in a terminal."""

    title: str
    tables: Sequence[Table]
    alert: str = ""
    accent: tuple[str, str] = ("", "")

    def print(self, out: "Console") -> None:
        """Run past the edge of a narrow terminal, rather than drop a column or fold it to a few letters."""
        from rich import box, table
        from rich.text import Text

        def text(words: str, style: str = "") -> Text:
            return Text("\n".join(map(names.printable, words.split("\n"))), style)

        for words, style in ((self.alert, "bold yellow"), (self.title, "bold")):
            if words:
                out.print(text(words, style))
        for k, (rows, columns, figures, note) in enumerate(own for own in self.tables if own.rows):
            line = box.SIMPLE_HEAD if columns else None
            grid = table.Table(box=line, show_header=bool(columns), show_edge=False, pad_edge=False)
            grid.collapse_padding = bool(columns)
            for c, title in enumerate(columns or ("", "")):
                name = not columns and c == 0
                grid.add_column(text(title), overflow="fold", no_wrap=name or c in figures, style="dim" * name)
                grid.columns[c].justify = "right" if c in figures else "left"
            for cells in ([text(words) for words in row] for row in rows):
                if not columns and cells[1].plain.startswith(self.accent[0]):
                    cells[1].stylize(self.accent[1], 0, len(self.accent[0]))
                grid.add_row(*cells)
            roomy = out.options.update_width(100_000)
            folding = ((column.header, *column.cells) for column in grid.columns if not column.no_wrap)
            widths = (max(out.measure(cell, options=roomy).maximum for cell in cells) for cells in folding)
            spare = sum(max(width - NARROWEST_COLUMN, 0) for width in widths)
            out.size = max(out.width, out.measure(grid, options=roomy).maximum - spare), out.height
            out.print(*[""] * bool(k or columns), grid, *[text(note)] * bool(note))

    def text(self) -> str:
        from rich.console import Console

        page = io.StringIO()
        self.print(Console(file=page, width=TEXT_WIDTH, color_system=None, force_jupyter=False, legacy_windows=False))
        return "\n".join(line.rstrip() for line in page.getvalue().splitlines())

    def html(self) -> str:
        parts = [f"<p><strong>{_escaped(words)}</strong></p>" for words in (self.alert, self.title) if words]
        for rows, columns, figures, note in (own for own in self.tables if own.rows):
            head = f"<thead>{_row(columns, figures, len(columns))}</thead>" if columns else ""
            body = "".join(_row(row, figures, 0 if columns else 1) for row in rows)
            parts.append(f"<table>{head}<tbody>{body}</tbody></table>" + f"<p>{_escaped(note)}</p>" * bool(note))
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"  # a name may hold a $


@singledispatch
def sheet_of(subject: object) -> Sheet:
    """How to show something. Each kind registers its own, so that its class need not know how it is worded."""
    raise TypeError(f"There is no sheet for {subject!r}.")


class Shown:
    """Gives a class the text and HTML forms of its `sheet_of`."""

    def __str__(self) -> str:
        return sheet_of(self).text()

    def _repr_html_(self) -> str:
        return sheet_of(self).html()


def percent(share: float) -> str:
    """To a tenth of a point, but neither 0% nor 100% unless it is that to rounding."""
    if 1e-15 < share < 0.0005 or 1e-10 < 1 - share < 0.0005:  # a share near 1 has fewer digits to spare
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{round(100 * share, 1) + 0.0:.1f}".removesuffix(".0") + "%"


def _row(cells: Iterable[str], figures: Collection[int], headings: int) -> str:
    parts = (("th" if c < headings else "td", "right" if c in figures else "left", x) for c, x in enumerate(cells))
    inside = (f'<{tag} style="text-align: {side}">{_escaped(words)}</{tag}>' for tag, side, words in parts)
    return f"<tr>{''.join(inside)}</tr>"


def _escaped(words: str) -> str:
    return "<br>".join(html.escape(names.printable(line)) for line in words.split("\n"))
