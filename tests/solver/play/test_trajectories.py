import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.utils import BaseParallelWrapper, BaseWrapper
from scipy.stats import chi2_contingency, chisquare

import dbce_envs
from dbce_envs import MarkovGame, make_game, parallel_env
from dbce_solver import (
    DensityFunction,
    DensityTarget,
    Fairness,
    Frequency,
    Mediator,
    Safety,
    Trajectories,
    certify,
    rollout,
    sample,
    solve,
)
from dbce_solver.play.playing import BATCH

both = pytest.mark.parametrize("play", [sample, rollout])


def chain(terminal=()):
    """a -> b -> c -> c, paying 1, 2, 0."""
    moves = np.eye(3)[[[1], [2], [2]]]
    return MarkovGame(moves, [[[1]], [[2]], [[0]]], (1,), "a", 0.5, state_names=list("abc"), terminal=terminal)


def risky():
    """Random moves, a terminal state, and an action that one state lacks."""
    rng = np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.ones(3), (3, 4)), rng.normal(size=(3, 4, 2))
    moves[2], rewards[2] = [0, 0, 1], 0
    return MarkovGame(moves, rewards, (2, 2), [0.3, 0.7, 0], terminal=[2], state_actions={1: [[None, "x"], ["y", "z"]]})


def some_policy(game, seed=0):
    weights = np.random.default_rng(seed).uniform(0.3, 1, game.allowed.shape) ** 2 * game.allowed
    return weights / weights.sum(axis=1, keepdims=True)


def events(run):
    """How often each state, actions, rewards and next state occur at the second step."""
    rows = np.column_stack([run.states[:, 1:3], run.actions[:, 1], run.rewards[:, 1], run.lengths, run.terminated])
    return Counter(map(tuple, rows.tolist()))


@pytest.mark.parametrize("game", [*map(make_game, ["fair_gamble", "collect_explore", "nosde"]), risky()], ids=str)
def test_sampler_and_rollout_have_one_distribution(game):
    policy = some_policy(game)
    stepped = events(rollout(game, policy, episodes=4000, steps=2))
    batched = events(sample(game, policy, episodes=2 * BATCH + 7, steps=2))
    common = [key for key, count in (stepped + batched).items() if count >= 25]
    table = [[counts[key] for key in common] for counts in (stepped, batched)]
    assert sum(table[0]) > 0.98 * stepped.total()
    assert chi2_contingency(table).pvalue > 1e-3


@both
def test_steps_follow_the_policy_and_the_model(play):
    game = risky()
    policy, run = some_policy(game), play(game, some_policy(game), episodes=6000, steps=1)
    law = game.initial[:, None, None] * policy[:, :, None] * game.transitions.toarray().reshape(3, 4, 3)
    state, after, action = run.states[:, 0], run.states[:, 1], run.actions[:, 0] @ [2, 1]
    counts = np.bincount((state * 4 + action) * 3 + after, minlength=law.size).reshape(law.shape)
    assert not counts[law == 0].any()
    assert chisquare(counts[law > 0], 6000 * law[law > 0]).pvalue > 1e-3
    assert np.array_equal(run.rewards[:, 0], game.rewards[state, action])


@pytest.mark.parametrize("name", dbce_envs.GAMES)
def test_mean_discounted_return_is_the_certified_value(name):
    game = make_game(name).replace(discount=0.7)
    policy = some_policy(game)
    returns = sample(game, policy, episodes=4000, steps=40).discounted_returns
    miss = np.abs(returns.mean(axis=0) - certify(game, policy).start_values)
    assert (miss < 4 * returns.std(axis=0) / np.sqrt(4000)).all()


