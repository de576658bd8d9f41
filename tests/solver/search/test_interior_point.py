"""Newton steps on the true problem."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searching import distance, model_of, seeds

from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import Clock
from dbce_solver.search.numerics import assembly
from dbce_solver.search.numerics.barrier import Descent
from dbce_solver.search.numerics.newton import Neighbourhoods, Newton


@given(oracle.games(discounts=(0.5, 0.9)), seeds, st.booleans())
def test_the_newton_step_is_that_of_the_dense_problem(game, seed, wide):
    model, policy, rng = model_of(game), oracle.random_policy(game, seed), np.random.default_rng(seed)
    estimate = Estimate.of(model, policy)
    curvature, g = rng.uniform(0.5, 2, (2, *policy.shape))
    weights, y = rng.uniform(0.5, 2, (2, *estimate.row_regrets.shape))
    fixed = np.where(game.allowed, curvature, np.inf)
    dx, dr = Newton(Neighbourhoods(model, wide), estimate, fixed, weights).solve(g[..., None], y[..., None])

    # Moves from the policy towards each joint action span the steps, and differences give the regrets' slopes.
    moves = np.zeros((game.allowed.sum(), *policy.shape))
    for move, (s, a) in zip(moves, np.argwhere(game.allowed), strict=True):
        move[s] = np.eye(game.n_joint_actions)[a] - policy[s]
    ends = [[Estimate.of(model, policy + h * move).row_regrets.ravel() for h in (1e-6, -1e-6)] for move in moves]
    slopes, basis = np.array([(up - down) / 2e-6 for up, down in ends]), moves.reshape(len(moves), -1)
    hessian = basis * curvature.ravel() @ basis.T + slopes * weights.ravel() @ slopes.T
    amounts = -np.linalg.pinv(hessian, 1e-10) @ (basis @ g.ravel() + slopes @ y.ravel()) * (np.abs(basis).max() > 0)
    assert dx.ravel() == pytest.approx(amounts @ basis, abs=1e-5)
    assert dr.ravel() == pytest.approx(amounts @ slopes, abs=1e-5)


@pytest.mark.parametrize(("prefer", "cap", "values"), [("welfare", np.inf, [9, 1]), ("egalitarian", 1.0, [25 / 9] * 2)])
def test_the_descent_serves_a_preference(prefer, cap, values):
    game = oracle.one_shot(np.diag([9.0, 2]), np.diag([1.0, 3]))
    model = model_of(game)
    start = Candidate.of(
        Problem(model, model.dynamics, distance(model, np.ones(1), 0.5), cap, prefer, 1e-7), np.full((1, 4), 0.25)
    )
    descent = Descent(start, Neighbourhoods(model), Clock(), 3, 1e-2)
    descent.run(rival=start)
    assert descent.policy[0] @ game.rewards[0] == pytest.approx(values, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_sparse_factors_give_the_solution_and_the_sign(seed):
    rng, size = np.random.default_rng(seed), 700
    rows = np.arange(size).repeat(3)
    columns, entries = (rows + np.tile([-1, 0, 1], size)) % size, rng.normal(size=3 * size) + np.tile([0, 2, 0], size)
    factors, matrix = assembly.Assembly(rows, columns, size).factor(entries), np.zeros((size, size))
    matrix[rows, columns] = entries
    assert matrix @ factors.solve(np.ones(size)) == pytest.approx(np.ones(size))
    assert factors.sign() == np.linalg.slogdet(matrix)[0]


def test_repeated_entries_add_up_in_a_system_too_large_to_count():
    rng, size = np.random.default_rng(0), 5000
    rows = np.arange(size).repeat(3)
    columns, entries = np.minimum(rows + np.tile([0, 0, 1], size), size - 1), rng.uniform(1, 2, 3 * size)
    solved = assembly.Assembly(rows, columns, size).factor(entries).solve(np.ones(size))
    assert np.bincount(rows, entries * solved[columns]) == pytest.approx(np.ones(size))
