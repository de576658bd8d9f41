"""Bounds where a rare outcome carries much of a mean."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta

from dbce_envs import Simulator
from dbce_envs.importers.tally import Steps, Tally
from dbce_solver import Safety, certify, solve
from dbce_solver.sampling.bootstrap import Bootstrap
from dbce_solver.sampling.bounds import BEYOND, DRAWS

RUNS, TRIES = 1000, 300


def tally_of(rewards, after=0):
    """Each row of `rewards` has the tries of one pair."""
    pair = np.repeat(np.arange(len(rewards)), rewards.shape[1])
    return Tally.of(Steps(pair, 0 * pair + np.ravel(after), 1.0 * rewards.reshape(-1, 1), 0 * pair, pair < 0))


def prizes(expected, rng):
    """The runs that won, of those that can expect so many wins."""
    won = rng.random((round(RUNS / min(expected, 1)), TRIES)) < expected / TRIES
    return won[won.any(axis=1)]


def assert_both_bounds_hold(draws, truth):
    ranked = np.sort(draws, axis=0)
    assert np.mean(ranked[BEYOND - 1] <= truth) >= 0.95
    assert np.mean(ranked[-BEYOND] >= truth) >= 0.95


@pytest.mark.parametrize("expected", [0.2, 1, 4, 5.5, 12])
@pytest.mark.parametrize(("prize", "noise"), [(100, 0), (-100, 0), (100, 0.1)])
def test_the_draws_hold_the_mean_of_a_rare_prize_or_penalty(expected, prize, noise):
    won = prizes(expected, rng := np.random.default_rng(0))
    bootstrap = Bootstrap.of(tally_of(prize * won + noise * rng.normal(size=won.shape)), np.zeros((1, 1)))
    assert_both_bounds_hold([bootstrap.means(rng) for _ in range(DRAWS)], prize * expected / TRIES)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (lambda rng, size: rng.normal(size=size), 0),
        (lambda rng, size: rng.lognormal(0, 1.5, size), np.exp(1.5**2 / 2)),
        (lambda rng, size: -rng.pareto(2.5, size), -1 / 1.5),
        (lambda rng, size: rng.exponential(size=size) * (rng.random(size) < 0.03), 0.03),
    ],
    ids=["normal", "lognormal", "Pareto", "prizes of many sizes"],
)
def test_the_draws_hold_the_mean_of_a_long_tail(law, mean):
    bootstrap = Bootstrap.of(tally_of(law(rng := np.random.default_rng(0), (RUNS, TRIES))), np.zeros((1, 1)))
    assert_both_bounds_hold([bootstrap.means(rng) for _ in range(DRAWS)], mean)


@pytest.mark.parametrize("expected", [0.2, 1, 4, 5.5, 12])
def test_the_draws_hold_the_chance_of_a_rare_move_to_a_rich_state(expected):
    won = prizes(expected, rng := np.random.default_rng(0))
    tally = tally_of(0 * won, after=won)
    bootstrap = Bootstrap.of(tally, np.array([[0.0], [1.0]]))
    weights = [rng.gamma(bootstrap.times(rng)) for _ in range(DRAWS)]
    draws = [np.bincount(tally.pair, each * tally.after) / np.bincount(tally.pair, each) for each in weights]
    assert_both_bounds_hold(draws, expected / TRIES)


@given(st.integers(1, 49), st.floats(-1e3, 1e3), st.floats(0.01, 1e3))
def test_the_plain_draws_of_two_rewards_follow_the_beta_law(wins, wage, prize):
    tally = tally_of(np.tile(wage + prize * (np.arange(50) < wins), (2000, 1)))
    chances = (Bootstrap.plain(tally).means(np.random.default_rng(0)).ravel() - wage) / prize
    levels = [0.1, 0.5, 0.9]
    assert beta.cdf(np.quantile(chances, levels), wins, 50 - wins) == pytest.approx(levels, abs=0.05)


class Lottery(gymnasium.Env):
    """Action 0 pays a wage of 1. Action 1 pays 4 on average, by a rare prize, which may have a state of its own."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

    def __init__(self, chance, shows_a_win):
        self.chance, self.shows_a_win, self.wins = chance, shows_a_win, 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        has_won = bool(action and self.np_random.random() < self.chance)
        self.wins += has_won
        return int(has_won and self.shows_a_win), 4 * has_won / self.chance if action else 1.0, True, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("shows_a_win", [False, True])
def test_the_bounds_of_a_policy_that_passes_up_a_jackpot(shows_a_win):
    held = []
    for seed in range(100):
        env = Lottery(0.01, shows_a_win)
        found = certify(Simulator(env), lambda seen: 0 * seen, max_steps=1000, seed=seed)
        if env.wins:
            held.append(min(found.regret_bound, found.evidence.gain_bound) >= 3)
    assert np.mean(held) >= 0.95


def test_no_error_is_called_the_least_while_its_interval_is_wide():
    """The careful action has never ended badly, but the steps leave room for a small chance that it does."""

    class Crossing(Lottery):
        def step(self, action):
            return int(action and self.np_random.random() < 0.5), 0.0, True, False, {}

    solution = solve(Simulator(Crossing(0, False), labels={"hurt": bool}), Safety("hurt"), max_steps=2000)
    assert solution.error == pytest.approx(0, abs=1e-6)
    assert solution.error_interval[1] > 0.1
    assert (solution.status, solution.evidence.least) == ("equilibrium", False)
    assert "no policy has a lower error" not in solution.reason
