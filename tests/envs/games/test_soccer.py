import numpy as np
import pytest
from scipy.optimize import linprog

from dbce_envs import make_game, parallel_env
from dbce_envs.rendering.renderer import scene_for
from dbce_solver import solve, task


def after(game, state, *moves):
    joint = np.ravel_multi_index([game.action_names[0].index(move) for move in moves], (5, 5))
    row = game.transitions[[game.state_index(state) * 25 + joint]].toarray()[0]
    odds = {game.state_names[s]: row[s] for s in row.nonzero()[0]}
    return odds, game.rewards[game.state_index(state), joint].tolist()


@pytest.mark.parametrize(
    ("state", "moves", "odds", "won"),
    [
        ("b2-d3-0", ("north", "west"), {"b3-c3-0": 1}, 0),
        ("b2-d2-0", ("east", "west"), {"c2-d2-0": 0.5, "b2-c2-1": 0.5}, 0),  # the second to move walks into the first
        ("b2-c2-0", ("east", "stand"), {"b2-c2-1": 1}, 0),
        ("b2-c2-0", ("stand", "west"), {"b2-c2-0": 1}, 0),
        ("b2-c2-0", ("east", "north"), {"b2-c3-1": 0.5, "c2-c3-0": 0.5}, 0),
        ("b2-c2-0", ("east", "west"), {"b2-c2-0": 0.5, "b2-c2-1": 0.5}, 0),
        ("e2-a1-0", ("east", "west"), {"goal_by_0": 1}, 1),
        ("e4-a3-0", ("east", "west"), {"e4-a3-0": 1}, 0),  # wide of the goal, and without the ball
        ("a2-e3-0", ("west", "east"), {"a2-e3-0": 1}, 0),  # no own goals
        ("e2-a3-1", ("east", "west"), {"goal_by_1": 1}, -1),
        ("e2-e3-1", ("east", "south"), {"e2-e3-0": 0.5, "goal_by_0": 0.5}, 0.5),
    ],
)
def test_the_rules(state, moves, odds, won):
    assert after(make_game("soccer"), state, *moves) == (odds, [won, -won])


def test_the_start_the_labels_and_the_floor():
    game = make_game("soccer")
    assert (game.n_states, [game.state_names[s] for s in game.initial.nonzero()[0]]) == (762, ["b2-d3-0", "b2-d3-1"])
    for state, weights in {"b2-c2-0": [1, 1, 0], "b2-c3-1": [0, 0, 1], "goal_by_0": [0, 0, 0]}.items():
        assert [game.labels[label][game.state_index(state)] for label in ("contact", "ball_0", "ball_1")] == weights
    shape, cells, marks = scene_for(game).floor()
    assert (shape, cells[game.state_index("a4-e1-1")].tolist(), cells[-1].tolist()) == ((4, 5), [0, 19], [-1, -1])
    assert marks["goal mouth"].tolist() == [5, 9, 10, 14]


def test_a_goal_pays_in_full_and_ends_the_episode():
    env, paid = parallel_env("soccer"), set()
    for seed in range(20):
        env.reset(seed=seed, options={"state": "e2-e3-1"})
        _, rewards, ended, *_ = env.step({"player_0": 4, "player_1": 2})
        paid.add((*rewards.values(), ended["player_0"]))
    assert paid == {(0, 0, False), (1, -1, True)}


def shapley_step(game, values):
    """Each state's matrix game, solved for player 0 in one block-diagonal LP."""
    n = game.n_states
    q = (game.rewards[..., 0].ravel() + game.discount * game.transitions @ values).reshape(n, 5, 5)
    rows = np.zeros((n, 5, n, 6))
    rows[np.arange(n), :, np.arange(n)] = np.concatenate([-q.swapaxes(1, 2), np.ones((n, 5, 1))], axis=2)
    mix, bounds = np.kron(np.eye(n), [1, 1, 1, 1, 1, 0]), ([(0, 1)] * 5 + [(None, None)]) * n
    return linprog(mix.sum(axis=0) - 1, rows.reshape(5 * n, -1), np.zeros(5 * n), mix, np.ones(n), bounds).x[5::6]


def test_an_equilibrium_has_the_minimax_values():
    game = make_game("soccer", rows=2, columns=4).replace(discount=0.6)
    values = np.zeros(game.n_states)
    for _ in range(25):
        values = shapley_step(game, values)
    solution = solve(game, task(game, "safety"), effort=0.01)
    assert solution.solved
    assert solution.values == pytest.approx(np.c_[values, -values], abs=1e-5)
    assert game.initial @ values == pytest.approx(0, abs=1e-9)
