"""What a release offered stays: its names, parameters and flags, and the files that it saved.

The files in `data/` were written by the release that introduced their format. Never write them again.
"""

import csv
import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import surface
from same_game import assert_same_game

from dbce_envs import make_game, read_table
from dbce_solver import Safety, bench, certify, load, sample, save_trajectories

DATA = Path(__file__).parent / "data"
CLASSES = {
    "dbce_envs.model": "MarkovGame",
    "dbce_envs.outcomes": "Outcomes",
    "dbce_envs.parallel": "MarkovGameEnv",
    "dbce_envs.gym.single": "AgentEnv JointEnv",
    "dbce_envs.gym.vector": "AgentVectorEnv JointVectorEnv",
    "dbce_solver.certificate": "Certificate",
    "dbce_solver.core.lp": "SolverError",
    "dbce_solver.play.mediator": "Mediator",
    "dbce_solver.play.trajectories": "Trajectories",
    "dbce_solver.requirements": "DensityFunction DensityTarget Fairness Frequency Requirement Safety WeightedSum",
    "dbce_solver.solution": "ConvergenceWarning Solution",
    "dbce_solver.bench.entries": "Task",
    "dbce_solver.bench.results": "Results Summary",
    "dbce_solver.bench.runs": "Run",
}


def test_no_name_parameter_or_flag_is_taken_away():
    now = surface.surface()
    assert surface.pinned().keys() - now.keys() == set()
    assert {name: lost for name, facts in surface.pinned().items() if (lost := facts - now[name])} == {}


def test_a_new_parameter_has_a_default():
    now = surface.surface()
    for name, facts in surface.pinned().items():
        added = {fact[:-1] for fact in now[name] - facts if fact.endswith("=")}
        assert {parameter for parameter in added if f"{parameter}?" not in now[name]} == set(), name


@pytest.mark.parametrize("module", CLASSES)
def test_classes_keep_their_import_paths(module):
    assert all(isinstance(getattr(import_module(module), name), type) for name in CLASSES[module].split())


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_tables_of_version_1_open(suffix):
    assert_same_game(read_table(DATA / f"format_1_table.{suffix}"), load(DATA / "format_1_solution.dbce").game)


def test_results_of_version_1_open_whole(tmp_path):
    path = shutil.copy(DATA / "format_1_results.jsonl", tmp_path)
    lines = [json.loads(line) for line in Path(path).read_text(encoding="utf-8").splitlines()]
    runs = list(bench.read(path))
    assert [run.method for run in runs] == ["exact", "sampled", "rm-1.5@exact"]
    for run, line in zip(runs, lines, strict=True):
        plain = line.keys() - {"format", "version", "history"}
        assert {key: getattr(run, key) for key in plain} == {key: line[key] for key in plain}
        assert len(run.history) == len(line["history"]) > 0
        assert certify(make_game("hunters"), run.policy, Safety("unguarded")).error == pytest.approx(run.error)


def test_a_game_keeps_its_identity_in_results_files():
    stored = next(iter(bench.read(DATA / "format_1_results.jsonl")))
    (fresh,) = bench.compare({stored.task: (make_game("hunters"), Safety("unguarded"))}, ["exact"], 1, jobs=1)
    assert fresh.settings["task"] == stored.settings["task"]


def test_trajectories_keep_the_columns_of_version_1(tmp_path):
    solution = load(DATA / "format_1_solution.dbce")
    for name in ("steps.csv", "steps.npz"):
        save_trajectories(sample(solution.game, solution, episodes=2, steps=3), tmp_path / name, solution.requirement)
    old, new = (path.read_text(encoding="utf-8") for path in (DATA / "format_1_steps.csv", tmp_path / "steps.csv"))
    assert next(csv.reader(new.splitlines())) == next(csv.reader(old.splitlines()))
    with np.load(DATA / "format_1_steps.npz") as old, np.load(tmp_path / "steps.npz") as new:
        assert {key: new[key].shape for key in old} == {key: old[key].shape for key in old}
