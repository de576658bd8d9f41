"""A preference only breaks ties."""

import numpy as np
import oracle
import pytest
from marks import slow_after

from dbce_solver import AtMost, Safety, solve
from dbce_solver.problem.model import Units


@pytest.mark.parametrize("prefer", ["welfare", "egalitarian"])
@pytest.mark.parametrize("asked", [Safety([0, 1]), AtMost([0, 1], 0.05, of="steps")], ids=["safety", "steps"])
@pytest.mark.parametrize("seed", slow_after(1, range(5)))
def test_a_preference_never_raises_the_error(seed, asked, prefer):
    game = oracle.random_game("general", 5, (2, 3), seed)
    plain, rich = solve(game, asked, effort=0.05), solve(game, asked, effort=0.05, prefer=prefer)
    assert rich.status in (plain.status, "optimal")
    assert rich.error <= plain.error + 1e-6


@pytest.mark.parametrize(
    ("rewards", "scale"),
    [
        ([0, 0.3 - 0.1 - 0.2, 0.5, -0.5], 1),
        ([0, 0.3 - 0.1 - 0.2, 0.5, -1e9], 0.5),
        ([0, 3e6 * (0.3 - 0.1 - 0.2), 1e6], 1e6),
        ([0, 1, -1e18], 1),
        ([0, 1e-9, -1e-3], 1e-9),
    ],
)
def test_what_a_sum_leaves_of_zero_does_not_set_the_units(rewards, scale):
    assert Units.of(np.array(rewards)[:, None]).scale == pytest.approx(scale, rel=1e-9, abs=0)


def test_such_a_reward_changes_no_answer():
    game = oracle.random_game("ties", 6, (2, 2), 3)
    dusty = game.replace(rewards=np.where(game.rewards == 0, (np.arange(6) % 2)[:, None, None] * 3e-17, game.rewards))
    found = [solve(each, AtMost([0, 1], 0.1, of="steps"), prefer="welfare", effort=0.05) for each in (game, dusty)]
    assert (found[1].error, found[1].welfare) == pytest.approx((found[0].error, found[0].welfare), abs=1e-4)
