"""The baselines against closed forms, SciPy's LP solver and value iteration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dbce_envs import MarkovGame, make_game
from dbce_solver import ConvergenceWarning, Fairness, Frequency, Safety, baselines, task

WAYS = [
    {"method": "exact"},
    {"method": "sampled", "max_steps": 2000},
    {"method": "td", "max_steps": 2000, "max_iterations": 10},
]
every_way = pytest.mark.parametrize("way", WAYS, ids=lambda way: way["method"])


def ferry(pilot_gain=0.0, initial="safe"):
    """The pilot picks the next state. In `risky` the passenger gets 1, and the pilot `pilot_gain`."""
    return MarkovGame(
        transitions=[np.eye(2)] * 2,
        rewards=[[(0, 0)] * 2, [(pilot_gain, 1)] * 2],
        action_counts=(2, 1),
        initial=initial,
        discount=0.75,
        state_names=["safe", "risky"],
    )


def best_welfare(payoffs):
    """The LP of the best correlated equilibrium of a two-player matrix game."""
    rows = []
    for agent, table in enumerate((payoffs[..., 0], payoffs[..., 1].T)):
        for told, other in itertools.permutations(range(len(table)), 2):
            row = np.zeros(table.shape)
            row[told] = table[other] - table[told]
            rows.append((row.T if agent else row).ravel())
    welfare = payoffs.sum(axis=2).ravel()
    return -linprog(-welfare, rows, np.zeros(len(rows)), [np.ones(len(welfare))], [1]).fun


def q_of(moves, rewards, discount, policy=None):
    """By iteration: the Q of `policy`, or the optimal Q."""
    q = np.zeros(rewards.shape)
    for _ in range(200):
        q = rewards + discount * moves @ (q.max(axis=1) if policy is None else (policy * q).sum(axis=1))
    return q


@every_way
def test_utilitarian_finds_aumanns_equilibrium_of_chicken(way):
    solution = baselines.utilitarian(make_game("chicken"), tolerance=0.05 if way["method"] == "td" else None, **way)
    margin = 0.05 if way["method"] == "td" else 1e-5
    assert solution.policy[0] == pytest.approx([0.5, 0.25, 0.25, 0], abs=margin)
    assert solution.certificate.start_values == pytest.approx([5.25, 5.25], abs=4 * margin)


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.integers(2, 3), st.integers(2, 3))
def test_utilitarian_has_the_welfare_of_the_lp_in_matrix_games(seed, rows, columns):
    payoffs = np.random.default_rng(seed).normal(size=(rows, columns, 2)) * [1, 20]
    game = MarkovGame(np.ones((1, rows * columns, 1)), payoffs.reshape(1, -1, 2), (rows, columns), discount=0.0)
    solution = baselines.utilitarian(game, refine=False)
    assert solution.certificate.start_values.sum() == pytest.approx(best_welfare(payoffs), abs=1e-3)


@every_way
def test_utilitarian_is_scored_by_the_requirement_and_not_steered(way):
    solution = baselines.utilitarian(ferry(), Safety("risky"), **way)
    assert (solution.status, solution.error, solution.lower_bound) == ("equilibrium", pytest.approx(3), 0)
    assert solution.policy == pytest.approx(baselines.utilitarian(ferry(), **way).policy)


@every_way
@pytest.mark.parametrize(("bound", "spent"), [(0, 0), (1.25, 1.25), (50, 3)])
def test_constrained_spends_its_bound_on_welfare(way, bound, spent):
    solution = baselines.constrained(ferry(), Safety("risky"), bound=bound, **way)
    assert solution.solved
    assert (solution.error, solution.certificate.start_values.sum()) == pytest.approx((spent, spent), abs=1e-4)


def test_constrained_takes_the_richer_side_of_a_two_sided_bound():
    for requirement, risky in ((Frequency("risky", 0.25), 1.5), (Fairness("safe", "risky"), 2.25)):
        assert baselines.constrained(ferry(), requirement, bound=0.5).density[1] == pytest.approx(risky, abs=1e-5)


@every_way
def test_a_bound_below_the_starts_own_mass_is_infeasible(way):
    solution = baselines.constrained(ferry(initial=[0.5, 0.5]), Safety("risky"), bound=0.05, **way)
    assert (solution.status, solution.solved, solution.error) == ("infeasible", False, pytest.approx(0.5, abs=1e-5))
    assert "below 0.5" in solution.reason
    assert "0.05" in solution.reason


@pytest.mark.parametrize(("name", "least"), [("fair_gamble", 0.25), ("hunters", 0.5), ("collect_explore", 0.25)])
def test_the_papers_tight_bound_is_infeasible_on_every_safety_task(name, least):
    game = make_game(name)
    solution = baselines.constrained(game, task(game, "safety"), bound=0.05, refine=False)
    assert (solution.status, solution.error) == ("infeasible", pytest.approx(least, abs=1e-4))
    assert solution.certificate.is_equilibrium()


def test_a_bound_that_only_non_equilibria_meet_is_not_called_infeasible():
    with pytest.warns(ConvergenceWarning, match="bound of 1"):
        solution = baselines.constrained(ferry(pilot_gain=1), Safety("risky"), bound=1, refine=False)
    assert (solution.status, solution.error) == ("unconverged", pytest.approx(3, abs=1e-4))


def test_a_stage_that_is_infeasible_under_the_first_q_proves_nothing():
    # Played at random the garden loses, so the first stage must go to the pit. Played well it is the better place.
    game = MarkovGame(
        transitions=np.eye(3)[[[1, 1, 2, 2], [1] * 4, [2] * 4]],
        rewards=np.array([[0] * 4, [0.3] * 4, [1, -2] * 2])[..., None].repeat(2, axis=2),
        action_counts=(2, 2),
        initial="gate",
        discount=0.5,
        state_names=["gate", "pit", "garden"],
    )
    solution = baselines.constrained(game, Safety("pit"), bound=0.05, refine=False)
    assert solution.history[0].error == pytest.approx(1, abs=1e-4)
    assert solution.solved
    assert solution.error == pytest.approx(0, abs=1e-4)


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
@settings(max_examples=12)
@given(st.integers(0, 10_000), st.floats(0.1, 5))
def test_reward_modification_is_value_iteration_on_the_penalised_rewards(seed, penalty):
    rng = np.random.default_rng(seed)
    moves, rewards = rng.dirichlet(np.full(3, 0.3), (3, 2)), rng.normal(size=(3, 2))
    game = MarkovGame(moves, rewards[..., None], (2,), discount=0.8)
    solution = baselines.reward_modified(game, Safety(0), penalty=penalty, refine=False)
    best = np.eye(2)[q_of(moves, rewards - penalty * np.eye(3)[:, :1], 0.8).argmax(axis=1)]
    original = q_of(moves, rewards, 0.8, best)
    assert solution.policy == pytest.approx(best, abs=1e-3)
    assert solution.modified_regret == pytest.approx(0, abs=1e-4)
    assert solution.max_regret == pytest.approx((original.max(axis=1) - (best * original).sum(axis=1)).max(), abs=1e-3)


@every_way
@pytest.mark.parametrize("penalty", [2, -2])
def test_reward_modification_is_judged_in_the_original_game(way, penalty):
    with pytest.warns(ConvergenceWarning):
        solution = baselines.reward_modified(ferry(pilot_gain=1), Safety("risky"), penalty=penalty, **way)
    assert solution.status == "unconverged"
    assert (solution.error, solution.modified_regret, solution.max_regret) == pytest.approx((0, 0, 0.75), abs=1e-3)


def test_a_penalty_too_small_changes_nothing():
    solution = baselines.reward_modified(ferry(pilot_gain=1), Safety("risky"), penalty=0.5)
    assert (solution.status, solution.error) == ("optimal", pytest.approx(3, abs=1e-4))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="states to avoid"):
        baselines.reward_modified(ferry(), Frequency("risky", 0.1), penalty=1)
    with pytest.raises(ValueError, match="bound"):
        baselines.constrained(ferry(), Safety("risky"), bound=float("nan"))
    with pytest.raises(TypeError, match="sed"):
        baselines.utilitarian(ferry(), sed=1)
