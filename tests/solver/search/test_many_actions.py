"""States with more regret rows than one linear program should hold."""

import itertools

import numpy as np
import oracle
import pytest
import scipy.sparse as sp

from dbce_solver import Safety, solve


@pytest.mark.parametrize("counts", [(26, 26), (40, 3), (30, 20, 2)])
def test_a_state_with_many_actions_gets_the_best_welfare_of_the_whole_program(counts):
    payoffs = np.random.default_rng(1).random((len(counts), *counts))
    rows = []
    for agent, count in enumerate(counts):
        table = np.moveaxis(payoffs[agent], agent, 0)
        for told, played in itertools.permutations(range(count), 2):
            row = np.zeros(table.shape)
            row[told] = table[played] - table[told]
            rows.append(sp.csr_array(np.moveaxis(row, 0, agent).reshape(1, -1)))
    welfare = payoffs.sum(axis=0).ravel()
    best = -oracle.linprog(-welfare, sp.vstack(rows), np.zeros(len(rows)), [np.ones(len(welfare))], [1]).fun
    solution = solve(oracle.one_shot(*payoffs), prefer="welfare")
    assert solution.values.sum() == pytest.approx(best, abs=1e-5)
    assert (sp.vstack(rows) @ solution.policy[0]).max() < 1e-9


def test_a_zero_sum_game_with_many_actions_gets_its_minimax_value():
    payoffs = np.random.default_rng(0).random((60, 50))
    odds = solve(oracle.one_shot(payoffs, 3 - 2 * payoffs)).policy.reshape(60, 50)
    assert (odds.sum(axis=1) @ payoffs).min() == pytest.approx((payoffs @ odds.sum(axis=0)).max(), abs=1e-9)


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
@pytest.mark.parametrize("seed", [3, 5])
def test_an_equilibrium_is_found_where_dbcpi_cycles_and_no_gradient_fits(seed):
    game = oracle.random_game("general", 5, (2000, 2), seed, 0.99)
    assert not solve(game, Safety(0), refine=False).solved
    solution = solve(game, Safety(0))
    chances = solution.policy.reshape(5, 2000, 2)
    q = oracle.evaluate(game, solution.policy)[2].reshape(5, 2000, 2, 2)
    for own, worth in ((chances, q[..., 0]), (chances.swapaxes(1, 2), q[..., 1].swapaxes(1, 2))):
        for told, payoffs in zip(own, worth, strict=True):
            is_told = told.any(axis=1)
            obeying = (told * payoffs).sum(axis=1)[is_told]
            assert ((told[is_told] @ payoffs.T).max(axis=1) <= obeying + 1e-6).all()
    assert solution.solved