@both
def test_an_episode_that_terminates_is_padded(play):
    run = play(chain(["c"]), "random", episodes=2, steps=4)
    assert run.states.tolist() == [[0, 1, 2, 2, 2]] * 2
    assert run.actions[..., 0].tolist() == [[0, 0, -1, -1]] * 2
    assert run.rewards[..., 0].tolist() == [[1, 2, 0, 0]] * 2
    assert (run.lengths.tolist(), run.terminated.tolist()) == ([2, 2], [True, True])
    assert (run.returns.tolist(), run.discounted_returns.tolist()) == ([[3]] * 2, [[2]] * 2)
    assert run.distance(Safety("c"))[0] == pytest.approx([0, 0, 1 / 3, 2 / 4])
    assert [play(chain(["c"]), "random", steps=steps).terminated[0] for steps in (1, 2)] == [False, True]


@both
def test_seeds_and_default_length(play):
    env = parallel_env("fair_gamble", max_cycles=30)
    first, again, other = (play(env, "random", episodes=2, seed=seed) for seed in (1, 1, 2))
    assert first.rewards.shape == (2, 30, 2)
    assert np.array_equal(first.rewards, again.rewards)
    assert np.array_equal(first.actions, again.actions)
    assert not np.array_equal(first.actions, other.actions)
    assert not np.array_equal(*first.rewards)
    assert play(env.model, "random").lengths.tolist() == [250]
    assert play(env.model, "random", steps=300).lengths.tolist() == [300]


def test_measures_by_hand():
    states = np.array([[0, 3, 0, 1, 0, 3]])
    zeros = np.zeros((1, 5, 2))
    run = Trajectories(make_game("fair_gamble"), states, zeros, zeros, np.array([5]), np.array([False]))
    safety, frequency = np.array([0, 1 / 2, 1 / 3, 1 / 4, 1 / 5]), Frequency("game_3", 0.25)
    assert run.visits("game_3").tolist() == [[0, 1, 1, 1, 1]]
    assert run.distance(Safety("game_3"))[0] == pytest.approx(safety)
    assert run.distance(frequency)[0] == pytest.approx(safety - 0.25)
    assert run.distance(Fairness("game_1", "game_3"))[0] == pytest.approx([0, -1 / 2, -1 / 3, 0, 0])
    assert run.distance(Safety("game_3") + 2 * frequency)[0] == pytest.approx(safety + 2 * abs(safety - 0.25))
    assert run.distance(DensityFunction(lambda d: d[0] ** 2, ["game_3"]))[0] == pytest.approx(100 * safety**2)
    assert not run.distance(None).any()


@given(st.integers(0, 2**32))
def test_a_linear_requirement_and_its_function_agree(seed):
    rng, run = np.random.default_rng(seed), rollout(parallel_env(risky(), max_cycles=3), "random", steps=6, seed=seed)
    weights, target = rng.normal(size=3), 30 * rng.normal()
    as_function = run.distance(lambda density: abs(weights @ density - target))
    assert abs(run.distance(DensityTarget(weights, target))) == pytest.approx(as_function)


def test_a_truncated_episode_keeps_its_last_distance():
    run = rollout(parallel_env(chain(), max_cycles=2), "random", steps=4)
    assert (run.lengths[0], run.terminated[0]) == (2, False)
    assert run.visits("b").tolist() == [[0, 1, 1, 1]]
    assert run.distance(Safety("b")).tolist() == [[0, 0.5, 0.5, 0.5]]


class AllHunt(BaseParallelWrapper):
    def step(self, actions):
        seen, rewards, ended, _, infos = self.env.step(dict.fromkeys(actions, 1))
        cut_short = dict.fromkeys(actions, rewards["hunter_0"] < 0)
        return dict.fromkeys(seen, "fog"), {a: 10 * r for a, r in rewards.items()}, ended, cut_short, infos


def test_rollout_honours_parallel_wrappers_and_sample_says_that_it_does_not():
    env, heard = AllHunt(parallel_env(make_game("hunters").replace(initial="all_home"))), []
    everyone_guards = np.eye(8)[[0] * 8]
    run = rollout(env, everyone_guards, steps=3, agents={"hunter_1": lambda seen, told: heard.append(seen) or told})
    assert run.states.tolist() == [[0, 7, 7, 7]]
    assert run.rewards[0, :, 0] == pytest.approx([12, -35, 0])
    assert run.lengths.tolist() == [2]
    assert heard[1] == "fog"
    with pytest.warns(UserWarning, match="wrappers"):
        sample(env, everyone_guards)


