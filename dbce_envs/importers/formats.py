"""Telling which format a file is in, and what to do with one that is not read here."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    """`starts` are the ways in which such a file may begin, and `way_in` is a sentence."""

    what: str
    suffixes: tuple[str, ...]
    starts: tuple[bytes, ...]
    way_in: str


_FRAME = "In Python, read_table(pandas.{}(path)) reads a table in it."
_ARRAYS = "Load the arrays with {}, and pass them to MarkovGame or from_payoffs."
_TO_NFG = "Export its strategic form from Gambit as .nfg"
_RULE = "Write its moves as a function for from_rule, or as a table."

_READ = (
    Format("a Gambit game in strategic form", (".nfg",), (b"NFG 1",), "Use read_nfg."),
    Format("a table", (".csv", ".tsv", ".xlsx"), (b"state,", b"state;", b"state\t"), "Use read_table."),
    Format("a file that dbce saved", (".dbce",), (), "Use dbce_solver.load."),
)
_NOT_READ = (
    Format(
        "a Gambit game in extensive form (.efg)",
        (".efg",),
        (b"EFG 2",),
        f"{_TO_NFG}. With perfect information, from_open_spiel(pyspiel.load_efg_game(text)) keeps its states.",
    ),
    Format("a Gambit workbook (.gbt)", (".gbt",), (), f"{_TO_NFG}."),
    Format("an action-graph game (.agg, .bagg)", (".agg", ".bagg"), (b"#AGG", b"#BAGG"), f"{_TO_NFG}."),
    Format(
        "a PRISM model (.prism)",
        (".prism", ".pm", ".nm", ".smg", ".csg", ".tra"),
        (),
        "Write its commands as a function for from_rule, or its exported transitions as a table.",
    ),
    Format("a JANI model (.jani)", (".jani",), (), _RULE),
    Format("a POMDP file", (".pomdp", ".dpomdp", ".mdp"), (), f"Every agent must see the state. {_RULE}"),
    Format("a Stata file (.dta)", (".dta",), (b"<stata_dta>",), f"Export it as CSV. {_FRAME.format('read_stata')}"),
    Format("an OpenDocument spreadsheet (.ods)", (".ods",), (), "Save it as .xlsx or CSV."),
    Format("a Parquet file", (".parquet",), (b"PAR1",), _FRAME.format("read_parquet")),
    Format("a Feather file", (".feather", ".arrow"), (b"ARROW1",), _FRAME.format("read_feather")),
    Format("a JSON file", (".json",), (), _FRAME.format("read_json")),
    Format("a NumPy file", (".npy", ".npz"), (b"\x93NUMPY",), _ARRAYS.format("numpy.load")),
    Format("a MATLAB file (.mat)", (".mat",), (b"MATLAB ",), _ARRAYS.format("scipy.io.loadmat")),
    Format("a pickle", (".pkl", ".pickle"), (), "If you trust it, open it in Python and use dbce_solver.save."),
    Format("a Python program", (".py",), (), "Have it save its game with dbce_solver.save or write_table."),
)


def is_nfg(path: Path) -> bool:
    """Whether a file starts as a `.nfg` file does or, if it starts as nothing known, is named so."""
    return _format_of(path) is _READ[0]


@contextmanager
def naming_other_formats(path: Path, expected: str) -> Iterator[None]:
    """If reading `path` as the format with the suffix `expected` fails and it is in another, say which."""
    try:
        yield
    except (ImportError, ValueError):
        if (found := _format_of(path)) is None or expected in found.suffixes:
            raise
        refusal = "" if found in _READ else ", which dbce does not read"
        raise ValueError(f"{path} is {found.what}{refusal}. {found.way_in}") from None


def _format_of(path: Path) -> Format | None:
    start = b""
    if path.is_file():  # a pipe can be read only once
        with path.open("rb") as file:
            # Dropping the marks and zeros lets UTF-16 and UTF-32 be told as well.
            start = file.read(400).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    known = (*_READ, *_NOT_READ)
    by_suffix = next((kind for kind in known if path.suffix.lower() in kind.suffixes), None)
    return next((kind for kind in known if start.startswith(kind.starts)), by_suffix)
