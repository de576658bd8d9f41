import numpy as np
import oracle
import pytest
from pettingzoo.utils import BaseParallelWrapper

import dbce_envs
from dbce_envs import MarkovGame, MarkovGameEnv, make_game, parallel_env
from dbce_solver import ConvergenceWarning, Safety, rollout, solve, task
from dbce_solver.core.clock import Clock
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import Dynamics
from dbce_solver.core.lp import Solver
from dbce_solver.core.search import Search
from dbce_solver.sampling.experience import Experience, Explorer
from dbce_solver.sampling.player import Player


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


def experience_of(game, steps, seed):
    dynamics = Dynamics.of(game)
    player = Player(MarkovGameEnv(game, max_cycles=7), np.random.default_rng(seed))
    explorer = Explorer(player, dynamics, Search(None, Solver(Clock()), None, False))
    explorer.explore(steps)
    return explorer, Experience(explorer, dynamics, Deviations(game), None, seed)


def test_sampled_q_is_the_fixed_point_of_replayed_td_updates():
    game = oracle.random_game("general", 3, (2, 2), 0, discount=0.8)
    (explorer, experience), policy = experience_of(game, 600, 0), oracle.random_policy(game, 0)
    estimate = experience.evaluate(policy)
    q = (estimate.q * estimate.units.scale + estimate.units.offset / 0.2).reshape(12, 2)
    values = (policy[:, :, None] * q.reshape(3, 4, 2)).sum(axis=1)
    pairs, targets = (
        np.array(explorer.pairs),
        np.reshape(explorer.rewards, (-1, 2)) + 0.8 * values[explorer.next_states],
    )
    assert np.bincount(pairs).tolist() == [50] * 12
    assert q == pytest.approx(np.array([targets[pairs == pair].mean(axis=0) for pair in range(12)]))


@pytest.mark.parametrize("game", [make_game("fair_gamble"), oracle.random_game("general", 3, (2, 2), 1)])
def test_standard_errors_match_the_scatter_over_repeats(game):
    policy, gains, errors = oracle.random_policy(game, 0), [], []
    for seed in range(40):
        estimate = experience_of(game, 1440, seed)[1].evaluate(policy)
        scale = estimate.units.scale[estimate.deviations.agent]
        gains.append(estimate.raw_gains * scale)
        errors.append(estimate.noise * scale)
    assert np.std(gains, axis=0, ddof=1) == pytest.approx(np.mean(errors, axis=0), rel=0.4, abs=1e-9)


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
