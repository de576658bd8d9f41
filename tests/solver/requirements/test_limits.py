"""`AtMost` and `AtLeast`, against a linear program on games where every policy is an equilibrium."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dbce_envs import MarkovGame, make_game, read_table, write_table
from dbce_solver import AtLeast, AtMost, Safety, baselines, load, sample, save, solve, task

THREE = AtMost("game_3", 0.05) + AtLeast("game_1", 0.3) + AtLeast("game_2", 0.1)


def steered(seed, states=5, actions=3, discount=0.9):
    """One agent moves and is paid nothing. The other is paid and has no choice."""
    rng = np.random.default_rng(seed)
    rewards = rng.random((states, actions, 2)) * [0, 1]
    return MarkovGame(rng.dirichlet([0.3] * states, (states, actions)), rewards, (actions, 1), discount=discount)


def by_linear_program(game, limits):
    """The least weighted miss of `(weight, sign, states, share)` limits, and the best welfare at that miss."""
    states, actions, count = game.n_states, game.n_joint_actions, len(limits)
    owner = np.repeat(np.eye(states), actions, axis=1)
    flow = np.hstack([owner - game.discount * game.transitions.toarray().T, np.zeros((states, count))])
    rows = np.hstack([[sign * owner[chosen].sum(axis=0) for _, sign, chosen, _ in limits], -np.eye(count)])
    caps = [sign * share / (1 - game.discount) for _, sign, _, share in limits]
    miss = np.r_[np.zeros(states * actions), [weight for weight, *_ in limits]]
    least = linprog(miss, rows, caps, flow, game.initial).fun
    paid = np.r_[game.rewards.sum(axis=2).ravel(), np.zeros(count)]
    return least, -linprog(-paid, np.vstack([rows, miss]), [*caps, least + 1e-9], flow, game.initial).fun


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 1000),
    st.lists(
        st.tuples(
            st.sampled_from([1, 0.5, 3]),
            st.sampled_from([1, -1]),
            st.lists(st.integers(0, 4), min_size=1, max_size=3, unique=True),
            st.floats(0.02, 0.7),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_the_least_miss_and_then_the_best_welfare(seed, limits):
    game = steered(seed)
    asked = sum(weight * (AtMost if sign > 0 else AtLeast)(states, share) for weight, sign, states, share in limits)
    least, welfare = by_linear_program(game, limits)
    solution = solve(game, asked, prefer="welfare")
    assert solution.status == "optimal"
    assert (solution.error, solution.lower_bound) == pytest.approx((least, least), abs=1e-5)
    assert solution.welfare == pytest.approx(welfare, abs=2e-3)
    assert all(part.met for part in solution.parts) == (least < 1e-7)
    assert solution.reason.startswith("No policy can meet") == (least > 1e-7)
    assert sum(part.weight * part.missed_by for part in solution.parts) == pytest.approx(0.1 * least, abs=1e-5)


@pytest.mark.parametrize("method", ["exact", "sampled"])
@pytest.mark.parametrize("prefer", [None, "welfare", "egalitarian"])
def test_three_limits_hold_at_once(method, prefer):
    solution = solve("fair_gamble", THREE, method=method, prefer=prefer, max_steps=20_000)
    first, second, third = solution.density[1:]
    assert min(first - 30, second - 10, 5 - third) > -1e-5
    assert [part.share for part in solution.parts] == pytest.approx([third / 100, first / 100, second / 100])


def test_td_and_the_baselines_take_limits():
    game, asked = steered(3), AtMost([0, 1], 0.2)
    least, welfare = by_linear_program(game, [(1, 1, [0, 1], 0.2)])
    assert solve(game, asked, method="td", max_steps=2000, max_iterations=5).error == pytest.approx(least, abs=1e-5)
    assert baselines.constrained(game, asked, least + 1e-9).welfare == pytest.approx(welfare, abs=1e-3)
    with pytest.raises(ValueError, match="states to avoid"):
        baselines.reward_modified(game, AtLeast(0, 0.2), 1)


def test_a_limit_that_lost_to_another_part_is_not_called_impossible():
    solution = solve("fair_gamble", AtLeast("game_1", 0.3) + 2 * Safety("game_1"))
    assert [part.met for part in solution.parts] == [False, False]
    assert solution.reason.startswith("The limits are not met")
    assert solve("fair_gamble", AtLeast("game_1", 0.6) + Safety("game_2")).reason.startswith("No policy can meet")


def test_a_trajectory_within_a_limit_has_no_distance():
    run = sample(make_game("fair_gamble"), "random", episodes=20, steps=12)
    shares = run.visits("game_1") / np.arange(1, 13)
    assert run.distance(AtMost("game_1", 0.2)) == pytest.approx(np.maximum(shares - 0.2, 0))
    assert run.distance(AtLeast("game_1", 0.2)) == pytest.approx(np.maximum(0.2 - shares, 0))


def test_limits_survive_saving_and_tables(tmp_path):
    tasks = {
        "three": {"at_most": {"game_3": 0.05}, "at_least": {"game_1": 0.3, "game_2": 0.1}},
        "mixed": {"avoid": "game_3", "at_least": [1, 2], "share": 0.4},
    }
    game = make_game("fair_gamble").replace(tasks=tasks)
    save(solve(game, 2 * THREE), tmp_path / "s.dbce")
    write_table(game, tmp_path / "g.csv")
    assert load(tmp_path / "s.dbce").requirement == 2 * THREE
    for again in (load(tmp_path / "s.dbce").game, read_table(tmp_path / "g.csv")):
        assert task(again, "three") == THREE
        assert task(again, "mixed") == Safety("game_3") + AtLeast([1, 2], 0.4)
    assert AtMost("game_1", 0.3) != AtLeast("game_1", 0.3)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"at_most": "game_1"}, "must be made of"),
        ({"at_most": {"game_1": 0.1}, "share": 0.1}, "must be made of"),
        ({"at_most": "game_1", "at_least": "game_2", "share": 0.1}, "must be made of"),
        ({"at_most": {}}, "must be made of"),
        ({}, "must be made of"),
        ({"at_least": {"game_1": 20}}, "from 0 to 1"),
        ({"at_least": {1: 0.2}}, "labels or state names"),
    ],
)
def test_a_malformed_task_is_explained(terms, words):
    with pytest.raises(ValueError, match=words):
        task(make_game("fair_gamble").replace(tasks={"t": terms}), "t")
