"""`--at-most`, `--at-least` and `dbce frontier`."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dbce_envs import MarkovGame
from dbce_solver import load, save
from dbce_solver.certificate import Certificate
from dbce_solver.cli import app
from dbce_solver.runtime.clock import time_left


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rewards = [[[0, 0]] * 2, [[0, 1]] * 2]
    save(MarkovGame([[[1, 0], [0, 1]]] * 2, rewards, (2, 1), 0, 0.5, state_names=["safe", "rich"]), "g.dbce")


def dbce(line, status=0):
    result = CliRunner().invoke(app, line.split(), env={"COLUMNS": "200"}, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_limits_repeat_and_add():
    limits = "--at-least game_1 30% --at-most=game_3 0.05 --at-least 2,game_3 10%"
    parts = json.loads(dbce(f"solve fair_gamble {limits} --method exact --json"))["parts"]
    assert {part["requirement"]: part["met"] for part in parts} == {
        "at most 5% in game_3": True,
        "at least 30% in game_1": True,
        "at least 10% in game_2, game_3": True,
    }


def test_an_impossible_limit_comes_first_wherever_it_is_shown():
    for line in ("solve g.dbce --at-least rich 60% --out p.dbce", "check p.dbce", "frontier p.dbce", "rollout p.dbce"):
        assert dbce(line).startswith("No policy can meet the limits")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve g.dbce --at-most rich", "--at-most takes two values: STATES SHARE"),
        ("solve g.dbce --at-most rich --json", "--at-most takes two values"),
        ("solve g.dbce --at-most rich 5", "Did you mean 5%?"),
        ("solve g.dbce --at-least rich -5%", "--at-least rich must be from 0% to 100%"),
        ("solve g.dbce --at-most 5% rich", "written like 10%"),
        ("solve g.dbce --at-most ritch 5%", "Did you mean 'rich'"),
        ("solve g.dbce --jobs 0", "--jobs must be"),
        ("frontier g.dbce", "needs a requirement"),
        ("frontier g.dbce --avoid rich --points 1", "--points must be"),
        ("frontier g.dbce --avoid rich --out f.png", "give --plot f.png"),
        ("frontier g.dbce --avoid rich --plot f.csv", "must end in"),
    ],
)
def test_mistakes_are_named(line, words):
    assert words in dbce(line, 2)


def test_a_horizon_with_no_discount_counts_the_steps_played():
    found = json.loads(dbce("solve g.dbce --horizon 4 --discount 1 --at-most rich 50% --prefer welfare --json"))
    assert found["welfare"] == pytest.approx(2, abs=1e-5)  # each step in `rich` pays 1
    assert found["parts"][0]["share"] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize(("of", "shares"), [("episodes", [1, 1]), ("steps", [0.75, 0.25]), ("rich=episodes", [1, 0.5])])
def test_of_holds_for_all_parts_or_for_the_one_that_it_names(of, shares):
    """Every limit is slack, so play goes to `rich` at once and stays."""
    asked = f"--at-least rich 10% --at-least safe 10% --of {of}"
    found = json.loads(dbce(f"solve g.dbce --horizon 4 {asked} --prefer welfare --json"))
    assert [part["share"] for part in found["parts"]] == pytest.approx(shares, abs=1e-5)


def test_a_table_with_no_discount_and_no_end_is_read_once_it_has_a_horizon():
    Path("t.csv").write_text("state,a_ada,u_ada,to_state\ndelta,,1,\nhome,work,2,home\nhome,rest,1,home\n")
    assert "--horizon" in dbce("solve t.csv", status=2)
    assert "--horizon" in dbce("solve t.csv --discount 1", status=2)
    for flags, welfare in {"--horizon 3": 6, "--horizon 3 --discount 0.5": 3.5, "--discount 0.9": 20}.items():
        assert json.loads(dbce(f"solve t.csv {flags} --json"))["welfare"] == pytest.approx(welfare)


def test_a_saved_solution_keeps_its_measure_and_is_played_in_it():
    dbce("solve g.dbce --horizon 4 --visit rich --share 90% --of steps --out plan.dbce")
    (run,) = json.loads(dbce("rollout plan.dbce --json"))["policies"].values()
    assert list(run["shares"].values()) == [0.75]
    assert run["distance"]["mean"] == pytest.approx(-0.15)
    assert "for its own game" in dbce("rollout plan.dbce --horizon 2", status=2)


def test_the_frontier_as_a_table_a_figure_json_and_files():
    shown = dbce("frontier g.dbce --avoid rich --points 3 --plot f.png --out plan.dbce")
    assert "0 0 0 1 0% 1 0.5 0.5 0.5 25% 2 1 1 0 50%" in " ".join(shown.split())
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert load("plan-1.dbce").welfare == pytest.approx(0.5)
    points = json.loads(dbce("frontier g.dbce --at-most rich 25% --points 2 --json"))["points"]
    assert [(point["error"], point["welfare"]) for point in points] == [pytest.approx(x) for x in [(0, 0.5), (0.5, 1)]]


def test_ctrl_c_during_the_report_leaves_the_slow_figure_missing(monkeypatch):
    def slow(proof):
        time_left()
        raise KeyboardInterrupt

    monkeypatch.setattr(Certificate, "deviation_gains", property(slow))
    assert "disobeying throughout is missing" in dbce("solve g.dbce")
    assert json.loads(dbce("solve g.dbce --json"))["deviation_gains"] is None


def test_budgets_and_returns_have_flags():
    limits = "--budget hunts 0.5 --budget others_out 90 --per hunts=step --guarantee hunter_0 -2 --equal-returns 0,1"
    found = json.loads(dbce(f"solve hunters --n-agents 2 {limits} --within 0.5 --method exact --json"))
    assert {part["requirement"]: part["met"] for part in found["parts"]} == {
        "a budget of 0.5 for hunts per step": True,
        "a budget of 90 for others_out": True,
        "a return of at least -2 for hunter_0": True,
        "equal returns for agent 0, agent 1, within 0.5": True,
    }
    assert found["parts"][0]["value"] == pytest.approx(found["cost_totals"]["hunts"]["per_step"])


def test_a_rollout_shows_a_budget_in_its_own_units():
    line = "rollout hunters --random --budget hunts 1 --per step --steps 20"
    summary = json.loads(dbce(f"{line} --json"))["policies"]["random"]
    assert (summary["costs"]["hunts"]["mean"], summary["distance"]["mean"]) == pytest.approx((30, 0.5), rel=0.05)
    assert f"Distance mean {summary['distance']['mean']:.4g} " in " ".join(dbce(line).split())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--at-most hunts 1.5", "use --budget"),
        ("--budget hunts 5%", "must be a number in the game's own units"),
        ("--budget hunts", "takes two values"),
        ("--avoid hunts --per step", "it needs --budget"),
        ("--budget hunts 1 --of steps", "--of says what shares are of"),
        ("--budget hunts 1 --per day", "per must be 'step' or 'episode'"),
        ("--budget hunts 1 --per episode", "play can go on for ever"),
        ("--guarantee hunter 1", "Unknown agent 'hunter'"),
        ("--within 1", "--within goes with --equal-returns"),
    ],
)
def test_a_bad_budget_or_return_is_refused(flags, words):
    assert words in " ".join(dbce(f"solve hunters {flags}", 2).split())
