"""What counts as an equilibrium, and that rewards which play never meets have no say in it."""

import time
import warnings
from fractions import Fraction

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dbce_envs import MarkovGame
from dbce_solver import AtLeast, DensityTarget, Safety, certify, solve

seeds = st.integers(0, 10**6)
sizes = st.sampled_from([1e12, 1e3, 1e6, 1e9])
tolerances = st.sampled_from([1e-6, 1e-3, 0.05])
whole_games = oracle.games().filter(lambda game: game.allowed.all())


def with_crash(game, penalty, to_others=0.0):
    """Agent 0 gets a last action, which moves as its first does and costs it the penalty."""
    width = game.n_joint_actions // game.action_counts[0]
    paid = game.rewards[:, :width] + np.where(np.arange(game.n_agents) == 0, -penalty, to_others)
    moves = np.concatenate([oracle.dense(game), oracle.dense(game)[:, :width]], axis=1)
    counts = (game.action_counts[0] + 1, *game.action_counts[1:])
    return MarkovGame(moves, np.concatenate([game.rewards, paid], axis=1), counts, game.initial, game.discount)


def with_island(game, size, seed=0):
    """One more state, with huge rewards of its own, that leads anywhere and to which nothing leads."""
    rng, (states, actions, agents) = np.random.default_rng(seed), game.rewards.shape
    moves = np.pad(oracle.dense(game), ((0, 1), (0, 0), (0, 1)))
    moves[-1] = rng.dirichlet(np.ones(states + 1), actions)
    rewards = np.concatenate([game.rewards, size * rng.uniform(-1, 1, (1, actions, agents))])
    return MarkovGame(moves, rewards, game.action_counts, np.append(game.initial, 0), game.discount)


def near_equilibrium(game, seed):
    """An equilibrium, mixed with random play by a share anywhere from none to all."""
    share = [0, 1e-9, 1e-7, 1e-5, 1e-3, 0.03, 1][seed % 7]
    return (1 - share) * solve(game, effort=0.3).policy + share * oracle.random_policy(game, seed)


@settings(max_examples=40)
@given(oracle.games(), seeds, tolerances)
def test_the_status_is_that_of_the_definition(game, seed, tolerance):
    policy = near_equilibrium(game, seed)
    assert certify(game, policy).is_equilibrium(tolerance) == oracle.is_equilibrium(game, policy, tolerance)


@given(whole_games, seeds, sizes, tolerances)
def test_a_dominated_action_or_an_unreachable_state_leaves_the_status(game, seed, size, tolerance):
    policy = near_equilibrium(game, seed)
    plain = certify(game, policy)
    crash, island = with_crash(game, size, size * (seed % 3 - 1)), with_island(game, size, seed)
    for changed, padded in (
        (crash, np.pad(policy, ((0, 0), (0, crash.n_joint_actions - game.n_joint_actions)))),
        (island, np.vstack([policy, oracle.random_policy(island, seed)[-1]])),
    ):
        proof = certify(changed, padded)
        assert proof.is_equilibrium(tolerance) == plain.is_equilibrium(tolerance)
        assert proof.deviation_gains == pytest.approx(plain.deviation_gains, abs=1e-9)


@given(oracle.games(), seeds, st.integers(-40, 40), st.integers(-1000, 1000), tolerances)
def test_scaling_and_shifting_leaves_the_status(game, seed, power, shift, tolerance):
    policy, rewards = near_equilibrium(game, seed), game.rewards.copy()
    rewards[:, :, 0] = 2.0**power * (rewards[:, :, 0] + shift)
    changed = certify(game.replace(rewards=rewards), policy)
    assert changed.is_equilibrium(tolerance) == certify(game, policy).is_equilibrium(tolerance)


@pytest.mark.filterwarnings("ignore:.*asks nothing")
@settings(max_examples=15)
@given(whole_games, seeds, sizes)
def test_they_leave_the_answer_too(game, seed, size):
    plain = solve(game, Safety(0), effort=0.1)
    for changed in (with_crash(game, size, size * (seed % 3 - 1)), with_island(game, size, seed)):
        solution = solve(changed, Safety(0), effort=0.1)
        assert (solution.status, solution.error) == (plain.status, pytest.approx(plain.error, abs=1e-4))
        assert oracle.relative_regret(changed, solution.policy) <= 1e-6


@settings(max_examples=30)
@given(oracle.games(discounts=(0.9, 0.5, 0.999, 0.99999)), seeds, sizes)
def test_no_solved_result_leaves_a_material_gain(game, seed, size):
    rng, rewards = np.random.default_rng(seed), game.rewards.copy()
    rewards.reshape(-1, game.n_agents)[rng.choice(np.flatnonzero(game.allowed))] = -size
    game = game.replace(rewards=rewards)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(game, Safety(0), effort=0.05)
    values = oracle.evaluate(game, solution.policy)[1]
    for agent in range(game.n_agents if solution.solved else 0):
        best = oracle.evaluate(game, oracle.best_reply(game, solution.policy, agent))[1]
        assert game.initial @ (best - values)[:, agent] <= 1e-4 * (1 + game.initial @ np.abs(values[:, agent]))


