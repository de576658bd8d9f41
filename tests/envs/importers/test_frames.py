import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from same_game import assert_same_game, rows_by_name

from dbce_envs import make_game, read_table, write_table

FISHERY = Path(__file__).parents[3] / "examples" / "fishery.csv"
FORMS = {
    "as read": lambda frame: frame,
    "blanks as text": lambda frame: frame.astype(object).fillna(""),
    "nullable": lambda frame: frame.convert_dtypes(),
    "float32": lambda frame: frame.astype({"u_ada": "float32", "u_ben": "float32"}),
    "categories": lambda frame: frame.astype({"state": "category", "a_ada": "category"}),
    "indexed": lambda frame: frame.set_index(["state", "a_ada"]),
    "joined": lambda frame: pd.concat([frame[:3], frame[3:].reset_index(drop=True)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_is_the_game_of_its_file(form):
    frame = FORMS[form](pd.read_csv(FISHERY))
    before = frame.copy()
    assert_same_game(read_table(frame), read_table(FISHERY))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("name", ["fair_gamble", "hunters"])
def test_an_export_comes_back_through_pandas(tmp_path, name):
    write_table(game := make_game(name), path := tmp_path / "game.csv")
    assert_same_game(read_table(pd.read_csv(path)), game, 1e-15)


def test_numbers_as_names_and_dicts_as_lotteries():
    rows = [["delta", None, 0.5, None], [0, 1, 1.234, {0: np.float64(0.25), "a:b, c": 0.75}], ["a:b, c", 2, 0, 0.0]]
    game = read_table(pd.DataFrame(rows, columns=["state", "a_me", "u_me", "to_state"]))
    assert rows_by_name(game) == {("0", "1"): ([1.234], {"0": 0.25, "a:b, c": 0.75}), ("a:b, c", "2"): ([0], {"0": 1})}


@pytest.mark.parametrize("name", ["fair_gamble", "hunters"])
def test_cells_may_hold_what_their_json_says(tmp_path, name):
    write_table(game := make_game(name), path := tmp_path / "game.csv")
    frame = pd.read_csv(path)
    for title in frame.filter(regex="^task_|^outcomes$"):
        frame[title] = frame[title].map(json.loads, na_action="ignore")
    assert_same_game(read_table(frame), game, 1e-15)


def coin_frame(state, to_state, outcomes, task):
    rows = [
        ["delta", None, 0.5, None, None, task],
        [7, "toss", 1, to_state, outcomes, None],
        [state, "rest", 0, 7, None, None],
    ]
    return pd.DataFrame(rows, columns=["state", "a_me", "u_me", "to_state", "Outcomes", "TASK_MINE"])


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ('the "Ritz"', 'the "Ritz"'),
        ("Ada's \\ inn", "Ada's \\ inn"),
        ("cafe\u0301  \u6771", "caf\xe9 \u6771"),
        ((1, 2), "(1, 2)"),
    ],
)
def test_nested_cells_take_numpy_values_and_any_name(given, name):
    outcomes = ((np.float32(0.1), np.int64(7), np.array([10])), [np.array(0.9), given, (np.float64(0),)])
    task = {"at_most": {given: np.float32(0.3)}, "balance": (np.array(["7"]), {str(given)})}
    game = read_table(coin_frame(given, {7: 0.1, given: 0.9}, outcomes, task))
    assert game.tasks == {"mine": {"at_most": {name: 0.3}, "balance": [["7"], [name]]}}
    assert rows_by_name(game)["7", "toss"] == ([1], {"7": 0.1, name: 0.9})
    assert game.outcomes.rewards[:2].tolist() == [[10], [0]]


@pytest.mark.parametrize("outcomes", [[], [[1, 7]], [1, 7, [1]], {"7": 1}, [[1, 7, [object()]]], 3])
def test_nested_cells_of_the_wrong_form_are_blamed_by_row(outcomes):
    with pytest.raises(ValueError, match=r"row 0: TASK_MINE must be like.*\n  row 1: outcomes must be like"):
        read_table(coin_frame("inn", 7, outcomes, ["avoid", "inn"]))


def test_rows_go_by_their_index():
    frame = pd.read_csv(FISHERY)
    frame.loc[3, "u_ada"], frame.loc[5, "u_ben"] = np.nan, -np.inf
    words = (
        "The DataFrame cannot be read as a game:\n  row 3: u_ada: a number is missing\n  row 5: .*leave out its rows"
    )
    with pytest.raises(ValueError, match=words):
        read_table(frame[::-1])
    with pytest.raises(ValueError, match="game:\n  the header has no column u_ben"):
        read_table(frame.drop(columns="u_ben"))
    with pytest.raises(ValueError, match="no column state"):
        read_table(pd.DataFrame())


def test_what_is_no_table_is_named():
    with pytest.raises(TypeError, match="a path or a pandas DataFrame, not dict"):
        read_table({"state": []})
    with pytest.raises(ValueError, match="for files"):
        read_table(pd.read_csv(FISHERY), sheet="game")
