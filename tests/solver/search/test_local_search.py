"""Pure policies in games of turns."""

import itertools

import numpy as np
import oracle
import pytest
from searching import packed

from dbce_envs import make_game
from dbce_solver import Safety, solve, task
from dbce_solver.runtime.clock import Clock
from dbce_solver.search.stages import local_search


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("leeway", [0.0, 0.15])
def test_walks_report_their_true_regrets_and_costs(seed, leeway):
    game = oracle.random_game("turns", 5, (3, 3), seed, gaps=False)
    (part, model), costs = packed(game), np.arange(5.0)
    ends, regrets, totals = local_search.walks(
        model, costs[:, None].repeat(3, 1), leeway, np.random.default_rng(0), Clock()
    )
    for choices, regret, total in zip(ends[:8], regrets, totals, strict=False):
        policy = part.lift(np.eye(3)[choices])
        assert total == pytest.approx(oracle.evaluate(game, policy)[0] @ costs)
        assert (regret < 1e-9) == oracle.is_equilibrium(game, policy)


@pytest.mark.parametrize("seed", [1, 2])
def test_no_pure_equilibrium_of_a_game_of_turns_beats_the_answer(seed):
    game = oracle.random_game("turns", 4, (3, 3), seed)
    policies = (np.eye(9)[[4 * action for action in choice]] for choice in itertools.product(range(3), repeat=4))
    errors = [oracle.evaluate(game, p)[0][0] for p in policies if oracle.relative_regret(game, p) < 1e-12]
    assert solve(game, Safety(0), effort=0.3).error <= min(errors) + 1e-4


@pytest.mark.slow
def test_price_wars_are_kept_rare():
    game = make_game("price_competition")
    solution = solve(game, task(game, "no_war"))
    assert oracle.relative_regret(game, solution.policy) < 1e-9
    assert solution.error < 0.655