def car(penalty, wreck=False, initial=0):
    """Park for nothing, drive on for 1, or crash: for a penalty once, or into a wreck that costs it for ever."""
    rewards = [[0, 1, 0 if wreck else -penalty], [0, 0, 0], [-penalty * wreck] * 3]
    moves = np.eye(3)[[[1, 0, 2 * wreck], [1, 0, 1], [2, 2, 2]]]
    return MarkovGame(moves, np.array(rewards)[..., None], (3,), initial)


@pytest.mark.parametrize("penalty", [1e3, 1e7, 1e12])
@pytest.mark.parametrize(("wreck", "initial"), [(False, 0), (True, 0), (True, None)])
def test_a_crash_does_not_make_parking_an_equilibrium(penalty, wreck, initial):
    game = car(penalty, wreck, initial)
    assert not certify(game, np.eye(3)[[0, 0, 0]]).is_equilibrium(0.5)
    solution = solve(game, Safety(0))
    assert (solution.status, solution.values[0, 0]) == ("optimal", pytest.approx(100))


def test_a_trace_of_a_crash_is_no_equilibrium():
    proof = certify(car(1e12), [[0, 1 - 1e-12, 1e-12], [0, 1, 0], [1, 0, 0]])
    assert proof.relative_regret < 1e-11
    assert proof.objection() == "in state_0, agent_0 gains 1e+02 by disobeying throughout"


def corridor(discount, risk):
    """Each step reaches the goal with a chance of 1e-5. The second action also risks losing it."""
    moves = [[[1 - 1e-5, 1e-5, 0], [1 - 1e-5 - risk, 1e-5, risk]], [[0, 0, 1]] * 2, [[0, 0, 1]] * 2]
    return MarkovGame(moves, np.array([[0, 0], [1, 1], [0, 0]])[..., None], (2,), 0, discount)


@pytest.mark.parametrize("discount", [0.99999, 1 - 1e-8, 1 - 1e-12])
def test_a_tiny_regret_that_adds_up_is_material(discount):
    proof = certify(corridor(discount, 5e-7), [[0, 1]] * 3)
    safe, risky = (discount * 1e-5 / (1 - discount + discount * (1e-5 + risk)) for risk in (0, 5e-7))
    assert proof.relative_regret < 1e-6
    assert proof.deviation_gains[0] == pytest.approx(safe - risky, rel=1e-6)
    assert "throughout" in proof.objection()
    assert certify(proof.game, [[1, 0]] * 3).is_equilibrium()


def test_gains_that_take_several_improvements_are_found_in_a_patient_game():
    # On a ring, pushing on pays only in the last state, so each state's better action shows after the next one's.
    states, discount = 6, 0.99999
    moves = np.eye(states)[[[s, (s + 1) % states] for s in range(states)]]
    rewards = np.zeros((states, 2, 1))
    rewards[-1, 1], rewards[0, 0] = 1e-4, -1e-9
    rewards = np.concatenate([rewards, np.full((states, 1, 1), -1.0)], axis=1)
    game = MarkovGame(np.concatenate([moves, moves[:, :1]], axis=1), rewards, (3,), 1, discount)
    exact = Fraction(discount) ** 4 * Fraction(1e-4) / (1 - Fraction(discount) ** states)
    assert certify(game, np.eye(3)[[0] * states]).deviation_gains[0] == pytest.approx(float(exact), rel=1e-6)


def test_endless_play_at_a_discount_too_close_to_1_is_not_certified():
    game = MarkovGame(np.eye(2)[[[1], [0]]], [[[0]], [[1]]], (1,), discount=1 - 1e-13)
    assert "rounding could hide" in certify(game, "random").objection()


def test_a_small_error_is_not_called_least_in_a_patient_game_that_ends():
    # Two agents pass through the hazard unless both pick the second action, and nothing is at stake.
    game = MarkovGame(np.eye(3)[[[1, 1, 1, 2], [2] * 4, [2] * 4]], np.zeros((3, 4, 2)), (2, 2), 0, 1 - 1e-9)
    assert not certify(game, [[0.01, 0, 0, 0.99]] * 3, Safety(1)).meets_bound
    solution = solve(game, Safety(1))
    assert (solution.status, solution.error) == ("optimal", pytest.approx(0, abs=1e-9))


def test_a_huge_weight_that_play_avoids_does_not_blur_the_error():
    game = MarkovGame(np.eye(3)[[[0, 1, 2]] * 3], np.zeros((3, 3, 1)), (3,), 0, 0.9)
    asked = DensityTarget([0, 1, 1e9], 0)
    assert not certify(game, [[0.9, 0.1, 0]] * 3, asked).meets_bound
    assert solve(game, asked).error == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9, 1e12])
