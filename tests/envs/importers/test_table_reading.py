import codecs
import csv
import datetime
import io
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from same_game import assert_same_game, rows_by_name

from dbce_envs import read_table
from dbce_envs.importers import decoding
from dbce_envs.importers.tables import sheets, workbook
from dbce_solver import solve

CLEAN = (Path(__file__).parents[3] / "examples" / "fishery.csv").read_text()
CELLS = list(csv.reader(io.StringIO(CLEAN)))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "game.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def joined(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def one_move(reward="0", to_state="a", discount="0.5", separator=","):
    rows = [["state", "a_me", "u_me", "to_state"], ["delta", "", discount, ""], ["a", "go", reward, to_state]]
    return joined(
        rows + [[state, "go", 0, state] for state in ("b", "c", "(0,1)", "1", "2", "-1")], delimiter=separator
    )


def test_the_example_is_read_cell_for_cell(read):
    game = read(CLEAN)
    rows = rows_by_name(game)
    assert (game.agent_names, game.state_names, game.discount) == (("ada", "ben"), ("harbour", "east", "west"), 0.9)
    assert game.initial.tolist() == [1 / 3] * 3
    assert len(rows) == 9
    assert rows["east", "trawl", "line"] == ([7, 2], {"east": 0.4, "harbour": 0.6})
    assert rows["east", "line", "line"] == ([4.5, 4.5], {"east": 2 / 3, "harbour": 1 / 3})
    assert rows["west", "trawl", "trawl"] == ([9, 9], {"harbour": 1})


