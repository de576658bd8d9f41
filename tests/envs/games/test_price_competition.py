import itertools

import numpy as np
import pytest

from dbce_envs import make_game, parallel_env
from dbce_solver import certify, joint_policy, task


@pytest.mark.parametrize("prices", [2, 5, 12])
def test_the_rules(prices):
    game, grid = make_game("price_competition", prices=prices), [1.1 * k / (prices - 1) for k in range(prices)]
    assert game.allowed.sum() == 2 * prices**2
    for mover, standing, offer in itertools.product((0, 1), range(prices), range(prices)):
        state, joint = mover * prices + standing, offer if mover else offer * prices
        low = grid[min(standing, offer)]
        share = 1 if offer < standing else 0.5 if offer == standing else 0
        assert game.allowed[state, joint]
        assert game.rewards[state, joint, [mover, 1 - mover]] == pytest.approx(
            low * (2 - low) * np.r_[share, 1 - share]
        )
        assert game.transitions[[state * prices**2 + joint]].indices.tolist() == [(1 - mover) * prices + offer]


def test_names_masks_and_text():
    env = parallel_env("price_competition", render_mode="ansi")
    _, infos = env.reset(options={"state": "firm_1_faces_0.5"})
    assert [info["action_mask"].sum() for info in infos.values()] == [1, 12]
    with pytest.raises(ValueError, match="firm_0 has no action 3"):
        env.step({"firm_0": 3, "firm_1": 4})
    assert env.step({"firm_0": 0, "firm_1": 4})[1] == {"firm_0": 0, "firm_1": 0.64}
    assert env.render().splitlines()[:3] == [
        "price_competition, step 1: firm_0_faces_0.4",
        "  firm 0  ##########             0.5    to move",
        "  firm 1  ########               0.4    PRICE WAR",
    ]


def test_a_focal_price_is_an_equilibrium():
    """Both hold 0.5, and answer a cut with a war at 0.1, from which the next to move relents."""
    game = make_game("price_competition")
    reply = [1 if price in (2, 3, 4) else 5 for price in range(12)]
    proof = certify(game, joint_policy(game, [reply + [0] * 12, [0] * 12 + reply]), task(game, "no_war"))
    assert proof.max_regret < 1e-12
    assert proof.error == pytest.approx((5 + 3 * 0.95) / 12)  # five starts are in a war, and three stay a step longer
    assert proof.values[5] == pytest.approx([0.375 / 0.05] * 2)
