"""Results by name, as text, as HTML and as DataFrames."""

import json
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from dbce_envs import MarkovGame
from dbce_solver import AtLeast, AtMost, Safety, certify, frontier, solve
from dbce_solver.runtime.clock import within

ODD = "<b>&\x1b"
GAME = MarkovGame(
    [np.eye(2)] * 2,
    [[[0, 0], [0, 0]], [[0, 1], [0, 1]]],
    (2, 1),
    0,
    0.5,
    agent_names=["state", "other"],
    state_names=["here", ODD],
    action_names=[["back", "on"], ["rest"]],
    labels={"away": [ODD], "cost": [1, 4]},
)
SWAPPING = certify(GAME, [[0, 1], [1, 0]], AtMost("away", 0.25) + AtLeast("away", 0.1))


def words(subject):
    return " ".join(str(subject).split())


def test_play_shares_and_parts_by_name():
    assert SWAPPING.play == {"here": {("on", "rest"): 1}, ODD: {("back", "rest"): 1}}
    assert SWAPPING.label_shares == {"away": pytest.approx((1 / 3, 1 / 2)), "cost": pytest.approx((2, 2.5))}
    over, within_it = SWAPPING.parts
    assert (over.met, over.share, over.missed_by) == (False, pytest.approx(1 / 3), pytest.approx(1 / 12))
    assert (within_it.met, within_it.missed_by) == (True, 0)


def test_the_text_has_the_labels_before_the_states():
    shown = words(SWAPPING)
    assert shown.index("away 33.3% 50% cost mean 2 mean 2.5") < shown.index("here 1.333 50% 100% on rest")
    assert "at most 25% in away 33.3% missed by 8.33% at least 10% in away 33.3% met" in shown
    assert "other 0.666667 (disobeying throughout gains 0)" in shown


@pytest.mark.parametrize(
    "make", [lambda: GAME, lambda: SWAPPING, lambda: solve(GAME), lambda: frontier(GAME, Safety(ODD))]
)
def test_text_and_html_say_the_same_and_keep_names_as_text(make):
    subject = make()
    cells = ElementTree.fromstring(subject._repr_html_().replace("<br>", "<br/>"))
    assert not cells.findall(".//b")
    text = words(subject)
    assert all(" ".join(cell.split()) in text for cell in cells.itertext())
    assert r"<b>&\x1b" in str(subject)
    assert "\x1b" not in str(subject)


def test_the_first_line_says_when_limits_cannot_be_met():
    solution = solve(GAME, AtLeast("away", 0.6))
    assert (solution.status, solution.parts[0].missed_by) == ("optimal", pytest.approx(0.1))
    assert str(solution).splitlines()[0] == "No policy can meet the limits."
    estimated = solve(GAME.replace(visits=np.full((2, 2), 9)), AtLeast("away", 0.6))
    assert str(estimated).startswith("No policy can meet the limits in the estimate")
    assert str(solve(GAME, AtLeast("away", 0.4))).splitlines()[0] == "game: at least 40% in away"


def test_a_huge_reward_that_play_never_meets_rounds_nothing_away():
    game = MarkovGame(np.ones((1, 3, 1)), [[[0.001], [0.002], [-1e12]]], (3,), discount=0.5)
    assert "agent_0 0.002 (disobeying throughout gains 0.002)" in words(certify(game, [[1, 0, 0]]))
    assert "Regret 0.001: in state_0" in words(certify(game, [[1, 0, 0]]))
    assert "Welfare 0.004 Values agent_0 0.004 (disobeying throughout gains 0)" in words(solve(game))


def test_a_figure_that_there_is_no_time_for_is_missing():
    solution = solve(GAME, Safety("away"))
    with within(0):
        shown, data = words(solution), json.loads(json.dumps(solution.to_dict(), allow_nan=False))
    assert "optimal" in shown
    assert "the gain from disobeying throughout is missing" in shown
    assert (data["deviation_gains"], data["error"]) == (None, 0)
    assert solution.to_dict()["deviation_gains"] == [0, 0]


def test_data_frames():
    pytest.importorskip("pandas")
    frame = SWAPPING.to_pandas()
    assert list(frame) == ["state", "density", "discounted_share", "long_run_share", "probability", "state_2", "other"]
    assert frame.iloc[0].tolist() == ["here", pytest.approx(4 / 3), pytest.approx(2 / 3), 0.5, 1, "on", "rest"]
    table = frontier(GAME, Safety("away"), points=3).to_pandas()
    assert table["welfare"].tolist() == pytest.approx([0, 0.5, 1], abs=1e-5)
    assert table["away"].tolist() == pytest.approx([0, 0.25, 0.5], abs=1e-5)


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        SWAPPING.to_pandas()
