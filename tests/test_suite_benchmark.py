"""The parts of benchmarks/suite.py. CI runs the script itself, with --quick."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from dbce_envs import make_game
from dbce_solver import Safety, bench, certify, task


@pytest.fixture
def printed(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("as_printed")


def test_without_incentives_the_stage_problem_reaches_the_lower_bound(printed):
    game = make_game("hunters")
    policy = printed.Stage(game, Safety("unguarded")).policy(np.zeros(game.rewards.shape))
    assert certify(game, policy, Safety("unguarded")).error == pytest.approx(0.5)  # half of the starts


def test_the_stage_problem_obeys_a_dominant_action(printed):
    game = make_game("hunters")
    policy = printed.Stage(game, Safety("unguarded")).policy(np.tile(game.joint_actions, (8, 1, 1)) * 1.0)
    assert policy == pytest.approx(np.eye(8)[[7] * 8])


def test_with_exploration_it_learns_a_short_sighted_equilibrium(printed):
    game = make_game("price_competition", prices=4).replace(discount=0.1)
    policy = printed.as_printed(game, task(game, "no_war"), 0, 10_000, exploration=1)
    assert certify(game, policy).max_regret < 0.1 < certify(game, "random").max_regret


def test_only_an_equilibrium_of_lower_error_beats_ours(printed):
    tables = importlib.import_module("suite_tables")
    tasks = {"chicken": bench.Task(make_game("chicken"), None)}
    one_dares, both_dare = [[0, 1, 0, 0]], [[0, 0, 0, 1]]
    entries = [("DBCE", 0.5, one_dares), ("tied", 0.4999, one_dares), ("lower", 0.4, one_dares), ("no", 0.1, both_dare)]
    runs = [bench.Run("chicken", name, 0, "", "", error=error, policy=policy) for name, error, policy in entries]
    assert [run.method for run in tables.winners(bench.Results(runs), tasks, 1e-6)] == ["lower"]
