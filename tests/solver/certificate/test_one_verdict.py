"""A policy gets one verdict, whoever is asked."""

import pickle
from dataclasses import replace

import numpy as np
import oracle
import pytest

from dbce_envs import MarkovGame, parallel_env
from dbce_solver import bench, certify, load, save, solve
from dbce_solver.certificate import Certificate
from dbce_solver.sampling.evidence import Evidence


def test_a_solutions_certificate_judges_at_the_solutions_tolerance(tmp_path):
    solution = solve(parallel_env("nosde"), effort=0.05)
    save(solution, tmp_path / "nosde.dbce")
    for proof in (solution.certificate, load(tmp_path / "nosde.dbce").certificate):
        assert (solution.solved, proof.is_equilibrium(), proof.is_equilibrium(1e-12)) == (True, True, False)
        assert pickle.loads(pickle.dumps(proof)).tolerance == solution.settings.tolerance == 1e-3


def test_a_learned_game_is_no_equilibrium_while_the_steps_leave_a_doubt():
    game, doubt = oracle.one_shot(np.eye(2), np.eye(2)), "There were too few steps."
    proof = Certificate(game, np.eye(4)[[0]], None, evidence=Evidence((0.0, 0.0), doubt=doubt, tolerance=0.02))
    assert (proof.is_equilibrium(), proof.objection(), proof.is_equilibrium(0.02)) == (False, doubt, True)


@pytest.mark.parametrize(("slip", "tolerance", "status"), [(1e-5, 1e-6, "optimal"), (0.1, 0.9, "unconverged")])
def test_a_sweep_judges_a_solution_as_it_does_its_policy(slip, tolerance, status):
    rewards = np.array([[1, 0, 0, 1], [2, 2, 2, 2]])[..., None] * [1, 1]
    game = MarkovGame(np.eye(2)[[[1] * 4, [0] * 4]], rewards, (2, 2), 0, 0.5)
    policy = np.array([[1 - slip, slip, 0, 0], [0, 0, 0, 1]])
    solution = solve(game, tolerance=tolerance)
    own = "optimal" if certify(game, policy).is_equilibrium(tolerance) else "unconverged"
    solution = replace(solution, certificate=Certificate(game, policy, None, tolerance=tolerance), status=own)
    runs = bench.compare(
        {"meet": (game, None)}, {"solution": lambda *_: solution, "array": lambda *_: policy}, 1, jobs=1
    )
    assert own != status
    assert [run.status for run in runs] == [status, status]