def test_a_huge_penalty_that_takes_two_to_meet(size):
    chicken = np.array([[6.0, 2], [7, -size]])
    best = solve(oracle.one_shot(chicken, chicken.T), prefer="welfare")
    assert best.policy[0] == pytest.approx(np.array([size + 2, 1, 1, 0]) / (size + 4), abs=1e-5)
    # The only equilibrium inspects just often enough to make cheating break even.
    inspection = solve(oracle.one_shot(np.array([[0, 0], [-size, 1]]), np.array([[-1.0, 0], [1, 0]])))
    assert inspection.policy[0].reshape(2, 2).sum(axis=0)[0] == pytest.approx(1 / (size + 1), rel=1e-4)


def test_a_patient_game_full_of_near_ties_does_not_defeat_the_lp_solver():
    game = oracle.random_game("zero_sum", 7, (3, 3), 109, 0.999)
    game = game.replace(rewards=np.round(2 * game.rewards))
    assert oracle.is_equilibrium(game, solve(game, Safety(0), effort=0.05).policy)


def test_a_huge_reward_elsewhere_costs_a_large_chain_no_digits():
    rng, n = np.random.default_rng(0), 1500
    moves = sp.coo_array((np.full(4 * n, 0.25), (np.arange(n).repeat(4), rng.integers(n, size=4 * n))), shape=(n, n))
    rewards = rng.random((n, 1, 1))
    plain = certify(MarkovGame(moves, rewards, (1,)), "random").values
    both = MarkovGame(sp.block_diag([moves, moves]), np.concatenate([rewards, -1e12 * rewards]), (1,))
    assert certify(both, "random").values[:n] == pytest.approx(plain, rel=1e-12)


@pytest.mark.parametrize("change", [np.asarray, lambda r: r + 1e4, lambda r: r - 1e9, lambda r: r.astype(np.float32)])
@pytest.mark.parametrize("hazard", [1, 2])
def test_rounding_does_not_break_a_lone_agents_tie(change, hazard):
    rewards = change(np.array([[0.1, 0.28], [0.3, 0.3], [0.1, 0.1]]))  # 0.1 + 0.9 * 0.3 = 0.28 + 0.9 * 0.1
    solution = solve(MarkovGame(np.eye(3)[[[1, 2], [0, 0], [0, 0]]], rewards[..., None], (2,), 0, 0.9), Safety(hazard))
    assert (solution.status, solution.error) == ("optimal", 0)


def test_a_near_tie_that_is_all_an_agents_stake_is_kept():
    game = MarkovGame(np.eye(2)[[[0, 1, 0]] * 2], np.array([[1, 1 - 1e-8, 0]] * 2)[..., None], (3,), 0, 0.9)
    solution = solve(game, Safety(0))
    assert (solution.solved, solution.error) == (True, pytest.approx(10))


@pytest.mark.parametrize(("shift", "discount"), [(1e9, 0.99999), (1e12, 0.99)])
def test_a_gain_is_seen_in_a_state_whose_rewards_lie_far_from_the_starts(shift, discount):
    rewards = [np.zeros((4, 2)), np.array([[3, 3], [0, 5], [5, 0], [1, 1]]) + shift]
    proof = certify(MarkovGame(np.eye(2)[[[1] * 4] * 2], rewards, (2, 2), 0, discount), np.eye(4)[[0, 0]])
    assert not proof.is_equilibrium()
    assert proof.deviation_gains == pytest.approx([2 * discount / (1 - discount)] * 2, rel=1e-3)


def test_a_limit_that_is_met_with_room_does_not_blur_the_error():
    moves = np.array([[[0, 0.01, 0.99]] * 2 + [[0, 0, 1]] * 2, [[0, 0, 1]] * 4, [[0, 0, 1]] * 4])
    game, asked = MarkovGame(moves, np.zeros((3, 4, 2)), (2, 2), 0, 1 - 1e-8), Safety(1) + AtLeast(2, 0.5)
    assert not certify(game, "random", asked).meets_bound


def test_a_time_limit_keeps_an_equilibrium_behind_a_ruinous_action(monkeypatch):
    game = oracle.random_game("general", 6, (3, 3), 5)
    moves = np.pad(oracle.dense(game), ((0, 1), (0, 0), (0, 1)))
    rewards = np.concatenate([game.rewards, game.rewards[:1]])
    moves[:6, 6:], moves[6], rewards[:6, 6:, 0] = np.eye(7)[6], np.eye(7)[0], -1e6

    def run_out(activity, done):
        if activity == "Lowering the error":
            monkeypatch.setattr("time.monotonic", lambda: began + 1000.1)

    began = time.monotonic()
    monkeypatch.setattr("time.monotonic", lambda: began)
    solution = solve(MarkovGame(moves, rewards, (3, 3), 0, 0.9), Safety([1, 2]), time_limit=1000, progress=run_out)
    assert (solution.status, solution.stopped) == ("equilibrium", "time_limit")
