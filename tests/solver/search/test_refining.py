import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs import MarkovGame
from dbce_solver import Safety, solve
from dbce_solver.core.clock import Clock
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.model import Model
from dbce_solver.core.terms import Distance, Error
from dbce_solver.search import assembly
from dbce_solver.search.descent import Descent
from dbce_solver.search.homotopy import Homotopy
from dbce_solver.search.newton import Neighbourhoods, Newton

seeds = st.integers(0, 10**6)


def model_of(game):
    return Model.of(game).rescaled(outliers=True)


@given(oracle.games(discounts=(0.9, 0, 0.99, 0.9999)), seeds)
def test_the_homotopy_ends_in_an_equilibrium(game, seed):
    homotopy, rng = Homotopy(model_of(game), Clock()), np.random.default_rng(seed)
    ends = ([*homotopy.follow(1e-7, rng)][-1] for _ in range(5))  # a path is lost once in some hundreds
    assert any(oracle.relative_regret(game, policy) < 2e-7 for policy in ends)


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
    goal = Goal(model.dynamics, Error.of([Distance(np.ones(1), 0.5)], 1, 1.0), cap, prefer, 1e-7)
    start = Candidate(goal, Estimate.of(model, np.full((1, 4), 0.25)))
    *_, end = Descent(start, model, Neighbourhoods(model), Clock(), 3, 1e-2, cap).run(rival=start)
    assert end.policy[0] @ game.rewards[0] == pytest.approx(values, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_sparse_factors_give_the_solution_and_the_sign(seed):
    rng, size = np.random.default_rng(seed), 700
    rows = np.arange(size).repeat(3)
    columns, entries = (rows + np.tile([-1, 0, 1], size)) % size, rng.normal(size=3 * size) + np.tile([0, 2, 0], size)
    factors, matrix = assembly.Assembly(rows, columns, size).factor(entries), np.zeros((size, size))
    matrix[rows, columns] = entries
    assert matrix @ factors.solve(np.ones(size)) == pytest.approx(np.ones(size))
    assert factors.sign() == np.linalg.slogdet(matrix)[0]


def deterrence():
    """An intruder enters for 1 unless the guard, who does not care, then punishes at least 5 times in 8."""
    rewards = [[(0, 0), (0, 0), (1, 0), (1, 0)], [(0, 0), (-4, 0)] * 2, [(0, 0)] * 4]
    return MarkovGame(np.eye(3)[[[2, 2, 1, 1], [2] * 4, [2] * 4]], rewards, (2, 2), initial=0, discount=0.4)


def test_the_later_stages_see_that_play_in_one_state_changes_incentives_in_another():
    plain, refined = (solve(deterrence(), Safety(1), refine=refine) for refine in (False, True))
    assert (plain.status, plain.error) == ("equilibrium", pytest.approx(0.4))
    assert (refined.status, refined.error) == ("optimal", pytest.approx(0, abs=1e-6))
    assert refined.policy[1, 1::2].sum() >= 0.625 - 1e-5


def test_a_game_too_large_for_newton_steps_is_left_to_the_other_stages(monkeypatch):
    monkeypatch.setattr(assembly, "MOST_ENTRIES", 0)
    solution = solve(deterrence(), Safety(1))
    assert (solution.status, solution.stage) == ("optimal", "restart")