SAVED_AS = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": joined(CELLS, delimiter=";").replace(".", ","),
    "quoted decimal commas": joined([[cell.replace(".", ",") for cell in row] for row in CELLS]),
    "tabs": joined(CELLS, delimiter="\t"),
    "separator line": "sep=;\n" + joined(CELLS, delimiter=";"),
    "stray spaces": joined([[f" {cell}\xa0" for cell in row] for row in CELLS]),
    "spaces around quotes": joined(CELLS, quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "capitals": joined([[title.upper() for title in CELLS[0]], *CELLS[1:]]),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "title": 'The state, of a 12" fishery; draft\n\n' + CLEAN,
    "code fence and remark": f"```csv\n{CLEAN}# checked\n```\n",
    "delta last": joined([CELLS[0], *CELLS[2:], ["Delta", *CELLS[1][1:5]]]),
    "index column": joined([[k or "", *row] for k, row in enumerate(CELLS)]),
    "notes": joined([[*row, "why, then" if k else "Note"] for k, row in enumerate(CELLS)]),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "no quotes": CLEAN.replace('"', ""),
    "braces": CLEAN.replace('"e', '"{e').replace('"\n', '}"\n').replace(",west\n", ",{west}\n"),
    "percentages": CLEAN.replace("0.4", "40%").replace("0.6", "60 %"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it_is_the_clean_one(read, form):
    assert_same_game(read(SAVED_AS[form]), read(CLEAN))


@pytest.mark.parametrize(
    ("name", "page"),
    [("Fjärd", "cp1252"), ("Größe", "cp1252"), ("запад", "cp1251"), ("にし港", "cp932"), ("西边渔场", "gbk")],
)
def test_code_pages_are_guessed_aloud(read, name, page):
    text = CLEAN.replace("west", name)
    with pytest.warns(UserWarning, match=f"code page {page}"):
        guessed = read(text.encode(page))
    assert_same_game(guessed, read(text))


def test_an_unclear_encoding_is_asked_for(read):
    text = CLEAN.replace("west", "서쪽")
    with pytest.raises(ValueError, match=r"row 4 has the byte 0xBC.*--encoding"):
        read(text.encode("cp949"))
    assert read(text.encode("cp949"), encoding="cp949").state_names[2] == "서쪽"
    with pytest.raises(ValueError, match="Unknown encoding"):
        read(text, encoding="klingon")


def test_one_stray_byte_does_not_garble_the_rest(read):
    with pytest.raises(ValueError, match=r"row 4 has the byte 0xE9\. The rest is UTF-8"):
        read(CLEAN.replace("west", "baié").encode().replace("é".encode(), b"\xe9", 1))


def test_both_spellings_of_an_accent_are_one_name(read):
    text = CLEAN.replace("west", "baié")
    assert_same_game(read(text.replace("é", unicodedata.normalize("NFD", "é"), 5)), read(text))


@pytest.mark.parametrize(
    ("cell", "discount", "separator", "value"),
    [
        ("-1/4", "0.5", ",", -0.25),
        ("\u22122.5E+1", "0.5", ",", -25),
        ("\uff11\uff12", "0.5", ",", 12),
        ("½", "0.5", ",", 0.5),
        ("1.234", "0", ",", 1.234),
        ("1,234", "0.5", ",", 1234),
        ("1,234", "0,5", ";", 1.234),
        ("1.234", "0.5", ";", 1.234),
        ("1.234,5", "0,5", ";", 1234.5),
        ("1 234,5", "0,5", "\t", 1234.5),
        ("1,234,567", "0", ",", 1234567),
    ],
)
def test_numbers(read, cell, discount, separator, value):
    assert read(one_move(cell, discount=discount, separator=separator)).rewards[0, 0, 0] == value


@pytest.mark.parametrize("cell", ["", "nan", "inf", "1e999", "1/0", "1_0", "1 1/2", "1½", "10²", "1,2,3", "$5", "."])
def test_what_is_no_number_is_refused(read, cell):
    with pytest.raises(ValueError, match=r"row 3: u_me: .*number"):
        read(one_move(cell))


@pytest.mark.parametrize(("cell", "discount"), [("1.234", "0,5"), ("1,234", "0.5"), ("1.234", "0"), ("1,234", "0")])
def test_a_mark_that_may_set_off_thousands_is_refused(read, cell, discount):
    with pytest.raises(ValueError, match=r"row 3: .*may mean 1234"):
        read(one_move(cell, discount=discount, separator=";"))


@pytest.mark.parametrize(
    ("cell", "expected", "reading"),
    [
        ("a: 0.33, b: 0.66", {"a": 1 / 3, "b": 2 / 3}, "simple fractions"),
        ("a: 33.3%; b: 33.3%; c: 33.3%", dict.fromkeys("abc", 1 / 3), "simple fractions"),
        ("a: 0.333333, b: 0.333333, c: 0.333333", dict.fromkeys("abc", 1 / 3), "simple fractions"),
        ("a: 0.667, b: 0.167, c: 0.167", {"a": 2 / 3, "b": 1 / 6, "c": 1 / 6}, "simple fractions"),
        ("a: 0.3, b: 0.3, c: 0.3", dict.fromkeys("abc", 0.3) | {"end": 0.1}, "the rest ends the game"),
        ("a: 0.999", {"a": 0.999, "end": 0.001}, "the rest ends the game"),
        ("a: 0.5, b: 0.49", {"a": 0.5, "b": 0.49, "end": 0.01}, "the rest ends the game"),
    ],
)
def test_a_sum_of_nearly_1_says_which_reading_was_taken(read, cell, expected, reading):
    with pytest.warns(UserWarning, match=f"in row 3, probabilities that miss 1 .*{reading}"):
        game = read(one_move(to_state=cell))
    assert rows_by_name(game)["a", "go"][1] == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("{a: 0.5, b: 0.5}", {"a": 0.5, "b": 0.5}),
        ("'a': 0.25, 'b': 0.75,", {"a": 0.25, "b": 0.75}),
        ('{ "(0,1)" : 0.25,"b":0.75, }', {"(0,1)": 0.25, "b": 0.75}),
        ("'-1': 0.5, 'a': 0.5", {"-1": 0.5, "a": 0.5}),
        ("b,", {"b": 1}),
        ("{'b'}", {"b": 1}),
        ("{}", {"end": 1}),
        ("a: 0.5, b: 0.25", {"a": 0.5, "b": 0.25, "end": 0.25}),
        ("a: 0.33, b: 0.33, c: 0.33, end: 0.01", dict.fromkeys("abc", 0.33) | {"end": 0.01}),
        ("end", {"end": 1}),
        ("1:0,4,2:0,6", {"1": 0.4, "2": 0.6}),
        ("a: 0,25, (0,1): 0,75", {"a": 0.25, "(0,1)": 0.75}),
        ("2.0", {"2": 1}),
    ],
)
def test_probabilities(read, cell, expected):
    assert rows_by_name(read(one_move(to_state=cell)))["a", "go"][1] == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (one_move(to_state="a: 0.123, b: 0.456, c: 0.422"), "in row 3, probabilities that miss 1 by rounding"),
        ("state,a_x,u_x,phi_a,phi_b\ndelta,,0\na,x,0,0.33,0.66\nb,x,0,0,1", "in row 3, .*simple fractions"),
        ("state,a_x,u_x,to_state,start\ndelta,,0\na,x,0,a,0.33\nb,x,0,a,0.66", "column start, .*simple fractions"),
        (
            CLEAN.replace("west", "#N/A"),
            "in rows 4, 5, 6, 11, what looks like a spreadsheet's error was read as a name",
        ),
        (one_move(to_state=""), "to_state is blank in row 3, so the game ends"),
        (one_move() + "A,go,0,a\n", "differ only in case, and were kept apart: 'a', 'A'"),
        (CLEAN.replace("to_state", "to_state,strat"), "columns were ignored: 'strat'"),
    ],
)
def test_possible_slips_get_a_warning(read, table, words):
    with pytest.warns(UserWarning, match=words):
        game = read(table)
    assert game.transitions.sum(axis=1) == pytest.approx(1, abs=1e-15)


