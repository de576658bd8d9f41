"""`progress=True` in a terminal, in a notebook and in a log."""

import pytest
import rich.console

from dbce_envs import make_game
from dbce_solver import baselines, frontier, solve, task
from dbce_solver.solving import progress

GAME = make_game("hunters", n_agents=2)
SAFETY = task(GAME, "safety")

CALLS = {
    "DBCPI": lambda shown: solve(GAME, SAFETY, progress=shown),
    "Sampling": lambda shown: baselines.utilitarian(GAME, method="sampled", refine=False, progress=shown),
    "Q-learning": lambda shown: baselines.q_learners(GAME, SAFETY, max_steps=500, tolerance=1e3, progress=shown),
}


@pytest.fixture(autouse=True)
def plain_surroundings(monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("activity", CALLS)
def test_a_log_gets_one_line_for_each_activity(activity, capsys):
    CALLS[activity](True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.splitlines().count(f"{activity}...") == 1


@pytest.mark.parametrize("shown", [None, False])
def test_by_default_nothing_is_shown(shown, capsys):
    solve(GAME, SAFETY, progress=shown)
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_one_bar_for_a_whole_frontier_and_its_cursor_back(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    frontier(make_game("chicken"), lambda density: 0.0, refine=False, progress=True)
    drawn = capsys.readouterr().err
    assert "━" in drawn
    assert drawn.count("\x1b[?25l") == drawn.count("\x1b[?25h") == 1  # these hide and show the cursor


def test_what_is_printed_meanwhile_still_goes_to_a_file(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    with progress.reporter(True):
        print("from the env")
    assert capsys.readouterr().out == "from the env\n"


def test_a_notebook_gets_one_output_that_is_updated_and_then_emptied(monkeypatch):
    display = pytest.importorskip("IPython.display")  # the floors leave it out
    pictures = []

    class Output:
        def __init__(self, first, display_id):
            pictures.append("opened")

        def update(self, picture, raw=False):
            pictures.append(picture if raw else picture._repr_mimebundle_((), ())["text/html"])

    monkeypatch.setattr(display, "display", Output)
    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setattr(rich, "_console", None)
    monkeypatch.setattr(progress, "REDRAW", 0.0)
    solve(GAME, SAFETY, progress=True)
    assert pictures.count("opened") == 1
    assert "DBCPI" in pictures[1]
    assert pictures[-1] == {"text/plain": ""}


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="progress must be True, False or a function"):
        solve(GAME, SAFETY, progress="bar")
