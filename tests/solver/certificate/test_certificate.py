import itertools
import pickle

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs import MarkovGame, make_game
from dbce_solver import DensityFunction, DensityTarget, Fairness, Frequency, Safety, certify, task

seeds = st.integers(0, 10**6)


@given(oracle.games(), seeds)
def test_figures_agree_with_a_plain_computation(game, seed):
    policy, weights = oracle.random_policy(game, seed), np.random.default_rng(seed).normal(size=game.n_states)
    proof = certify(game, policy, DensityTarget(weights, 1.5))
    (density, values, _), regrets = oracle.evaluate(game, policy), oracle.regrets(game, policy)
    assert proof.density == pytest.approx(density)
    assert proof.values == pytest.approx(values)
    assert proof.error == pytest.approx(abs(weights @ density - 1.5))
    assert proof.max_regret == pytest.approx(max([0, *regrets.values()]))
    assert proof.relative_regret == pytest.approx(oracle.relative_regret(game, policy))
    assert proof.max_reg == pytest.approx(max([0, *(density[key[0]] * value for key, value in regrets.items())]))
    assert proof.max_bf < 1e-12
    assert proof.lower_bound == pytest.approx(oracle.least_of_largest(game, [weights, -weights], [-1.5, 1.5]), abs=1e-6)


@given(oracle.games())
def test_the_bound_of_a_convex_function_with_kinks(game):
    proof = certify(game, oracle.random_policy(game, 0), DensityFunction(np.max, convex=True))
    least = oracle.least_of_largest(game, np.eye(game.n_states), np.zeros(game.n_states))
    assert least - 1e-5 / (1 - game.discount) <= proof.lower_bound <= least + 1e-7 / (1 - game.discount)


def test_the_bound_of_a_sum_is_not_the_sum_of_the_bounds():
    game = make_game("fair_gamble")
    proof = certify(game, "random", Safety("game_3") + 2 * Frequency("game_3", 0.1))
    assert proof.lower_bound == pytest.approx(10)


def test_a_false_promise_of_convexity_is_caught():
    game, wrong = make_game("fair_gamble"), DensityFunction(lambda rho: -((rho[0] - 20) ** 2), ["game_3"], convex=True)
    with pytest.raises(ValueError, match="not convex"):
        _ = certify(game, np.eye(9)[[1] * 4], wrong).lower_bound


def test_the_worst_temptation_is_named():
    proof = certify(make_game("chicken"), [[0.75, 0, 0.25, 0]])
    assert proof.worst == ("road", "driver_0", "swerve", "dare", pytest.approx(0.75))
    assert proof.deviation_gains == pytest.approx([0.75, 0.75 * 1 - 0.25 * 2])
    assert certify(make_game("chicken"), [[0, 1, 0, 0]]).worst is None


def test_regret_counts_in_a_state_that_play_never_reaches():
    game = MarkovGame(np.eye(2)[[[0, 0], [0, 0]]], [[[0], [0]], [[0], [2]]], (2,), initial=0)
    proof = certify(game, [[1, 0], [1, 0]])
    assert proof.worst.state == "state_1"
    assert (proof.max_regret, proof.max_reg, proof.deviation_gains[0]) == pytest.approx((2, 0, 0))


@given(seeds, st.booleans())
def test_deviation_gains_are_those_of_the_best_swap_rule(seed, gaps):
    game = oracle.random_game("general", 2, (2, 3), seed, gaps=gaps)
    policy = oracle.random_policy(game, seed)
    returns = []
    for rule in itertools.product(range(2), repeat=4):  # for each state and recommendation, what agent 0 plays
        swapped = np.einsum("stb,stp->spb", policy.reshape(2, 2, 3), np.eye(2)[np.reshape(rule, (2, 2))]).reshape(2, 6)
        if not swapped[~game.allowed].any():
            returns.append(game.initial @ oracle.evaluate(game, swapped)[1][:, 0])
    proof = certify(game, policy)
    assert proof.deviation_gains[0] == pytest.approx(max(returns) - proof.start_values[0], abs=1e-9)


