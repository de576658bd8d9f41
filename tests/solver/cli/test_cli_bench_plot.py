"""`dbce bench` and `dbce plot`."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dbce_envs import make_game
from dbce_solver import Safety, bench, solve
from dbce_solver.cli import app
from dbce_solver.saving import storage

SWEEP = "bench fair_gamble --task safety --method exact --method cm-0.05@exact --no-refine --seeds 2 --jobs 1"


def dbce(words):
    return CliRunner().invoke(app, words.split())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A folder with what the sweep leaves behind."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("sweep"))
        assert dbce(SWEEP).exit_code == 0
        return Path.cwd()


def test_bench_prints_a_table_and_shows_its_file_again():
    result = dbce(SWEEP)
    assert result.exit_code == 0
    assert "2 infeasible" in result.stdout
    assert dbce("bench results.jsonl").stdout == result.stdout
    summary = json.loads(dbce("bench results.jsonl --json --csv runs.csv").stdout)["summary"]
    assert [entry["mean"]["error"] for entry in summary] == pytest.approx([0.25, 0.25], abs=1e-5)
    assert len(Path("runs.csv").read_text().splitlines()) == 5


def test_bench_takes_a_saved_game_and_a_method_from_a_file_and_reports_failures():
    storage.save(make_game("nosde"), "mine.dbce")
    Path("mine.py").write_text("def send(game, requirement, seed): return [[0, 0, 0, 1 / (1 - seed)]] * 2")
    result = dbce("bench mine.dbce --avoid turn_0 --method mine.py:send --seeds 2 --jobs 1")
    assert result.exit_code == 1
    assert "seed 1: ZeroDivisionError" in result.stderr
    assert [run.error for run in bench.read("results.jsonl")] == [pytest.approx(2), None]


@pytest.mark.parametrize(
    ("words", "start"),
    [
        ("tradeoff results.jsonl --method exact --out f.png", b"\x89PNG"),
        ("convergence results.jsonl --task fair_gamble/safety --out f.svg", b"<?xml"),
        ("tradeoff results.jsonl --task safety --out f.png", b"\x89PNG"),
        ("policy chicken --method exact --out f.pdf", b"%PDF"),
        ("trajectories saved.dbce --steps 50 --out f.png", b"\x89PNG"),
    ],
)
def test_plot_writes_each_figure(words, start, swept):
    shutil.copytree(swept, ".", dirs_exist_ok=True)
    storage.save(solve(make_game("fair_gamble"), Safety("game_3")), "saved.dbce")
    assert dbce(f"plot {words}").exit_code == 0
    assert Path(words.split()[-1]).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{SWEEP} --discount 0.9", "discount was 0.99 and is now 0.9"),
        (f"{SWEEP} --csv results.jsonl", "would overwrite"),
        ("bench results.jsonl --seeds 3", "--seeds cannot be used"),
        (f"{SWEEP} --out res.csv", "Name it res.jsonl"),
        (f"{SWEEP} --csv res.xlsx", "Name it res.csv"),
        ("solve chicken --out plan.json", "Name it plan.dbce"),
        ("solve chicken --out plan.PNG", "Name it plan.dbce"),
        ("solve results.jsonl", "holds results, not a game"),
        ("bench chicken", "no tasks of its own"),
        ("bench hunters --method nowhere.py:f", "no file nowhere.py"),
        ("plot policy results.jsonl", "needs a game or a saved solution"),
        ("plot tradeoff results.jsonl --task safty", "Unknown task"),
        ("plot tradeoff results.jsonl --out results.jsonl", "must end in"),
        ("plot policy chicken --steps 5", "--steps cannot be used"),
        ("plot trajectories chicken", "need a requirement"),
    ],
)
def test_bad_input_is_named_and_changes_no_file(words, message, swept):
    shutil.copytree(swept, ".", dirs_exist_ok=True)
    before = {file: file.read_bytes() for file in Path().iterdir()}
    result = dbce(words)
    assert result.exit_code == 2
    assert message in result.stderr
    assert {file: file.read_bytes() for file in Path().iterdir()} == before
