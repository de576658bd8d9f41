"""Sampling in envs that have a table."""

import itertools
import re
import time

import numpy as np
import oracle
import pytest
from pettingzoo.utils import BaseParallelWrapper

import dbce_envs
from dbce_envs import MarkovGame, MarkovGameEnv, parallel_env
from dbce_solver import ConvergenceWarning, Safety, certify, rollout, solve, task


class Paying(BaseParallelWrapper):
    """Counts the steps, and multiplies the rewards."""

    def __init__(self, env, factor=1.0):
        super().__init__(env)
        self.factor, self.steps = factor, 0

    def step(self, actions):
        seen, paid, *rest = self.env.step(actions)
        self.steps += 1
        return seen, {agent: self.factor * reward for agent, reward in paid.items()}, *rest


class DroppingOptions(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        return self.env.reset(seed=seed)


class Slipping(BaseParallelWrapper):
    """With probability 0.2 an action is the other one, or if `sticky` the one before."""

    def __init__(self, env, sticky=False):
        super().__init__(env)
        self.sticky, self.last, self.rng = sticky, {}, np.random.default_rng(0)

    def reset(self, seed=None, options=None):
        self.last = {}
        return self.env.reset(seed=seed, options=options)

    def step(self, actions):
        slips = self.last if self.sticky else {agent: 1 - action for agent, action in actions.items()}
        self.last = {agent: slips.get(agent, a) if self.rng.random() < 0.2 else a for agent, a in actions.items()}
        return self.env.step(self.last)


def two_rooms():
    """An action names the next room. Nothing is paid, but in the second room, which costs 1."""
    return MarkovGame(np.eye(2)[[[0, 1], [0, 1]]], [[[0], [0]], [[-1], [-1]]], (2,), initial=0, discount=0.9)


@pytest.mark.parametrize("seed", range(3))
def test_noise_invents_no_incentive_in_fair_gamble(seed):
    env = parallel_env("fair_gamble")
    assert solve(env, task(env.model, "frequency"), seed=seed, max_steps=20_000, refine=False).status == "optimal"


def test_by_default_sampling_goes_on_until_it_has_an_equilibrium():
    game = oracle.random_game("general", 4, (3, 3), 2)
    solution = solve(MarkovGameEnv(game), Safety(0), effort=0.1)
    assert solution.solved
    assert oracle.is_equilibrium(game, solution.policy, 1e-3)
    assert (solution.error_interval, solution.regret_bound, solution.game) == (None, None, game)


def test_a_cap_is_kept_and_the_steps_that_it_asks_for_are_enough():
    rng = np.random.default_rng(0)
    pennies = np.array([[1.0, -1], [-1, 1], [-1, 1], [1, -1]]) + np.array([[[0, 0]], [[1, -1]]])
    env = MarkovGameEnv(MarkovGame(rng.dirichlet([1, 1], (2, 4)), pennies, (2, 2), discount=0.9))
    with pytest.warns(ConvergenceWarning, match="steps would be enough"):
        short = solve(env, max_steps=500)
    assert short.env_steps == 500
    assert solve(env, max_steps=int(re.search(r"About ([\d,]+)", short.reason)[1].replace(",", ""))).solved


def test_what_is_not_random_is_not_sampled_again_and_again():
    solution = solve(parallel_env("warehouse"))
    assert solution.solved
    assert solution.env_steps == 3 * solution.game.allowed.sum()


def test_a_ruinous_action_changes_nothing():
    game = oracle.random_game("general", 3, (2, 2), 1)
    same = [0, 1, 0, 2, 3, 2]  # the second agent gets a third action, which does as its first and costs it dearly
    rewards = game.rewards[:, same] - 1e12 * np.outer([0, 0, 1, 0, 0, 1], [0, 1])
    ruinous = MarkovGame(oracle.dense(game)[:, same], rewards, (2, 3), game.initial, game.discount)
    solution = solve(MarkovGameEnv(ruinous), Safety(0), effort=0.1)
    assert solution.solved
    assert solution.error == pytest.approx(solve(game, Safety(0), effort=0.1).error, abs=0.01)


@pytest.mark.parametrize("method", ["sampled", "td"])
def test_a_solution_is_of_the_wrapped_env(method):
    env = Paying(MarkovGameEnv(MarkovGame([[[1], [1]]], [[[0], [1]]], (2,), discount=0.5)), factor=-1)
    solution = solve(env, method=method, max_steps=1000, max_iterations=5)
    assert (solution.policy.tolist(), solution.regret_bound, solution.env_steps) == ([[1, 0]], 0, env.steps)
    assert (solution.status, solution.game.rewards.ravel().tolist()) == ("optimal", [0, -1])
    assert "rewards are not those of its table" in solution.reason
    assert env.steps <= 1000


def test_the_error_is_that_of_the_wrapped_env():
    solution = solve(Slipping(MarkovGameEnv(two_rooms())), Safety(1), max_steps=20_000)
    low, high = solution.error_interval
    assert solution.solved
    assert low < 0.2 * 9 < high < low + 0.25  # each step but the first is a slip with probability 0.2


def test_sticky_actions_hide_a_state():
    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="not Markov"):
        solution = solve(Slipping(parallel_env("chicken"), sticky=True), max_steps=8000)
    assert (solution.status, solution.regret_bound) == ("unconverged", np.inf)