def test_a_policy_that_meets_a_share_by_trapping_runs_shows_it():
    transitions = [[[0, 0.1, 0.9, 0]], [[0, 1, 0, 0]], [[0, 0, 0.5, 0.5]], [[0, 0, 1, 0]]]
    proof = certify(MarkovGame(transitions, np.zeros((4, 1, 1)), (1,), initial=0), "random", Frequency(1, 0.099))
    assert proof.error == pytest.approx(0, abs=1e-9)
    (free, shares, likely), (trap, _, unlikely) = proof.recurrent_classes
    assert (free.tolist(), trap.tolist()) == ([2, 3], [1])
    assert [*shares, likely, unlikely] == pytest.approx([2 / 3, 1 / 3, 0.9, 0.1])


@given(oracle.games(kinds=("ties", "one_start")), seeds)
def test_long_run_shares_are_the_limit_of_the_chain(game, seed):
    policy = np.eye(game.n_joint_actions)[oracle.random_policy(game, seed).argmax(axis=1)]
    lazy = (np.eye(game.n_states) + np.einsum("sa,sat->st", policy, oracle.dense(game))) / 2
    assert certify(game, policy).long_run_shares == pytest.approx(game.initial @ np.linalg.matrix_power(lazy, 4096))


@pytest.mark.parametrize("successors", [1, 4])
def test_large_chains_are_solved_to_full_precision(successors):
    rng, n = np.random.default_rng(0), 600
    moves = (
        np.full(n * successors, 1 / successors),
        (np.arange(n).repeat(successors), rng.integers(n, size=n * successors)),
    )
    game = MarkovGame(sp.coo_array(moves, shape=(n, n)), np.eye(n, 1)[:, :, None], (1,), initial=3, discount=0.999)
    proof, (density, values, _) = certify(game, "random"), oracle.evaluate(game, np.ones((n, 1)))
    assert proof.density == pytest.approx(density, abs=1e-9)
    assert proof.values == pytest.approx(values, abs=1e-9)
    assert pickle.loads(pickle.dumps(proof)).density == pytest.approx(density, abs=1e-9)


@pytest.mark.parametrize(
    ("requirement", "weights", "target"),
    [
        (Safety("unguarded"), [0, 0, 0, 1, 0, 1, 1, 1], 0),
        (Safety(["unguarded", "out_0_1", 0]), [1, 0, 0, 1, 0, 1, 1, 1], 0),
        (Frequency(np.array([1, 2]), 0.25), [0, 1, 1, 0, 0, 0, 0, 0], 25),
        (Fairness({"out_0"}, range(2)), [-1, -1, 0, 0, 1, 0, 0, 0], 0),
        (task(make_game("hunters"), "fairness"), [0, -1, -1, -2, 1, 0, 0, -1], 0),
        (task(make_game("hunters", payoffs="released"), "fairness"), [0, 0, -1, -1, 1, 1, 0, 0], 0),
    ],
)
def test_requirements_mean_these_weights(requirement, weights, target):
    found = requirement.linear_form(make_game("hunters"))
    assert (found[0].tolist(), found[1]) == (weights, pytest.approx(target))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Safety("ungarded"), "Did you mean 'unguarded'"),
        (lambda: Safety(8), "from 0 to 7"),
        (lambda: Safety([]), "at least one state"),
        (lambda: Safety([0, 0, 0, 1, 0, 1, 1, 1]), "looks like a mask"),
        (lambda: Safety(np.ones(8, bool)), "use DensityTarget"),
        (lambda: Frequency("unguarded", 10), "0.1 is 10%"),
        (lambda: DensityTarget([1, 2], 0), "2 weights, but hunters has 8"),
        (lambda: -1 * Safety("unguarded"), "must be positive"),
        (lambda: lambda rho: np.nan, "finite number"),
        (lambda: DensityFunction(np.sum, gradient=lambda rho: [1]), "must be 8 finite numbers"),
        (lambda: "safety", r"task\(game, name\)"),
        (lambda: task(make_game("hunters"), "safe"), "Did you mean 'safety'"),
    ],
)
def test_bad_requirements_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        _ = certify(make_game("hunters"), "random", make()).meets_bound


@pytest.mark.parametrize(
    ("policy", "message"),
    [([[1, 0]], r"shape \(1, 4\)"), ([[0.5, 0, 0, 0]], r"sum to 1.*\n.*\(road\)"), ([[2, -1, 0, 0]], "negative")],
)
def test_bad_policies_are_named(policy, message):
    with pytest.raises(ValueError, match=message):
        certify(make_game("chicken"), policy)
