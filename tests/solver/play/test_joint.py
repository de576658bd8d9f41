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
