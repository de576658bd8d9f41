"""A status is true of the env that was played, and the settings repeat the run."""

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.utils import BaseParallelWrapper

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator
from dbce_solver import Safety, baselines, load, save, solve

pytestmark = pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")

DILEMMA = MarkovGame(np.ones((1, 4, 1)), [[[3, 3], [0, 5], [5, 0], [1, 1]]], (2, 2), 0, 0.3)


class Road(gym.Env):
    """Driving pays twice as much as walking, and may end in a crash for good."""

    observation_space = action_space = gym.spaces.Discrete(2)

    def __init__(self, risk):
        self.risk = risk

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.crashed = 0
        return 0, {}

    def step(self, action):
        self.crashed |= int(action == 1 and self.np_random.random() < self.risk)
        return self.crashed, -20.0 if self.crashed else 0.5 + action / 2, False, False, {}


class Fee(BaseParallelWrapper):
    def __init__(self, fee):
        super().__init__(MarkovGameEnv(DILEMMA))
        self.fee = fee

    def step(self, actions):
        seen, paid, *rest = self.env.step(actions)
        return seen, {agent: reward - self.fee * actions[agent] for agent, reward in paid.items()}, *rest


def road(risk):
    return Simulator(Road(risk), labels={"crash": lambda state: state == 1})


def test_the_trial_finds_a_rare_crash():
    solution = solve(road(5e-4), Safety("crash"), effort=0.1, max_steps=60_000)
    assert solution.game.n_states == 2
    assert not solution.solved or solution.policy[solution.game.state_index(0), 0] > 0.99


@pytest.mark.parametrize(("cap", "tries"), [(None, 12_500), (300_000, 15_000)])
def test_an_env_that_looks_certain_is_solved_on_a_stated_condition(cap, tries):
    """The trial drives 20,000 times, so walking is what is tried least."""
    solution = solve(road(0), max_steps=cap)
    assert (solution.status, solution.policy.tolist()) == ("optimal", [[0, 1]])
    assert solution.game.visits.ravel() == pytest.approx([tries, tries + 20_000], rel=0.11)
    assert "If the steps missed no rare outcome" in solution.reason
    walks = solution.game.visits[0, 0]
    assert f"had {walks:,} tries. They may miss an outcome rarer than 1 in {walks // 3:,}" in solution.reason
    assert "rarer than 1 in 6,666 steps" in solution.reason


@pytest.mark.parametrize("method", ["sampled", "td"])
@pytest.mark.parametrize("limit", [{"time_limit": 1e-6}, {"max_steps": 50, "max_iterations": 5}])
def test_too_few_steps_through_a_wrapper_solve_nothing(method, limit, tmp_path):
    save(solution := solve(Fee(0), method=method, **limit), tmp_path / "a.dbce")
    assert solution.status == load(tmp_path / "a.dbce").status == "unconverged"
    assert "Too few steps" in solution.reason
    assert "agree" not in solution.reason


@pytest.mark.parametrize(
    ("fee", "steps", "status", "words"),
    [
        (0, 5000, "optimal", "equilibrium"),
        (5, 5000, "unconverged", "wrappers change its rewards"),
        (0, 500, "unconverged", "few"),
    ],
)
def test_q_learners_compare_a_wrapped_env_with_its_table(fee, steps, status, words):
    solution = baselines.q_learners(Fee(fee), max_steps=steps)
    assert (solution.status, solution.env_steps) == (status, steps)
    assert words in solution.reason


def test_q_learners_say_what_to_do_with_a_simulator():
    with pytest.raises(TypeError, match=r"solve\(simulator\)\.game"):
        baselines.q_learners(road(0))
    assert baselines.q_learners(solve(road(0), max_steps=1000).game, max_steps=1000).policy.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("source", "options", "cap"),
    [
        (DILEMMA, {}, 250_000),
        (DILEMMA, {"method": "sampled"}, 10**14),
        (DILEMMA, {"method": "sampled", "max_steps": 10**9}, 10**9),
        (road(0), {}, 10**6),
        (Fee(5), {}, 10**6),
    ],
)
@pytest.mark.slow
def test_the_cap_is_a_number_that_repeats_the_run(source, options, cap, tmp_path):
    save(first := solve(source, **options), tmp_path / "a.dbce")
    settings = load(tmp_path / "a.dbce").settings
    assert first.env_steps <= first.settings.max_steps == settings.max_steps == cap
    again = solve(source, **vars(settings))
    assert (again.env_steps, again.policy.tolist()) == (first.env_steps, first.policy.tolist())
