import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from dbce_envs import MarkovGame, Outcomes, make_game


def arguments(**changes):
    tables = {"transitions": np.full((2, 6, 2), 0.5), "rewards": np.arange(24.0).reshape(2, 6, 2)}
    return tables | {"action_counts": (2, 3), "state_names": ["dry", "wet"]} | changes


def spoiled(table, value):
    array = arguments()[table]
    array[1, 5] = value
    return {table: array}


def test_dense_and_sparse_transitions_make_the_same_game():
    table = np.random.default_rng(0).dirichlet([1, 1], (2, 6))
    for given in (table, table.tolist(), sp.coo_matrix(table.reshape(12, 2))):
        game = MarkovGame(**arguments(transitions=given))
        assert np.array_equal(game.transitions.toarray(), table.reshape(12, 2))
    assert game.initial.tolist() == [0.5, 0.5]
    assert game.joint_actions.tolist() == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2]]


def test_float32_rows_are_rescaled():
    table = np.random.default_rng(0).dirichlet([1, 1], (2, 6)).astype(np.float32)
    assert MarkovGame(**arguments(transitions=table)).transitions.sum(axis=1) == pytest.approx(np.ones(12), abs=1e-15)


WHERE = r"state 1 \(wet\), joint action 5 \(action_1, action_2\)"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (spoiled("transitions", [0.5, 0.4]), f"sum to 1:\n  {WHERE}: the sum is 0.9"),
        (spoiled("transitions", [1.5, -0.5]), f"not be negative:\n  {WHERE}"),
        (spoiled("transitions", [np.nan, 1]), f"be finite:\n  {WHERE}"),
        (spoiled("rewards", np.inf), f"be finite:\n  {WHERE}"),
        ({"transitions": np.zeros((2, 6, 2))}, "and 4 more"),
        ({"transitions": np.ones((2, 6, 1))}, r"shape \(2, 6, 2\) or \(12, 2\)"),
        ({"transitions": [[[1], [0, 1]]]}, "rectangular"),
        ({"rewards": np.zeros((2, 6))}, r"shape \(states, 6, 2\)"),
        ({"action_counts": (2, 0)}, "at least 1"),
        ({"action_counts": 6}, "each agent's number"),
        ({"discount": 1}, "from the state 'dry' play can go on for ever"),
        ({"discount": -0.1}, "from 0 to 1"),
        ({"discount": np.nan}, "finite"),
        ({"initial": [0.5, 0.6]}, "sum to 1"),
        ({"initial": [1.5, -0.5]}, r"state 1 \(wet\)"),
        ({"initial": "wett"}, "Did you mean 'wet'"),
        ({"state_names": ["dry", "dry"]}, "repeat: 'dry'"),
        ({"labels": {"dry": [1, 0]}}, "also a state's name"),
        ({"labels": {"bad": [1, 0, 0]}}, "2 finite weights"),
        ({"terminal": ["wet"]}, "lead to itself and pay nothing"),
        ({"state_actions": {"wet": [["a"], []]}}, "agent_1 must have"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        MarkovGame(**arguments(**changes))


@pytest.mark.parametrize("duplicate", [lambda game: game, copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))])
def test_a_game_cannot_be_changed(duplicate):
    given = arguments(labels={"damp": ["wet"]}, tasks={"safety": {"avoid": "damp"}})
    game = duplicate(MarkovGame(**given))
    given["rewards"][:] = given["transitions"][:] = 0
    game.tasks["safety"].clear()
    game.transitions.data = np.zeros(24)
    with pytest.raises(AttributeError, match="replace"):
        game.discount = 0.5
    with pytest.raises(TypeError):
        game.labels["more"] = np.ones(2)
    for array in (game.rewards, game.initial, game.labels["damp"], game.transitions.data, game.allowed):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    assert (game.rewards.sum(), game.transitions.sum(), game.tasks) == (276, 12, {"safety": {"avoid": "damp"}})


def test_replace_keeps_the_rest():
    game = make_game("fair_gamble")
    changed = game.replace(discount=0.5, initial="lobby")
    assert (changed.discount, changed.initial.tolist(), game.discount) == (0.5, [1, 0, 0, 0], 0.99)
    assert np.array_equal(changed.outcomes.rewards, game.outcomes.rewards)
    assert game.replace(rewards=game.rewards + 1).outcomes is None


def test_outcomes_are_averaged():
    outcomes = Outcomes([1, 0, 0, 0], [1, 0.25, 0.25, 0.5], [1, 0, 1, 1], [[0], [4], [8], [-2]])
    game = MarkovGame.from_outcomes(outcomes, 2, (1,))
    assert game.transitions.toarray().tolist() == [[0.25, 0.75], [0, 1]]
    assert game.rewards.ravel().tolist() == [2, 0]
    with pytest.raises(ValueError, match="must average"):
        game.replace(rewards=game.rewards + 1, outcomes=outcomes)


def test_fair_lotteries_average_to_exactly_the_same():
    outcomes = Outcomes([0, 0, 1, 1], [0.1, 0.9, 1 / 3, 2 / 3], [0] * 4, [[900.1], [-99.9], [2.1], [-0.9]])
    assert np.ptp(MarkovGame.from_outcomes(outcomes, 1, (2,)).rewards) == 0


def test_rows_of_actions_that_do_not_exist_are_ignored():
    game = MarkovGame(**arguments(**spoiled("transitions", np.nan), state_actions={"wet": [["row"], ["a", None, "c"]]}))
    assert game.allowed.tolist() == [[True] * 6, [True, False, True, False, False, False]]
    assert game.joint_action_names("wet", 2) == ("row", "c")
    assert np.isfinite(game.transitions.data).all()
