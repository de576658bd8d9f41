import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from same_game import assert_same_game
from typer.testing import CliRunner

from dbce_envs import make_game, read_table
from dbce_solver import certify
from dbce_solver.cli import app
from dbce_solver.saving.storage import load, save

ROOT = Path(__file__).parents[3]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "fishery.csv", tmp_path)
    shutil.copy(ROOT / "tests" / "data" / "format_1_solution.dbce", tmp_path / "pond.dbce")
    monkeypatch.chdir(tmp_path)


def dbce(line, status=0):
    result = CliRunner().invoke(app, line.split(), env={"COLUMNS": "200"}, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_a_table_is_solved_saved_and_checked():
    solved = json.loads(dbce("solve fishery.csv --avoid west --out plan.dbce --json"))
    assert (solved["status"], solved["settings"]["method"], solved["estimate"]) == ("optimal", "exact", None)
    assert solved["error"] == pytest.approx(1 / 3)  # the start's own share
    assert solved["play"]["west"] == [{"actions": ["trawl", "trawl"], "probability": 1}]
    Path("fishery.csv").unlink()
    checked = json.loads(dbce("check plan.dbce --json"))
    assert checked == solved | {"stored_status": "optimal", "stored_status_is_true": True}
    again = json.loads(dbce("solve plan.dbce --start harbour --json"))
    assert (again["requirement"], again["error"]) == ("avoid west", pytest.approx(0))


def test_built_in_games_are_sampled():
    assert json.loads(dbce("solve chicken --max-steps 500 --json"))["settings"]["method"] == "sampled"


def test_check_exposes_a_false_status():
    solution = load("pond.dbce")
    policy = np.eye(4)[[1, 0, 0]]
    save(replace(solution, certificate=certify(solution.game, policy, solution.requirement)), "false.dbce")
    assert "The stored status, 'optimal', is not true" in dbce("check false.dbce", 1)
    assert json.loads(dbce("check false.dbce --json", 1))["status"] == "unconverged"
    assert "NOT true at a tolerance of 1e-09" in dbce("check false.dbce --tolerance 1e-9", 1)


def test_check_describes_a_table():
    assert "3: harbour, east, west" in dbce("check fishery.csv")
    assert json.loads(dbce("check fishery.csv --json"))["actions"]["ada"] == ["east", "west", "trawl", "line"]


def test_an_estimate_says_so_everywhere():
    dbce("export pond.dbce --out pond.csv")
    for line in ("check pond.dbce", "check pond.csv", "solve pond.csv", "solve pond.dbce --json"):
        assert "the certificate holds for the estimate" in dbce(line)
    assert "66 steps tried all 5 state-action pairs" in dbce("check pond.dbce")


def test_export_takes_the_games_options():
    expected = make_game("hunters", n_agents=2).replace(discount=0.5, initial="out_1")
    for out, read in (("h.xlsx", read_table), ("h.dbce", load)):
        dbce(f"export hunters --n-agents 2 --discount 0.5 --start out_1 --out {out}")
        assert_same_game(read(out), expected)


def test_names_stay_text_in_the_terminal():
    Path("odd.csv").write_text(Path("fishery.csv").read_text().replace("ada", "[b]x").replace("west", "\x1b[2J[/i]"))
    for line in ("solve odd.csv", "check odd.csv"):
        output = dbce(line)
        assert "[b]x" in output
        assert r"\x1b[2J[/i]" in output


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve fishery.csv --out nowhere/plan.dbce", "nowhere does not exist"),
        ("solve fishery.csv --out .", "names a folder"),
        ("solve fishery.csv --out fishery.csv", "a table's name"),
        ("solve pond.dbce --out pond.dbce", "would overwrite"),
        ("solve fishery.csv --size 4", "Only built-in games take --size"),
        ("solve hunters --encoding cp1252", "is for tables"),
        ("solve lost.csv", "no file lost.csv"),
        ("solve hunter", "Did you mean 'hunters'"),
        ("export hunters --out h.pdf", "must end in"),
        ("export fishery.csv --out fishery.csv", "would overwrite"),
    ],
)
def test_bad_input_is_refused_before_solving(monkeypatch, line, words):
    monkeypatch.setattr("dbce_solver.cli.arguments.solve", None)
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert words in dbce(line, 2)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before
