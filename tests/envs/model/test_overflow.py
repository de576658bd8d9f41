import sys

import gymnasium
import numpy as np
import pytest
from marks import slow_after

from dbce_envs import MarkovGame, Simulator, from_payoffs, from_rollouts, from_rule, parallel_env, read_nfg, read_table
from dbce_envs.outcomes import Outcomes
from dbce_solver import solve

CHICKEN = np.array([[6, 2], [7, 0]])


class Paying(gymnasium.Env):
    """One state, whose steps pay the given rewards in turn."""

    action_space = gymnasium.spaces.Discrete(2)
    observation_space = gymnasium.spaces.Discrete(1)

    def __init__(self, *rewards):
        self.rewards = rewards
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        self.steps += 1
        return 0, self.rewards[self.steps % len(self.rewards)], False, False, {}


def repeated(*rewards):
    """A game of one agent, with an action for each reward."""
    return from_rule(lambda state, actions: [(1, state, actions)], "here", {"me": rewards})


def lottery(prize):
    return from_rule(lambda state, actions: [(0.5, state, [prize]), (0.5, state, [0])], "here", {"me": ["a", "b"]})


WAYS_IN = {
    "arrays": lambda: MarkovGame(np.ones((1, 1, 1)), [[[1e308]]], [1]),
    "sum over agents": lambda: from_payoffs(np.eye(2) * 1e308, np.eye(2) * 1e308),
    "difference": lambda: from_payoffs([1e308, -1e308]),
    "rule": lambda: repeated(0, 1e308),
    "rule with both signs": lambda: repeated(-1e308, 1e308),
    "unavoidable loss": lambda: repeated(-1e308, -1e307),
    "new discount": lambda: from_payoffs([1e307, 0]).replace(discount=0.99),
    "outcomes": lambda: MarkovGame.from_outcomes(Outcomes([0, 0], [0.5, 0.5], [0, 0], [[1e308], [0]]), 1, [1]),
    "table": lambda: read_table(
        pytest.importorskip("pandas").DataFrame(
            {"state": ["delta", "s"], "a_me": ["", "a"], "u_me": [0.9, 1e308], "to_state": ["", "s"]}
        )
    ),
    "noise of a table": lambda: solve(lottery(1e200), method="sampled"),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_rewards_that_overflow_are_refused(way):
    with pytest.raises(ValueError, match=r"rewards are too large: .* would overflow"):
        WAYS_IN[way]()


@pytest.mark.parametrize("max_steps", slow_after(1, [1000, None]))
@pytest.mark.parametrize("rewards", [[1e308], [1e308, -1e308, 0], [1e200, 0, 0]], ids=["one", "both signs", "noise"])
def test_a_simulator_whose_rewards_overflow_is_refused(rewards, max_steps):
    with pytest.raises(ValueError, match=r"rewards are too large: .* would overflow"):
        solve(Simulator(Paying(*rewards)), max_steps=max_steps)


def test_a_gambit_file_that_overflows_is_refused(tmp_path):
    (path := tmp_path / "game.nfg").write_text('NFG 1 R "big" { "a" "b" } { 2 1 }\n1e308 1e308 0 0\n')
    with pytest.raises(ValueError, match="rewards are too large"):
        read_nfg(path)


def test_whole_numbers_beyond_any_float_are_refused():
    with pytest.raises(ValueError, match="too large"):
        from_payoffs([10**400, 0])
    with pytest.raises(ValueError, match="too large"):
        repeated(10**400)


def test_the_limit_is_on_the_best_value_and_not_the_best_first_step():
    def game(prize):
        def rule(state, actions):
            if state == "rich":
                return [(1, "poor", [prize])]
            return [(1, "rich", [0])] if actions == ("invest",) else [(1, "poor", [1e300])]

        return from_rule(rule, "poor", {"me": ["spend", "invest"]}, discount=0.9)

    limit = sys.float_info.max * (1 - 0.9**2)  # the prize comes every second step
    game(0.999 * limit)
    with pytest.raises(ValueError, match=r"those of me run from 0 to 3.42e\+307, and their sum at a discount of 0.9"):
        game(1.001 * limit)


@pytest.mark.parametrize("scale", [1e200, 1e304])
def test_large_payoffs_that_fit_are_solved(scale):
    game = from_payoffs(scale * CHICKEN, scale * CHICKEN.T, discount=0.99)
    assert solve(game, prefer="welfare").values[0] == pytest.approx(525 * scale)
    assert solve(lottery(scale)).values[0] == pytest.approx(50 * scale)


@pytest.mark.parametrize("penalty", [-1e308, -sys.float_info.max])
def test_a_huge_penalty_that_can_be_avoided_is_kept(penalty):
    outcomes = Outcomes([0, 1], [1, 1], [0, 0], [[penalty], [1]])
    assert MarkovGame.from_outcomes(outcomes, 1, [2]).rewards.ravel().tolist() == [penalty, 1]


def test_noise_is_refused_only_where_it_is_squared():
    assert solve(lottery(1e150), method="sampled", max_steps=10**9).values[0] == pytest.approx(50e150)
    estimate = from_rollouts(parallel_env(lottery(1e200)), steps=2000)
    assert estimate.rewards == pytest.approx(0.5e200, rel=0.2)