PHI = "state,a_me,u_me,phi_b,phi_a\ndelta,,0.5\na,stay,1,0,0.5\na,leave,0,1,\nb,rest,3,0,0\n"


def test_missing_probability_ends_the_game(read):
    game = read(PHI)
    assert (game.state_names, game.terminal, game.initial.tolist()) == (("a", "b", "end"), (2,), [0.5, 0.5, 0])
    # Staying is worth 1 / (1 - 0.5 * 0.5), and leaving 0.5 * 3.
    assert solve(game).values[:, 0] == pytest.approx([1.5, 3, 0])
    assert_same_game(read(PHI.replace("phi_b,phi_a", "PHI_B,Phi_A")), game)


def test_a_state_called_end_keeps_its_name(read):
    game = read(PHI.replace("phi_b", "phi_end").replace("b,", "end,"))
    assert (game.state_names, game.terminal) == (("a", "end", "end_2"), (2,))


def test_a_zero_sum_table_has_the_value_of_the_formula(read):
    rows = ["state,a_x,a_y,u_x,u_y,phi_s", "delta,,,0.8,0.8,"]
    rows += [f"s,{i},{j},{u},{-u},1" for (i, j), u in np.ndenumerate([[3, -1], [-2, 1]])]
    value = (3 * 1 - (-1) * (-2)) / (3 + 1 + 1 + 2)
    assert solve(read("\n".join(rows))).values[0] == pytest.approx([value / 0.2, -value / 0.2])


def test_many_action_names_do_not_widen_the_game(read):
    rows = [[s, f"x{s}_{i}", f"y{s}_{j}", i, j, (s + 1) % 50] for s in range(50) for i in (0, 1) for j in (0, 1)]
    game = read(joined([*CELLS[:2], *rows]))
    assert game.action_counts == (2, 2)
    assert rows_by_name(game)["7", "x7_1", "y7_0"] == ([1, 0], {"8": 1})


def test_an_agent_without_a_move_may_be_left_blank(read):
    assert read(CLEAN.replace("west,trawl,trawl", "west,trawl,")).actions_in("west") == (
        ("trawl", None),
        ("none", None),
    )


