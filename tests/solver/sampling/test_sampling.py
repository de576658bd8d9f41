import numpy as np
import oracle
import pytest
from pettingzoo.utils import BaseParallelWrapper

import dbce_envs
from dbce_envs import MarkovGame, MarkovGameEnv, parallel_env
from dbce_solver import ConvergenceWarning, Safety, rollout, solve, task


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


@pytest.mark.parametrize("seed", range(3))
def test_noise_invents_no_incentive_in_fair_gamble(seed):
    env = parallel_env("fair_gamble")
    assert solve(env, task(env.model, "frequency"), seed=seed, max_steps=20_000, refine=False).status == "optimal"


@pytest.mark.parametrize("method", ["sampled", "td"])
def test_q_comes_from_the_wrapped_env_and_the_certificate_from_the_model(method):
    env = Paying(MarkovGameEnv(MarkovGame([[[1], [1]]], [[[0], [1]]], (2,), discount=0.5)), factor=-1)
    with pytest.warns(ConvergenceWarning):
        solution = solve(env, method=method, max_steps=1000, max_iterations=5)
    assert (solution.policy.tolist(), solution.max_regret, solution.env_steps) == ([[1, 0]], 1, env.steps)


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
    solution = solve(MarkovGameEnv(game, max_cycles=1), method=method, max_steps=4000, max_iterations=20)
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
    game = oracle.random_game("general", 4, (3, 3), 2)
    noisy = solve(MarkovGameEnv(game), Safety(0), max_steps=40_000, effort=0.1, tolerance=0.05)
    assert oracle.relative_regret(game, noisy.policy) < 0.05
