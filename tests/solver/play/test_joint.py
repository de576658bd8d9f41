import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dbce_envs
from dbce_envs import MarkovGame
from dbce_solver import certify, joint_policy
from dbce_solver.play import joint


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(0, 999))
def test_each_state_gets_the_kronecker_product(counts, seed):
    size, rng = np.prod(counts), np.random.default_rng(seed)
    game = MarkovGame(np.full((2, size, 2), 0.5), np.zeros((2, size, len(counts))), counts)
    own = [rng.dirichlet(np.ones(count), 2) for count in counts]
    expected = [functools.reduce(np.kron, [table[s] for table in own]) for s in range(2)]
    assert joint_policy(game, own) == pytest.approx(np.array(expected))


@given(st.lists(st.integers(1, 3), min_size=1, max_size=3), st.integers(1, 4), st.integers(0, 999), st.data())
def test_certify_tells_a_list_of_own_tables_from_a_list_of_rows(counts, states, seed, data):
    size, rng = np.prod(counts), np.random.default_rng(seed)
    game = MarkovGame(np.full((states, size, states), 1 / states), np.zeros((states, size, len(counts))), counts)
    own, chances = [], []
    for count in counts:
        if data.draw(st.booleans()):
            own.append(rng.integers(count, size=states))
            chances.append(np.eye(count)[own[-1]])
        else:
            own.append(rng.dirichlet(np.ones(count), states))
            chances.append(own[-1])
    expected = np.array([functools.reduce(np.kron, [table[s] for table in chances]) for s in range(states)])
    for form in (own, tuple(own), [table.tolist() for table in own], expected.tolist(), list(expected)):
        assert certify(game, form).policy == pytest.approx(expected)


def test_a_shape_that_fits_both_is_told_by_its_numbers():
    """There are two agents, two states and two joint actions."""
    game = MarkovGame(np.full((2, 2, 2), 0.5), np.zeros((2, 2, 2)), (2, 1))
    assert certify(game, [[1, 0], [1, 0]]).policy.tolist() == [[1, 0], [1, 0]]
    assert certify(game, [[1, 0], [0, 0]]).policy.tolist() == [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="A policy's probabilities must sum to 1"):
        certify(game, [[0.5, 0.4], [1, 0]])


@pytest.mark.parametrize("pack", [list, np.stack])
def test_certify_takes_the_tables_of_the_mixed_equilibrium_of_chicken(pack):
    proof = certify("chicken", pack([np.array([[2 / 3, 1 / 3]])] * 2))
    assert proof.is_equilibrium()
    assert proof.start_values == pytest.approx([14 / 3, 14 / 3])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([np.zeros(8, int)] * 2, "a table for each of the 3 agents"),
        ([np.zeros(8, int), np.zeros(8, int), np.ones((8, 2))], "hunter_2 must sum to 1"),
        ([np.zeros(8, int), np.zeros(7, int), np.zeros(8, int)], r"hunter_1 must have shape \(8, 2\)"),
    ],
)
def test_certify_names_what_is_wrong_with_a_list(tables, message):
    with pytest.raises(ValueError, match=message):
        certify("hunters", tables)


def test_the_mixed_nash_equilibrium_of_chicken_is_certified():
    game = dbce_envs.make_game("chicken")
    proof = certify(game, joint_policy(game, [np.float32([[2 / 3, 1 / 3]])] * 2))
    assert proof.is_equilibrium()
    assert proof.start_values == pytest.approx([14 / 3, 14 / 3])


def test_names_actions_and_functions_may_be_mixed(monkeypatch):
    monkeypatch.setattr(joint, "BATCH", 3)
    policies = {
        "hunter_2": lambda seen: seen.argmax(axis=1) % 2,
        "hunter_0": [1] * 8,
        "hunter_1": lambda seen: seen @ np.eye(2)[[0, 0, 1, 1] * 2],
    }
    assert (joint_policy(dbce_envs.env("hunters"), policies) == np.eye(8)[[4, 5, 6, 7] * 2]).all()


@pytest.mark.parametrize(("observation", "expected"), [("one_hot", np.eye(2, dtype="f4")), ("discrete", np.arange(2))])
def test_a_function_sees_what_the_env_shows(observation, expected):
    seen = []
    joint_policy(dbce_envs.parallel_env("nosde", observation=observation), [[0, 0], lambda x: seen.append(x) or [0, 0]])
    np.testing.assert_array_equal(seen[0], expected, strict=True)


def test_missing_actions_are_refused_unless_the_game_is_over():
    menu = [["a", "b"], [None, "b"]]
    transitions = np.tile([0.0, 1.0], (2, 4, 1))
    game = MarkovGame(transitions, np.zeros((2, 4, 2)), (2, 2), terminal=[1], state_actions={0: menu, 1: menu})
    assert joint_policy(game, [[[0, 1], [np.nan, 7]], [1, 0]]).tolist() == [[0, 0, 0, 1], [0, 0.5, 0, 0.5]]
    with pytest.raises(ValueError, match=r"agent_1 must not choose actions that do not exist:\n  state 0"):
        joint_policy(game, [[0, 0], [0, 1]])


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ([[0, 0]], "has 2 agents, but 1"),
        ({"player_0": [0, 0]}, "No policy was given for player_1"),
        ({"player_0": [0, 0], "player1": [0, 0]}, "Did you mean 'player_1'"),
        (7, "dict or list"),
        ([[0, 0], [0, 2]], "player_1 must choose whole numbers from 0 to 1"),
        ([[0.5, 0.5], [0, 0]], "player_0 must choose whole numbers"),
        ([[0, 0], [[2, -1], [0, 1]]], "not negative"),
        ([[0, 0], [[1, 1], [0, 1]]], "sum to 1"),
        ([[0, 0], [0, 0, 0]], r"shape \(2, 2\)"),
        ([[0, 0], lambda seen: 0], "each of the 2 observations"),
    ],
)
def test_bad_policies_are_refused(policies, message):
    with pytest.raises((ValueError, TypeError), match=message):
        joint_policy(dbce_envs.make_game("nosde"), policies)
