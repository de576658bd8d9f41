"""The policy that would be best if everyone had to obey."""

import measured
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import slow_after
from scipy.optimize import linprog
from searching import seeds

from dbce_envs import Simulator, make_game, parallel_env
from dbce_solver import AtMost, baselines, load, save, solve


def best_welfare(game, costs, most):
    """The constrained MDP's LP: the discounted sum of the states' `costs` is at `most` so much."""
    states, actions = game.allowed.shape
    flow = np.repeat(np.eye(states), actions, axis=1) - game.discount * oracle.dense(game).reshape(-1, states).T
    return -linprog(-game.rewards.sum(axis=2).ravel(), [costs.repeat(actions)], [most], flow, game.initial).fun


@settings(max_examples=10)
@given(seeds, st.sampled_from([(4,), (2, 2)]))
def test_it_solves_the_constrained_mdp(seed, counts):
    game = measured.random_game(seed, counts, paid=True)
    limit = oracle.share(game, oracle.random_policy(game, seed), game.labels["bad"], "discounted")
    plan = baselines.planner(game, AtMost("bad", limit))
    assert plan.parts[0].met
    assert plan.welfare == pytest.approx(best_welfare(game, game.labels["bad"], limit / (1 - game.discount)))
    assert "No policy with as low an error has a higher welfare" in plan.reason or plan.solved


@pytest.mark.parametrize("effort", slow_after(1, [0.1, 1]))
@pytest.mark.parametrize("seed", range(4))
def test_with_no_discount_it_reaches_the_lps_welfare_under_a_share_of_steps(seed, effort):
    game = measured.random_game(seed, paid=True, discount=1)
    limit = 1.1 * measured.extreme_share(game, "bad", "steps")
    plan = baselines.planner(game, AtMost("bad", limit), effort=effort)
    assert plan.parts[0].met
    excess = game.labels["bad"] - limit * (np.arange(6) < 5)
    assert plan.welfare == pytest.approx(best_welfare(game, excess, 0), rel=1e-4)


def test_it_shows_what_obedience_costs_and_the_reason_of_an_equilibrium_points_to_it(tmp_path):
    game, limit = measured.cliff().replace(discount=1), AtMost("fell", 0.1, of="episodes")
    free, plan = solve(game, limit), baselines.planner(game, limit)
    assert "baselines.planner" in free.reason
    assert (plan.status, plan.solved, plan.parts[0].met) == ("imposed", False, True)
    assert plan.welfare == pytest.approx(1, abs=1e-4)  # each hurried step pays 1 and costs a chance of 0.1
    assert plan.certificate.deviation_gains[0] == pytest.approx(free.welfare - plan.welfare)
    save(plan, tmp_path / "plan.dbce")
    loaded = load(tmp_path / "plan.dbce")
    assert (loaded.status, loaded.requirement, loaded.game.discount) == ("imposed", limit, 1)


def test_a_limit_that_no_policy_meets_does_not_point_to_it():
    game = measured.random_game(0, paid=True)
    assert "planner" not in solve(game, AtMost("bad", 0, of="episodes"), effort=0.1).reason


def test_a_plan_that_is_an_equilibrium_has_an_equilibriums_status():
    assert baselines.planner(measured.cliff()).status == "optimal"


def test_it_can_favour_the_agent_who_is_worst_off():
    plan = baselines.planner(oracle.one_shot(np.diag([9.0, 0]), np.diag([0, 3.0])), prefer="egalitarian")
    assert plan.certificate.start_values == pytest.approx([2.25, 2.25])


def test_it_needs_a_table():
    with pytest.raises(TypeError, match="needs a table"):
        baselines.planner(Simulator(parallel_env("hunters")))
    with pytest.raises(ValueError, match="its method is 'exact'"):
        baselines.planner(make_game("hunters"), method="sampled")