def test_rollout_honours_aec_wrappers():
    class Dare(BaseWrapper):
        def step(self, action):
            super().step(None if action is None else 1)

    assert not rollout(Dare(dbce_envs.env("chicken", max_cycles=5)), "random", episodes=2).rewards.any()
    plain = sample(dbce_envs.env("chicken", max_cycles=5), [[1, 0, 0, 0]])
    assert plain.returns.tolist() == [[30, 30]]


def test_mediator_correlates_and_disobedience_does_not_pay():
    solution = solve(make_game("chicken"), prefer="welfare")
    mediator = Mediator(solution, seed=0)
    counts = Counter(tuple(mediator.recommend("road").values()) for _ in range(4000))
    assert set(counts) == {(0, 0), (0, 1), (1, 0)}
    assert chisquare([counts[0, 0], counts[0, 1], counts[1, 0]], [2000, 1000, 1000]).pvalue > 1e-3

    def contrary(observation, told):
        assert (observation.tolist(), type(told)) == ([1], int)
        return 1 - told

    obedient = rollout(solution.game, solution, steps=4000)
    rebel = rollout(solution.game, solution, steps=4000, agents={"driver_0": contrary})
    assert np.array_equal(rebel.actions, obedient.actions ^ [1, 0])
    assert obedient.rewards[..., 0].mean() == pytest.approx(5.25, abs=0.1)
    assert rebel.rewards[..., 0].mean() == pytest.approx(5.0, abs=0.15)


def test_mediator_is_independent_of_an_env_with_the_same_seed():
    mediator, rng = Mediator(make_game("chicken"), [[0.5, 0.5, 0, 0]], seed=3), np.random.default_rng(3)
    agree = [mediator.recommend(0)["driver_1"] == (rng.random() >= 0.5) for _ in range(1000)]
    assert 0.44 < np.mean(agree) < 0.56


def test_sampler_memory_is_that_of_the_steps_kept():
    game = make_game("warehouse")
    tracemalloc.start()
    run = sample(game, "random", episodes=5000, steps=200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * (run.states.nbytes + run.actions.nbytes + run.rewards.nbytes)


@both
@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("random", {"episodes": 0}, "episodes must be"),
        ("random", {"steps": 2.5}, "steps must be"),
        ("random", {"steps": 1, "seed": -1}, "seed must be"),
        ("random", {}, "no max_cycles"),
        ("random", {"episodes": 10**12, "steps": 10**12}, "do not fit in memory"),
        ("randm", {}, "Did you mean 'random'"),
        ([[1, 1, 0, 0]], {}, "sum to 1"),
        ([[1, 0]], {}, "must have shape"),
        (certify(MarkovGame(np.ones((1, 4, 1)), np.ones((1, 4, 1)), (4,)), [[1, 0, 0, 0]]), {}, "cannot be played"),
    ],
)
def test_bad_input(play, policy, options, message):
    with pytest.raises(ValueError, match=message):
        play(
            parallel_env("chicken", max_cycles=None),
            policy,
            **({"steps": 1} if "episodes" in options else {}) | options,
        )


def test_bad_agents():
    game = make_game("chicken")
    with pytest.raises(ValueError, match="Did you mean 'driver_0'"):
        rollout(game, "random", agents={"driver0": max})
    with pytest.raises(TypeError, match="functions"):
        rollout(game, "random", agents={"driver_0": 1})
    with pytest.raises(ValueError, match="action of driver_0"):
        rollout(game, "random", agents={"driver_0": lambda seen, told: 2})
    with pytest.raises(TypeError, match="a game and a policy"):
        Mediator(game)
