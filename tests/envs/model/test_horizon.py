"""Horizons, and games with no discount."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from same_game import assert_same_game

from dbce_envs import (
    MarkovGame,
    from_rollouts,
    from_rule,
    make_game,
    parallel_env,
    read_table,
    with_horizon,
    write_table,
)
from dbce_envs.model.ending import endless_states
from dbce_solver import Safety, certify, sample, task


def lifted(game, timed, policy):
    """The same play at every step."""
    names = [name.rpartition("@")[0] for name in timed.state_names]
    return np.array(
        [policy[game.state_index(name)] if name else timed.allowed[-1] / timed.allowed[-1].sum() for name in names]
    )


@given(oracle.games(), st.integers(1, 5), st.integers(0, 10**6))
def test_values_and_visits_are_those_of_the_first_steps(game, steps, seed):
    game = game.replace(labels={"first": np.eye(game.n_states)[0]})
    timed, policy = with_horizon(game, steps).replace(discount=1), oracle.random_policy(game, seed)
    moves = (policy[:, :, None] * oracle.dense(game)).sum(axis=1)
    visits = sum(game.initial @ np.linalg.matrix_power(moves, t) for t in range(steps))
    proof = certify(timed, lifted(game, timed, policy))
    assert proof.start_values == pytest.approx(visits @ (policy[:, :, None] * game.rewards).sum(axis=1))
    assert proof.share("first") == pytest.approx(visits[0] / steps)
    assert proof.density.sum() == pytest.approx(steps + 1)


@given(oracle.games(), st.integers(0, 10**6))
def test_endless_states_are_those_that_can_stay_clear_of_the_ends(game, seed):
    is_end = np.random.default_rng(seed).random(game.n_states) < 0.4
    stays = ~is_end
    for _ in range(game.n_states):
        stays &= (game.allowed & (oracle.dense(game) @ ~stays == 0)).any(axis=1)
    assert np.array_equal(endless_states(game.transitions, game.allowed, is_end), stays)


def coin():
    """Tossing wins 1 or loses 1, and ends the game on a loss. Waiting goes on for ever."""

    def rule(state, actions):
        return [(1, "table", [0])] if actions[0] == "wait" else [(0.5, "table", [1]), (0.5, None, [-1])]

    return from_rule(rule, "table", {"player": ["toss", "wait"]})


def test_terminal_states_and_random_rewards_carry_over():
    timed = with_horizon(coin(), 3)
    assert (timed.state_names, timed.terminal) == (("table@0", "table@1", "table@2", "end", "end_2"), (3, 4))
    played = sample(timed, np.tile([1.0, 0.0], (5, 1)), episodes=4000, steps=10)
    assert set(played.returns.ravel()) == {-1, 0, 1, 3}
    assert played.lengths.max() == 3
    assert (played.returns == 3).mean() == pytest.approx(1 / 8, abs=0.02)


def test_a_state_stands_for_itself_at_any_step_in_requirements_and_tasks():
    game = MarkovGame(np.eye(2)[[[1], [0]]], np.zeros((2, 1, 1)), (1,), 0, tasks={"keep off": {"avoid": [1]}})
    timed = with_horizon(game, 5).replace(discount=1)
    for asked in (Safety("state_1"), task(timed, "keep off")):
        assert certify(timed, "random", asked).error == pytest.approx(2 / 5)


@pytest.mark.parametrize(("steps", "words"), [(0, "at least 1"), (2.5, "whole number"), (10**12, "too large")])
def test_a_bad_horizon_is_refused(steps, words):
    with pytest.raises(ValueError, match=words):
        with_horizon(make_game("hunters", n_agents=7), steps)


def test_a_table_keeps_a_discount_of_1(tmp_path):
    game = with_horizon(make_game("hunters"), 2).replace(discount=1)
    write_table(game, tmp_path / "short.csv")
    assert_same_game(read_table(tmp_path / "short.csv").replace(name=game.name), game)


def test_an_estimate_has_a_discount_of_1_only_if_its_totals_exist():
    assert from_rollouts(parallel_env(with_horizon(coin(), 3)), 500, discount=1).discount == 1
    with pytest.raises(ValueError, match="can go on for ever"):
        from_rollouts(parallel_env("hunters"), 500, discount=1)
