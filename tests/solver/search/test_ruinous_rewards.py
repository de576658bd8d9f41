"""Rewards of very different sizes, and the rounding that comes with them."""

import generators
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from marks import slow_after
from searching import seeds

from dbce_envs import MarkovGame
from dbce_solver import Safety, solve
from dbce_solver.fixed_q.one_round import OneRoundGames
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver
from dbce_solver.tolerances import ROUNDING


@pytest.mark.filterwarnings("ignore::dbce_solver.requirements.parts.IdleRequirementWarning")
@pytest.mark.parametrize("seed", slow_after(3, range(12)))
def test_a_tiny_game_with_ruinous_rewards_is_solved(seed):
    game = generators.minefield(np.random.default_rng(seed))
    solution = solve(game, Safety("bad"), effort=0.2)
    assert solution.solved
    assert oracle.is_equilibrium(game, solution.policy, 1.01e-6)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_is_not_negative_where_nothing_more_is_paid(seed):
    # It is large and tangled enough to be solved by iteration, and its last half is never left and pays nothing.
    rng, states = np.random.default_rng(seed), 3000
    lowest = np.repeat([0, states // 2], 2 * states)
    targets = rng.integers(lowest[:, None], states, (4 * states, 3)).ravel()
    moves = sp.csr_array(
        (np.full(len(targets), 1 / 3), (np.arange(4 * states).repeat(3), targets)), (4 * states, states)
    )
    rewards = rng.normal(size=(states, 4, 2)) * (lowest == 0).reshape(states, 4, 1)
    game = MarkovGame(moves, rewards, (2, 2), discount=0.99)
    rounding = Estimate.of(Model.of(game), oracle.random_policy(game, seed)).rounding
    assert rounding.min() >= 0
    assert 0 < rounding.max() < 1e-11


@given(seeds)
def test_rounding_is_never_negative(seed):
    game = generators.minefield(np.random.default_rng(seed))
    assert Estimate.of(Model.of(game).rescaled(), oracle.random_policy(game, seed)).rounding.min() >= 0


def near_ties(seed):
    """Stage games whose gains are of about the size of the rounding, which is 1, some above it and some below."""
    game = oracle.random_game("general", 5, (4, 3), seed, gaps=seed % 2 == 0)
    model, q = Model.of(game), np.random.default_rng(seed).uniform(0, 5, game.rewards.shape)
    sizes = np.full((5, 2), 2 / ROUNDING)
    return game, Estimate(oracle.random_policy(game, seed), q, model.units, model.deviations, sizes)


def test_gains_within_the_rounding_are_tied_and_others_are_kept():
    model = Model.of(oracle.one_shot(np.zeros((4, 1)), np.zeros((4, 1))))
    q = np.array([[[5.5, 0], [2, 0], [5, 0], [0, 0]]])
    estimate = Estimate(np.full((1, 4), 0.25), q, model.units, model.deviations, np.full((1, 2), 2 / ROUNDING))
    assert estimate.tied_q(np.array([0]), 0).tolist() == [[5.5, 2, 5.5, 0]]


@given(seeds)
def test_stage_games_with_near_ties_get_an_equilibrium_of_their_tied_q(seed):
    game, estimate = near_ties(seed)
    tied = np.stack([np.nan_to_num(estimate.tied_q(np.arange(5), seat)) for seat in (0, 1)], axis=2)
    games = OneRoundGames(estimate, Solver(Clock()))
    costs = np.random.default_rng(seed).random(game.allowed.shape)
    policy = games.cheapest(np.arange(5), game.allowed, costs, estimate.policy, 1e-6)
    assert policy.sum(axis=1) == pytest.approx(1)
    assert all(row @ policy[key[0]] < 1e-7 for key, row in oracle.regret_rows(game, tied).items())
