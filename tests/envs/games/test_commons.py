import itertools
import math
from collections import Counter

import numpy as np
import pytest

from dbce_envs import make_game, parallel_env
from dbce_solver import certify, solve, task

FATES = {0: 0.15, 1: 0.35, 2: 0.5}


def named(stock, takes):
    who = [str(i) for i, taken in enumerate(takes) if taken]
    return "_".join(["stock", str(stock), *["after"] * bool(who), *who]) if stock else "collapsed"


@pytest.mark.parametrize(("n", "levels"), [(2, 2), (3, 4), (4, 3)])
def test_the_rules_unit_by_unit(n, levels):
    game, choices = make_game("commons", n_agents=n, levels=levels), list(itertools.product((0, 1), repeat=n))
    table = game.transitions.toarray().reshape(*game.allowed.shape, -1)
    for stock, before, (joint, takes) in itertools.product(range(1, levels + 1), choices, enumerate(choices)):
        state, odds = game.state_index(named(stock, before)), Counter()
        for fates in itertools.product(FATES, repeat=max(stock - sum(takes), 0)):
            odds[named(min(sum(fates), levels), takes)] += math.prod(map(FATES.get, fates))
        assert np.allclose(table[state, joint], [odds[name] for name in game.state_names], atol=1e-12)
        each = min(1, stock / max(sum(takes), 1))
        assert np.allclose(game.rewards[state, joint], [each * take * (1 + (i == 0)) for i, take in enumerate(takes)])
        assert game.labels["first_earned"][state] == 2 * before[0]
        assert game.labels["others_earned"][state] == sum(before[1:]) / (n - 1)


def test_the_tragedy_is_an_equilibrium_and_so_is_restraint():
    game = make_game("commons", n_agents=2, levels=4)
    grabbing = certify(game, np.eye(4)[[3] * game.n_states], task(game, "safety"))
    assert grabbing.max_regret < 1e-12
    assert grabbing.error > 15  # of 20 discounted steps
    safest = solve(game, task(game, "safety"), effort=0.3)
    assert safest.solved
    assert safest.error < grabbing.error / 2
    assert (safest.certificate.start_values > grabbing.start_values).all()


def test_taking_all_is_an_equilibrium_of_the_default_game():
    assert certify(make_game("commons"), np.eye(8)[[7] * 81]).max_regret < 1e-12


def test_a_collapse_ends_the_episode():
    env = parallel_env("commons", render_mode="ansi")
    env.reset(options={"state": "stock_1"})
    _, rewards, ended, *_ = env.step({"fisher_0": 1, "fisher_1": 0, "fisher_2": 1})
    assert (list(rewards.values()), set(ended.values())) == ([1, 0, 0.5], {True})
    assert env.render().splitlines()[1:3] == ["  stock      [..........]  COLLAPSED", "  harvested  [ 0 . 2 ]"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("commons", {"levels": 1}, "levels must be"),
        ("commons", {"n_agents": 40}, "too large"),
        ("commons", {"n_agents": 6, "levels": 200}, "too large"),
        ("price_competition", {"prices": 1}, "prices must be"),
        ("price_competition", {"prices": 1000}, "too large"),
        ("soccer", {"columns": 3}, "columns must be"),
        ("soccer", {"rows": 10**6}, "too large"),
    ],
)
def test_options_out_of_range(name, options, message):
    with pytest.raises(ValueError, match=message):
        make_game(name, **options)
