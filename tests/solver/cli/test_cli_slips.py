"""Slips at the command line, and awkward terminals, cost neither a result nor a file."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from marks import slow_after
from typer.testing import CliRunner

from dbce_envs import read_table
from dbce_solver import Safety, bench, solve
from dbce_solver.cli import app, arguments
from dbce_solver.saving import archive
from dbce_solver.solving import methods


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parents[3] / "examples/fishery.csv", tmp_path / "f.csv")
    monkeypatch.chdir(tmp_path)


def dbce(line, status=0, columns=200):
    result = CliRunner().invoke(app, line.split(), env={"COLUMNS": str(columns)}, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def in_a_process(line, **env):
    words = [sys.executable, "-c", "from dbce_solver.cli import main; main()", *line.split()]
    return subprocess.run(words, capture_output=True, check=True, env=os.environ | env)


def write(*rows, header="state,a_x,to_state,u_x", delta="0.9"):
    Path("t.csv").write_text("\n".join([header, f"delta,,,{delta}", *rows]), encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "commas"),
    [
        ("solve f.csv --avoid west --avoid=east", True),
        ("bench f.csv --balance west east --balance east harbour", True),
        ("solve hunters --task safety --task fairness", False),
        ("rollout f.csv --seed 1 --seed 2", False),
        ("export f.csv --out a.csv --out b.csv", False),
    ],
)
def test_a_repeated_option_is_refused(line, commas):
    said = dbce(line, 2).stderr
    assert "only once" in said
    assert ("commas" in said) == commas


def test_a_name_that_the_terminal_lacks_is_spelled_out():
    write("東京,l,東京,1")
    assert rb"\u6771\u4eac" in in_a_process("check t.csv", PYTHONIOENCODING="latin-1").stdout


def test_an_index_is_named_and_never_mistaken_for_a_name():
    assert "f: avoid east" in dbce("solve f.csv --avoid 1").stdout
    write("1,l,2,1", "2,l,3,1", "3,l,1,1")
    assert "Unknown" in dbce("solve t.csv --avoid 0", 2).stderr
    assert "Unknown" in dbce("solve t.csv --start 0", 2).stderr
    assert json.loads(dbce("solve t.csv --start 1 --avoid 1 --json").stdout)["error"] == pytest.approx(1 / 0.271)


@pytest.mark.parametrize(("row", "delta", "where"), [("A,l,A,1,5", "0.9", "row 3"), ("A,l,A,1,why", "0,9", "row 2")])
def test_a_decimal_comma_that_spills_into_the_note_is_warned_of(row, delta, where):
    write(row, "B,l,B,1.5,5", header="state,a_x,to_state,u_x,note", delta=delta)
    with pytest.warns(UserWarning, match=f"the note is a number in {where}:"):
        read_table("t.csv")


def test_bench_takes_a_saved_requirement():
    assert "Wrote p.dbce." in dbce("solve f.csv --avoid west --out p.dbce").stdout
    assert "Wrote" not in dbce("solve f.csv --avoid west --out p.dbce --json").output
    dbce("bench p.dbce --method exact --seeds 1 --jobs 1")
    assert [run.task for run in bench.read("results.jsonl")] == [f"f/{Safety('west')}"]


@pytest.mark.parametrize("jobs", slow_after(1, [1, 2]))
def test_a_method_that_prints_leaves_the_json_whole(jobs):
    Path("mine.py").write_text(
        "print('loaded')\ndef f(*_, seed):\n print('called', flush=True)\n return [[1, 0, 0, 0]] * 2"
    )
    done = in_a_process(f"bench nosde --avoid turn_0 --method mine.py:f --seeds 2 --jobs {jobs} --json")
    assert json.loads(done.stdout)["runs"] == done.stderr.count(b"called") == 2


@pytest.mark.parametrize("line", ["rollout f.csv --out x.csv", "plot policy f.csv --out x.png"])
def test_ctrl_c_while_solving_writes_nothing(line, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(methods, "optimise", interrupt)
    assert "Interrupted" in dbce(line, 130).stderr
    assert [file.name for file in Path().iterdir()] == ["f.csv"]


def test_plot_solves_a_file_exactly(monkeypatch):
    asked = []
    monkeypatch.setattr(arguments, "solve", lambda *given, method, **_: asked.append(method) or solve(*given))
    dbce("plot policy f.csv")
    assert asked == ["exact"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve f.csv --avoid west", "harbour trawl Chance"),
        ("rollout f.csv --avoid west --compare --episodes 5", "harbour ada Equilibrium"),
    ],
)
def test_a_narrow_terminal_keeps_names_whole(line, words):
    assert set(words.split()) <= set(dbce(line, columns=40).stdout.split())


def test_export_keeps_an_existing_file_unless_forced():
    before = Path("f.csv").read_bytes()
    assert "--force" in dbce("export chicken --out f.csv", 2).stderr
    assert Path("f.csv").read_bytes() == before
    dbce("export chicken --out f.csv --force")
    assert read_table("f.csv").agent_names[0] == "driver_0"


@pytest.mark.parametrize(("rewards", "shown"), [(("0.1", "0.2", "-0.3"), "0"), (("3e-20", "0", "0"), "1e-19")])
def test_rounding_noise_is_no_value_but_a_small_value_is(rewards, shown):
    write(*(f"{state},l,{state},{reward}" for state, reward in zip("ABC", rewards, strict=True)))
    assert f"Values x {shown} " in " ".join(dbce("solve t.csv").stdout.split())


@pytest.mark.parametrize("file", ["x.npz", "x.csv"])
def test_trajectories_are_not_taken_for_a_game(file):
    dbce(f"rollout f.csv --random --episodes 1 --out {file}")
    assert "holds trajectories, not a game" in dbce(f"check {file}", 2).stderr


@pytest.mark.parametrize("line", ["solve", "rollout --episodes 1", "check", "bench --method exact --seeds 1 --jobs 1"])
def test_a_saved_solution_is_read_once(line, monkeypatch):
    dbce("solve f.csv --avoid west --out p.dbce")
    reads, read = [], archive.read
    monkeypatch.setattr(archive, "read", lambda path: reads.append(path) or read(path))
    dbce(f"{line} p.dbce")
    assert reads == ["p.dbce"]