def test_one_message_lists_every_bad_row(read):
    rows = [list(row) for row in CELLS]
    rows[2][5], rows[4][3], rows[5][5] = "eats", "lots", "east: 0.7, west: 0.6"
    rows[9][1:3] = "trawl", "line"
    with pytest.raises(ValueError, match="cannot be read") as caught:
        read("A title\n\n" + joined(rows))
    assert str(caught.value).splitlines()[1:] == [
        "  row 5: unknown state 'eats': it has no rows of its own. Did you mean 'east'?",
        "  row 7: u_ada: 'lots' is not a finite number",
        "  row 8: the probabilities sum to 1.3, which is above 1",
        "  rows 9, 10, 11, 12: the state 'east' is missing the joint action (line, line)",
        "  rows 10, 12: the state 'east' repeats the joint action (trawl, line)",
    ]


WRONG = [
    (CLEAN.replace("0.9,0.9", "0.9,0.8"), "row 2: the discounts are unequal .* must share one discount"),
    (CLEAN.replace("0.9,0.9", "1.1,1.1"), "row 2: the discount must be from 0 to 1"),
    (CLEAN.replace("0.9,0.9", "1,1"), "from the state 'harbour' play can go on for ever"),
    (CLEAN.replace("delta,,,0.9,0.9,\n", ""), "no delta row"),
    (CLEAN + "delta,,,0.9,0.9,\n", "rows 2, 12: only one row"),
    (CLEAN.replace("u_ben", "u_bem"), "no column u_ben\n.*no column a_bem"),
    (CLEAN.replace("u_ben", "u_ada"), "'u_ada' appears twice"),
    (CLEAN.replace("to_state", "to_state,phi_east"), "both to_state and phi_"),
    (CLEAN.replace("harbour,west,west", "harbour,west,wset"), "'wset' is in row 6 alone"),
    (CLEAN.replace("harbour,west,west", "harbour,west,"), "row 6: a_ben is blank"),
    (CLEAN.replace("harbour,west,west", ",west,west"), "row 6: the state is blank"),
    (CLEAN + "Total,,,22.5,22.5,\n", "row 12: this row has neither"),
    (CLEAN.removesuffix(",harbour\n"), "row 11: this row stops before to_state"),
    (CLEAN.replace("9,9,harbour", '9,9,"harbour'), "row 11: a quote is not closed"),
    (CLEAN.replace('"', "").replace("to_state", "to_state,note"), "rows 8, 9: to_state seems to go on"),
    (PHI.replace("0,0.5", "0,0,5"), "row 3: this row has cells in columns without a title"),
    (PHI.replace("0,0.5", ",0.5"), "row 3: a probability is blank"),
    (PHI.replace("phi_b", "phi_c"), "row 1: unknown state in phi_c.*\n  row 5: the state 'b' has no column"),
    (one_move(to_state="a: 0.21, b: 0.37, c: 0.41"), "row 3: .*may be rounding or a chance that the game ends"),
    (one_move(to_state="a: 0.51, b: 0.5"), "row 3: .*1.01, which is above 1"),
    (one_move("#N/A"), "row 3: u_me holds a spreadsheet error"),
    (one_move(to_state="#REF!"), "row 3: unknown state '#REF!'"),
    (one_move(to_state="{a: 0.5, b: 0.5"), "row 3: unknown state '{a'"),
    (one_move(to_state="'a: 0.5, b': 0.5"), "row 3: unknown state"),
    (one_move(to_state="a: 40, b: 60"), "row 3: the probability 60 is above 1"),
    (one_move(to_state="a: -0.5, b: 1"), "row 3: .*negative"),
    (one_move(to_state="a: 0.5, a: 0.5"), "row 3: .*names a state twice"),
    (one_move(to_state="a: 0.5 b: 0.5"), "row 3: .*not of the form"),
    (CLEAN.replace("to_state", "to_state,start").replace("9,9,harbour", "9,9,harbour,0.5"), "sum to 1, not to 0.5"),
    (CLEAN.replace("to_state", "to_state,label_x").replace("east\n", "east,1\n").replace("west\n", "west,0\n"), "3, 6"),
    (joined(CELLS[:2]), "no rows of states"),
    ("just,some\nother,table\n", "no header"),
    ("", "is empty"),
    (b"\xd0\xcf\x11\xe0", "old .xls"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither a CSV table"),
    (b"PK\x03\x04 and no more", "damaged"),
]


@pytest.mark.parametrize(("table", "words"), WRONG, ids=[words for _, words in WRONG])
def test_what_is_wrong_is_named(read, table, words):
    with pytest.raises(ValueError, match=words):
        read(table)


def test_a_flood_of_mistakes_stays_short(read):
    with pytest.raises(ValueError, match="and 480 more, in rows 23-502") as caught:
        read(joined([*CELLS[:2], *([k, "a", "b", 0, 0, f"to {k}"] for k in range(500))]))
    assert len(str(caught.value)) < 3000


def test_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(decoding.FILE_LIMIT + 1)
    with pytest.raises(ValueError, match="at most 50,000,000 bytes"):
        read_table(tmp_path / "big.csv")
    with pytest.raises(ValueError, match="at most 1,048,576 rows"):
        read(CLEAN + "\n" * sheets.ROW_LIMIT)
    agents = range(40)  # each moves in one state only, so 80 rows stand for 2 ** 40 joint actions
    rows = [["state", *(f"{kind}_{i}" for kind in "au" for i in agents), "to_state"], ["delta", *[0] * 80]]
    rows += [[s, *(k * (i == s) for i in agents), *[0] * 40, s] for s in agents for k in (1, 2)]
    with pytest.raises(ValueError, match="too large"):
        read(joined(rows))
    monkeypatch.setattr(workbook, "UNPACKED_LIMIT", 1000)
    with pytest.raises(ValueError, match="1,000 bytes unpacked"):
        read(book(game=CELLS))


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text('",;:/.\n 0a%-', max_size=3)), min_size=1, max_size=3))
def test_any_slip_gives_a_game_or_a_message_about_the_table(tmp_path_factory, slips):
    text, path = CLEAN, tmp_path_factory.getbasetemp() / "slip.csv"
    for at, typed in slips:
        text = text[:at] + typed + text[at + 1 :]
    path.write_text(text)
    try:
        outcome = read_table(path).name
    except (ValueError, UserWarning) as error:
        outcome = str(error)
    assert "slip" in outcome


