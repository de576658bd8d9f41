"""Two agents with opposite interests."""

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from searching import model_of, seeds

from dbce_envs import MarkovGame
from dbce_solver import Safety, solve
from dbce_solver.search.exact.zero_sum import maximiser

shapes = st.sampled_from([(2, 2), (3, 2), (3, 3)])
units = st.tuples(st.sampled_from([1, 1e-4, 7.3, 1e6]), st.sampled_from([0, -3, 100]))


def duel(kind, counts, seed):
    game = oracle.random_game(kind, 3, counts, seed, discount=0.5)
    return game.replace(rewards=game.rewards[:, :, :1] * [1, -1])


def matrix_value(payoffs):
    rows, columns = payoffs.shape
    replies, bounds = np.column_stack([payoffs, -np.ones(rows)]), [(0, 1)] * columns + [(None, None)]
    return linprog(np.eye(columns + 1)[-1], replies, np.zeros(rows), [[1] * columns + [0]], [1], bounds).fun


def distance_from_shapleys(game, values):
    """A bound on it, for the first agent's values. It holds because a step of Shapley's iteration is a contraction."""
    q = game.rewards[:, :, 0] + game.discount * oracle.dense(game) @ values
    stepped = np.array([matrix_value(row.reshape(game.action_counts)) for row in q])
    return np.abs(stepped - values).max() / (1 - game.discount)


@settings(max_examples=12)
@given(st.sampled_from(["general", "ties", "turns"]), shapes, seeds, units, units)
def test_the_values_are_shapleys_in_any_units(kind, counts, seed, first, second):
    game, (scale, shift) = duel(kind, counts, seed), np.transpose([first, second])
    solution = solve(game.replace(rewards=scale * (game.rewards + shift)), Safety(0))
    assert solution.status == "optimal"
    values = solution.values / scale - shift / (1 - game.discount)
    assert distance_from_shapleys(game, values[:, 0]) < 1e-6
    assert distance_from_shapleys(game, -values[:, 1]) < 1e-6


@given(st.sampled_from(["general", "ties", "one_start", "turns"]), shapes, seeds)
def test_the_error_is_the_least_at_the_minimax_q(kind, counts, seed):
    game = duel(kind, counts, seed)
    solution = solve(game, Safety(0))
    q = oracle.evaluate(game, solution.policy)[2]
    assert oracle.is_equilibrium(game, solution.policy)
    assert solution.status == "optimal"
    assert solution.error == pytest.approx(oracle.least_of_largest(game, np.eye(3)[:1], [0], q, 1e-11), abs=1e-5)


def test_a_constant_sum_is_not_zero_sum_if_the_agents_decide_how_long_it_is_paid():
    # Each step shares out 1. Whoever alone ends the game takes all of that step's, but both gain by going on.
    rewards = [[(0.5, 0.5), (0, 1), (1, 0), (0.5, 0.5)], [(0, 0)] * 4]
    game = MarkovGame(np.eye(2)[[[0, 1, 1, 1], [1] * 4]], rewards, (2, 2), 0, 0.9, terminal=[1])
    assert maximiser(model_of(game)) is None
    assert solve(game, Safety(1)).values[0] == pytest.approx([5, 5])
    assert solve(game, prefer="welfare").values[0] == pytest.approx([5, 5])
    assert solve(game, Safety(0)).values[0] == pytest.approx([0.5, 0.5])


def test_a_constant_sum_over_a_fixed_length_is_zero_sum():
    rewards = [[(1, 0), (0, 1), (0, 1), (1, 0)], [(0, 0)] * 4]
    game = MarkovGame(np.eye(2)[[[1] * 4] * 2], rewards, (2, 2), 0, 0.9, terminal=[1])
    assert maximiser(model_of(game)) == 0
    assert solve(game).policy[0] == pytest.approx([0.25] * 4)