def test_a_wrapper_that_only_acts_late_in_an_episode_is_noticed():
    class Tiring(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({"agent_0": 1} if self.unwrapped.cycles >= 25 else actions)

    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="not Markov"):
        assert "moves are not those" in solve(Tiring(MarkovGameEnv(two_rooms())), Safety(1), max_steps=20_000).reason


def test_a_wrapper_that_changes_only_the_start_is_noticed():
    class Elsewhere(BaseParallelWrapper):
        def reset(self, seed=None, options=None):
            return self.env.reset(seed=seed, options=options or {"state": 1})

    solution = solve(Elsewhere(MarkovGameEnv(two_rooms())), Safety(1))
    assert (solution.status, solution.error) == ("optimal", pytest.approx(1))


@pytest.mark.parametrize("name", ["fair_gamble", "collect_explore"])
def test_a_wrapper_that_changes_nothing_leaves_the_table_in_charge(name):
    env = Paying(parallel_env(name))
    solution = solve(env, task(env.unwrapped.model, "safety"), max_steps=8000)
    assert (solution.status, solution.game, solution.env_steps) == ("optimal", env.unwrapped.model, env.steps)
    assert "agree with its table" in solution.reason


def test_a_subclass_is_stepped_and_learned():
    class Generous(MarkovGameEnv):
        def step(self, actions):
            seen, paid, *rest = super().step(actions)
            return seen, {agent: -reward for agent, reward in paid.items()}, *rest

    assert solve(Generous(two_rooms())).values[0, 0] == pytest.approx(9)
    with pytest.warns(UserWarning, match="wrapper"):
        solve(Generous(two_rooms()), method="exact")


def test_the_table_s_readers_warn_of_a_wrapper_that_may_matter():
    for read in (lambda env: solve(env, method="exact"), lambda env: certify(env, "random")):
        read(dbce_envs.env("chicken"))
        with pytest.warns(UserWarning, match="wrapper Paying") as seen:
            read(Paying(parallel_env("chicken")))
        assert seen[0].filename == __file__


def test_slow_steps_leave_time_to_solve(monkeypatch):
    # A step takes a second. Reading the clock takes a moment too, or a deadline could stay a rounding error away.
    env, readings = Paying(parallel_env("hunters")), itertools.count(time.monotonic(), 1e-6)
    monkeypatch.setattr(time, "monotonic", lambda: next(readings) + env.steps)
    solution = solve(env, Safety("unguarded"), time_limit=5000)
    assert (solution.status, solution.stopped) == ("optimal", "time_limit")
    assert env.steps < 5000


@pytest.mark.slow
def test_td_explores_so_its_equilibrium_is_a_true_one():
    env = parallel_env("collect_explore")
    solution = solve(env, task(env.model, "safety"), method="td")
    assert (solution.status, solution.env_steps, len(solution.history)) == ("optimal", 250_000, 250)
    assert oracle.relative_regret(env.model, solution.policy) < 1e-3


@pytest.mark.parametrize("method", ["sampled", "td"])
def test_the_seed_decides_the_answer(method):
    env = MarkovGameEnv(oracle.random_game("general", 3, (3, 3), 0))
    options = {"method": method, "max_steps": 2000, "max_iterations": 4, "refine": False, "tolerance": 10}
    first, again, other = (solve(env, Safety(0), seed=seed, **options).policy for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("method", ["sampled", "td"])
@pytest.mark.parametrize("terminal", [False, True])
def test_truncation_is_not_termination(method, terminal):
    # Take 5 now and end up with nothing, or take 1 for ever, which is worth 10.
    transitions, rewards = np.eye(2)[[[1, 0], [1, 1]]], [[[5], [1]], [[0], [0]]]
    game = MarkovGame(transitions, rewards, (2,), discount=0.9, terminal=[1] * terminal)
    solution = solve(Paying(MarkovGameEnv(game, max_cycles=1)), method=method, max_steps=4000, max_iterations=20)
    assert solution.values[0, 0] == pytest.approx(10)


@pytest.mark.parametrize("env", [dbce_envs.env("hunters"), DroppingOptions(parallel_env("hunters"))])
def test_aec_envs_and_envs_that_choose_their_own_start(env):
    assert solve(env, Safety("unguarded"), max_steps=30_000).status == "optimal"


def test_pairs_that_no_step_reaches_are_reported():
    game = MarkovGame(np.eye(2)[[[0, 0], [0, 0]]], np.zeros((2, 2, 1)), (2,), initial=0)
    with pytest.warns(RuntimeWarning, match="never reached 2 state-action pairs"):
        solve(DroppingOptions(MarkovGameEnv(game)), max_steps=500)


@pytest.mark.parametrize("play", [solve, lambda env: rollout(env, "random")])
def test_a_wrapper_that_resets_by_itself_is_refused(play):
    class Restarting(BaseParallelWrapper):
        def step(self, actions):
            result = self.env.step(actions)
            self.env.reset()
            return result

    with pytest.raises(ValueError, match="resets the env inside step"):
        play(Restarting(parallel_env("hunters", max_cycles=1)))


def test_a_reward_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        solve(Paying(parallel_env("hunters"), np.nan))


def test_the_later_stages_work_on_what_the_steps_showed():
    solution = solve(parallel_env("nosde"), max_steps=2000)
    assert solution.values[0] == pytest.approx([4, 16 / 3], abs=1e-3)