def book(**sheets):
    made, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(file)
    return file.getvalue()


def with_cell(value):
    return [*CELLS[:10], ["west", "trawl", "trawl", value, 9.0, "harbour"]]


def test_workbooks(read):
    titled = [["Fishery"], [], *([None, *row] for row in with_cell(9))]
    assert_same_game(read(book(about=[["Read me"]], game=titled)), read(CLEAN))
    two = book(old=with_cell(1.234), new=CELLS)
    with pytest.warns(UserWarning, match="'old', 'new'. The first was read"):
        assert read(two).rewards[2].max(axis=0).tolist() == [1.234, 9]
    assert_same_game(read(two, sheet="new"), read(CLEAN))
    with pytest.raises(ValueError, match="row 11: a_ada holds a spreadsheet error"):
        read(book(game=[*CELLS[:10], ["west", "#N/A", "trawl", 9, 9, "harbour"]]))
    with pytest.raises(ValueError, match="row 11: u_ada holds a date"):
        read(book(game=with_cell(datetime.date(2020, 1, 3))))


def test_a_formula_counts_as_its_stored_value(read):
    fresh, computed = book(game=with_cell("=3*3")), io.BytesIO()
    with pytest.raises(ValueError, match="row 11: u_ada holds a formula that has no stored value"):
        read(fresh)
    with zipfile.ZipFile(io.BytesIO(fresh)) as source, zipfile.ZipFile(computed, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, source.read(name).replace(b"</f><v />", b"</f><v>9</v>").replace(b"<v/>", b"<v>9</v>")
            )
    assert_same_game(read(computed.getvalue()), read(CLEAN))
