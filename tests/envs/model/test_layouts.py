"""Each error gives an expression, and that expression gives the right game."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from same_game import assert_same_game

from dbce_envs import MarkovGame, from_rule

RNG = np.random.default_rng(0)
Q, R = RNG.dirichlet([1] * 3, (3, 2)), RNG.normal(size=(3, 2))
BY_ACTION, BY_NEXT = Q.swapaxes(0, 1), RNG.normal(size=(2, 3, 3))


@pytest.mark.parametrize(
    ("moves", "paid", "expected"),
    [
        (Q, R, R),
        (BY_ACTION, R, R),
        (BY_ACTION, R[:, :, None], R),
        ([sp.csr_matrix(p) for p in BY_ACTION], R, R),
        ([sp.csr_matrix(p) for p in BY_ACTION], R[:, :, None], R),
        (BY_ACTION, R[:, 0], R[:, [0, 0]]),
        (BY_ACTION, BY_NEXT, np.einsum("ast,ast->sa", BY_ACTION, BY_NEXT)),
    ],
)
def test_the_advice_gives_the_game_that_was_meant(moves, paid, expected):
    with pytest.raises(ValueError, match="must have shape") as caught:
        MarkovGame(moves, paid, [2])
    arrays = {"np": np, "P": moves, "R": paid}
    for advice in re.findall(r"pass (.*?)\.(?: |$)", str(caught.value)):
        if advice.startswith("np.stack"):
            moves = eval(advice, arrays)
        else:
            paid = eval(advice, arrays)
    assert_same_game(MarkovGame(moves, paid, [2]), MarkovGame(Q, expected[:, :, None], [2]), 1e-15)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((R, Q, 0.95), "transitions, rewards, action_counts, initial and discount, in that order"),
        ((R, Q, [2]), "QuantEcon has the rewards first"),
        ((Q.reshape(6, 3)[:5], R.ravel()[:5], [2]), "state-action pairs.*to_product_form"),
    ],
)
def test_quantecons_other_habits(arguments, words):
    with pytest.raises(ValueError, match=words):
        MarkovGame(*arguments)


def test_minus_infinity_points_to_state_actions():
    moves, paid = Q.copy(), R[:, :, None].copy()
    moves[1, 0], paid[1, 0] = 0, -np.inf
    with pytest.raises(ValueError, match=r"(?s)-inf cannot forbid.*state_actions.*state 1 .*joint action 0"):
        MarkovGame(moves, paid, [2])
    assert MarkovGame(moves, paid, [2], state_actions={1: [[None, "b"]]}).allowed[1].tolist() == [False, True]
    with pytest.raises(ValueError, match="-inf cannot forbid"):
        from_rule(lambda state, joint: [(1, 0, [-np.inf if joint[0] else 0])], 0, {"me": [0, 1]})
