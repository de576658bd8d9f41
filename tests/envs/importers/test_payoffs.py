import numpy as np
import pytest
from same_game import assert_same_game, rows_by_name

from dbce_envs import from_payoffs
from dbce_solver import solve

A = np.array([[3, -1], [-2, 1]])


def test_a_zero_sum_game_has_the_value_of_the_formula():
    value = (3 * 1 - (-1) * (-2)) / (3 + 1 + 1 + 2)
    assert solve(from_payoffs(A, -A)).values[0] == pytest.approx([value, -value])
    assert solve(from_payoffs(A, -A, discount=0.9)).values[0] == pytest.approx([10 * value, -10 * value])


def test_each_axis_is_a_player():
    arrays = np.random.default_rng(0).normal(size=(3, 2, 3, 4))
    game = from_payoffs(*arrays, agent_names=list("xyz"), action_names=[list("ab"), list("cde"), list("fghi")])
    assert rows_by_name(game)["play", "b", "c", "h"][0] == arrays[:, 1, 0, 2].tolist()
    for together in (arrays, list(arrays), arrays.tolist()):
        assert_same_game(from_payoffs(together), from_payoffs(*arrays))
    assert solve(from_payoffs([1, 5, 2])).policy.tolist() == [[0, 1, 0]]


def test_an_array_that_may_list_the_players_last_says_how_it_was_read():
    for clear in ([A, -A], (A.tolist(), (-A).tolist())):
        assert_same_game(from_payoffs(clear), from_payoffs(A, -A))
    for unclear in (np.array([A, -A]), [[(3, -1), (-2, 1)], [(-3, 1), (2, -1)]]):
        with pytest.warns(UserWarning, match="first axis .* was taken for the player"):
            assert_same_game(from_payoffs(unclear), from_payoffs(A, -A))


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ([A], "pass A and -A"),
        ([np.ones((3, 4, 2))], "moveaxis"),
        ([np.ones((2, 3)), np.ones((3, 2))], r"QuantEcon.*B\.T"),
        ([[np.ones((2, 3)), np.ones((3, 2))]], r"QuantEcon.*B\.T"),
        ([A, A, A], "3 players need one shape, with an axis"),
        ([[[]], [[]]], "at least one action"),
        ([[[1, 2], [3]], A], "rectangular"),
        ([A, [[0, np.nan], [0, 0]]], "must be finite"),
        ([3], "an array for each player"),
    ],
)
def test_what_is_wrong_is_named(arrays, words):
    with pytest.raises(ValueError, match=words):
        from_payoffs(*arrays)
