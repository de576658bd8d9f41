"""A game without its repeated joint actions is the same game."""

from itertools import islice

import numpy as np
import oracle
import pytest
from hypothesis import given
from searching import packed, seeds

from dbce_solver.problem.estimate import Estimate
from dbce_solver.runtime.clock import Clock
from dbce_solver.search.numerics.path import MOST_GUESSES, Homotopy


@given(oracle.games(), seeds)
def test_a_packed_game_has_the_same_regrets_and_density(game, seed):
    part, model = packed(game)
    odds = np.random.default_rng(seed).random(model.dynamics.allowed.shape) * model.dynamics.allowed
    estimate = Estimate.of(model, odds / odds.sum(axis=1, keepdims=True))
    policy = part.lift(estimate.policy)
    assert estimate.regret_in_rewards == pytest.approx(max([0, *oracle.regrets(game, policy).values()]), abs=1e-9)
    assert estimate.chain.density == pytest.approx(oracle.evaluate(game, policy)[0])
    assert part.lower(policy) == pytest.approx(estimate.policy)


def test_a_game_of_turns_has_only_its_movers_actions():
    game = oracle.random_game("turns", 6, (4, 3, 4), 0)
    part, model = packed(game)
    assert model.deviations.counts == (4, 1, 1)
    guesses = islice(Homotopy(model, Clock()).follow(np.random.default_rng(0)), MOST_GUESSES)
    assert any(oracle.relative_regret(game, part.lift(guess)) < 1e-7 for guess in guesses)
