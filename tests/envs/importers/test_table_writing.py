import csv
import unicodedata
import warnings

import gymnasium
import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from marks import slow_after
from same_game import assert_same_game, rows_by_name

from dbce_envs import GAMES, MarkovGame, from_gymnasium, from_payoffs, make_game, read_table, write_table
from dbce_envs.importers.tables import writer


def round_trip(game, path):
    write_table(game, path)
    return read_table(path)


@pytest.mark.parametrize("suffix", slow_after(1, [".csv", ".tsv", ".xlsx"]))
@pytest.mark.parametrize("name", GAMES)
def test_every_built_in_game_comes_back_bit_for_bit(tmp_path, name, suffix):
    small = {"warehouse": {"size": 3}, "soccer": {"rows": 2, "columns": 4}}
    game = make_game(name, **(small.get(name, {}) if suffix != ".csv" else {}))
    assert_same_game(round_trip(game, tmp_path / f"game{suffix}"), game)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_start_terminal_states_and_visits_come_back(tmp_path, suffix):
    game = from_gymnasium(gymnasium.make("FrozenLake-v1"), labels={"far": lambda state: state / 7})
    game = game.replace(visits=np.arange(64).reshape(16, 4), outcomes=None)
    assert_same_game(round_trip(game, tmp_path / f"lake{suffix}"), game)


def is_tidy(name):
    return name == unicodedata.normalize("NFC", " ".join(name.split()))


TRICKY = "#N/A #REF! #DATE! #FORMULA! end none state a_x u_x ,u_x, -1 1.0 0.5 NA TRUE _x005F_ _x000D_ ``` sep="
pieces = st.sampled_from([*TRICKY.split(), *"aB1 ,;:'\"=-+@#é.|{}\\"]) | st.characters(categories=["L", "N", "P", "S"])
names = st.lists(pieces, min_size=1, max_size=3).map("".join).filter(is_tidy)


@pytest.mark.filterwarnings("ignore:.*differ only in case")
@pytest.mark.parametrize("form", [".csv", ".tsv", ".xlsx", "large.csv"])
@settings(max_examples=40)
@given(st.lists(names, min_size=7, max_size=7, unique=True), st.integers(0, 1000))
def test_any_names_and_numbers_come_back(tmp_path_factory, form, words, seed):
    rng = np.random.default_rng(seed)
    game = MarkovGame(
        rng.dirichlet([0.3] * 3, (3, 4)),
        rng.normal(size=(3, 4, 2)) * 10.0 ** rng.integers(-20, 20),
        (2, 2),
        rng.dirichlet([1] * 3),
        rng.random(),
        state_names=words[:3],
        agent_names=words[3:5],
        action_names=[words[5:]] * 2,
        state_actions={1: [[words[0]], words[1:3]]},
        labels={words[6]: [1, 0, 0.5]},
        tasks={words[5]: {"avoid": words[6]}},
    )
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        if form == "large.csv":
            patch.setattr(writer, "MOST_PHI_CELLS", 0)
            warnings.filterwarnings("ignore", "sGameSolver will not read")
        found = round_trip(game, tmp_path_factory.getbasetemp() / f"any{form}")
    assert (list(found.labels), found.tasks) == (list(game.labels), game.tasks)
    assert rows_by_name(found) == rows_by_name(game)
    assert (found.agent_names, found.discount) == (game.agent_names, game.discount)
    assert found.initial.tolist() == game.initial.tolist()


@pytest.mark.parametrize("suffix", writer.SUFFIXES)
def test_spreadsheet_errors_as_names_and_points_before_three_digits(tmp_path, suffix):
    game = from_payoffs([1.131, 2], action_names=[["#N/A", "'#N/A"]]).replace(state_names=["#REF!"])
    assert_same_game(round_trip(game, tmp_path / f"game{suffix}"), game)


def plainly_read(row):
    """A row's next states by sGameSolver's rules: no escapes, and a lottery cut at every comma and colon."""
    if "to_state" not in row:
        return {title[4:]: float(cell) for title, cell in row.items() if title.startswith("phi_")}
    cell = row["to_state"][1:-1] if row["to_state"][0] + row["to_state"][-1] == "{}" else row["to_state"]
    if ":" not in cell and "," not in cell:
        return {cell: 1.0}
    return {name.strip().strip('"'): float(p) for name, p in (part.split(":") for part in cell.split(","))}


@given(st.lists(names, min_size=2, max_size=2, unique=True))
@example(["(0, 1)", "b"])
@example(["-1", "0"])
@example(["a", "=b"])
@example(["{a}", '"b"'])
def test_an_export_keeps_to_the_rules_of_sgamesolver(tmp_path_factory, states):
    moves = [[0.25, 0.75], [1, 0], [0, 1], [0.5, 0.5]]
    path = tmp_path_factory.getbasetemp() / "plain.csv"
    write_table(MarkovGame(moves, np.zeros((2, 2, 1)), [2], state_names=states), path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))[1:]
    written = [rows[0]["state"], rows[2]["state"]]
    assert [[plainly_read(row).get(state, 0) for state in written] for row in rows] == moves


def test_a_game_too_large_for_phi_columns_says_that_sgamesolver_cannot_read_it(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MOST_PHI_CELLS", 0)
    game = make_game("nosde").replace(state_names=["(0, 1)", "b"])
    with pytest.warns(UserWarning, match="sGameSolver will not read"):
        assert_same_game(round_trip(game, tmp_path / "game.csv"), game)


def test_names_never_become_formulas(tmp_path):
    game = make_game("nosde").replace(state_names=["=1+1", "@sum"], action_names=[["+a", "-b"], ["'=c", "-1"]])
    for suffix in (".csv", ".xlsx"):
        assert_same_game(round_trip(game, tmp_path / f"game{suffix}"), game)
    with (tmp_path / "game.csv").open() as file:
        assert list(csv.reader(file))[2] == ["'=1+1", "'+a", "''=c", "1", "0", "1", "0"]
    assert {cell.data_type for row in openpyxl.load_workbook(tmp_path / "game.xlsx").active for cell in row} == {
        "s",
        "n",
    }


def test_a_long_lottery_goes_into_phi_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "LONGEST_CELL", 20)
    game = make_game("collect_explore")
    assert_same_game(round_trip(game, tmp_path / "game.csv"), game)
    assert "phi_all_home" in (tmp_path / "game.csv").read_text()
    with pytest.warns(UserWarning, match="expected rewards only"):
        assert round_trip(make_game("fair_gamble"), tmp_path / "game.csv").outcomes is None


def test_an_edited_reward_cannot_hide_behind_old_outcomes(tmp_path):
    write_table(make_game("fair_gamble"), path := tmp_path / "game.csv")
    path.write_text(path.read_text().replace("game_3,pick_2,pick_2,0", "game_3,pick_2,pick_2,5"))
    with pytest.raises(ValueError, match="row 38: outcomes do not average"):
        read_table(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [("delta", "called 'delta'"), (" a", "stray"), ("a\x1b", "control"), ("\ud800", "control"), ("#DATE! ", "stray")],
)
def test_names_that_would_not_come_back_are_refused(tmp_path, name, words):
    with pytest.raises(ValueError, match=words):
        write_table(make_game("chicken").replace(state_names=[name]), tmp_path / "game.csv")
    assert not list(tmp_path.iterdir())
