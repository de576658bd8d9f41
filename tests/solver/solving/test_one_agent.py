"""One agent's game is settled by policy iteration, however little is at stake in some of its states."""

import numpy as np
import pytest

from dbce_envs import from_rule
from dbce_solver import Safety, solve


@pytest.mark.parametrize("asked", [None, Safety("3")])
@pytest.mark.parametrize(("cells", "discount"), [(150, 0.8), (250, 0.9), (600, 0.5), (2500, 0.99)])
def test_a_long_corridor_is_walked_at_once(cells, discount, asked):
    def rule(cell, moves):
        return [(0.8, cell + moves[0] if cell else 1, [-1]), (0.2, cell, [-1])]

    game = from_rule(rule, 0, {"walker": [-1, 1]}, terminal=lambda cell: cell == cells, discount=discount)
    solution = solve(game, asked)
    assert solution.solved
    assert {entry.stage for entry in solution.history} == {"dbcpi"}
    # Each cell takes a geometric number of steps, which discounts what follows by this factor.
    factor = 0.8 * discount / (1 - 0.2 * discount)
    left = cells - np.array(game.state_names, int)
    assert solution.values[:, 0] == pytest.approx(-(1 - factor**left) / (1 - discount), rel=1e-9)


def test_a_search_that_is_cut_short_falls_back_on_policy_iteration(monkeypatch):
    def rule(cell, moves):
        return [(0.8, max(cell + moves[0], 0), [-1]), (0.2, max(cell - moves[0], 0), [-1])]

    def run_out(activity, done):
        monkeypatch.setattr("time.monotonic", lambda: 1000.1)

    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    game = from_rule(rule, 0, {"walker": [-1, 1]}, terminal=lambda cell: cell == 200, discount=0.9)
    solution = solve(game, Safety("100", of="episodes"), time_limit=1000, progress=run_out)
    assert (solution.solved, solution.stopped) == (True, "time_limit")
