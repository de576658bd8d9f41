"""Exploitability, gains within budgets and a policy's least fine, against independent computations."""

import itertools

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from searching import seeds

from dbce_envs import MarkovGame, from_payoffs, parallel_env
from dbce_solver import Budget, certify, mediated, solve

kinds = st.sampled_from(["correlated", "coarse"])
rules = st.builds(oracle.Rules, kinds, st.sampled_from([0.0, 0.05]))


def best_within(game, policy, agent, budgets, rules):
    """The constrained MDP whose actions are all the ways to answer the advice, as a linear program."""
    count, parts = game.action_counts[agent], game.joint_actions
    answers = list(itertools.product(range(count), repeat=count))
    if rules.equilibrium == "coarse":
        answers = [tuple(range(count)), *((action,) * count for action in range(count))]
    flows, pay, spent = [], [], []
    for state, answer in itertools.product(range(game.n_states), answers):
        swapped = parts.copy()
        swapped[:, agent] = np.array(answer)[parts[:, agent]]
        played = np.bincount(np.ravel_multi_index(swapped.T, game.action_counts), policy[state], len(parts))
        if not played[~game.allowed[state]].any():
            flows.append(np.eye(game.n_states)[state] - game.discount * played @ oracle.dense(game)[state])
            fined = rules.fine * policy[state] @ (swapped[:, agent] != parts[:, agent])
            pay.append(played @ game.rewards[state, :, agent] - fined)
            spent.append([played @ game.costs[cost][state] for cost in budgets])
    found = linprog(np.negative(pay), np.transpose(spent), list(budgets.values()), np.transpose(flows), game.initial)
    return -found.fun if found.success else -np.inf


@given(oracle.games(), seeds, rules)
def test_exploitability_is_the_sum_of_the_gains_from_the_start(game, seed, rules):
    policy = oracle.random_policy(game, seed)
    best = np.transpose([oracle.disobedience(game, policy, agent, rules)[1] for agent in range(game.n_agents)])
    gains = game.initial @ (best - oracle.evaluate(game, policy)[1])
    proof = certify(game, policy, **rules._asdict())
    assert proof.deviation_gains == pytest.approx(gains, abs=1e-8)
    assert proof.exploitability == pytest.approx(gains.sum(), abs=1e-8)
    assert proof.gains_within_budgets == pytest.approx(gains, abs=1e-8)


def test_nash_conv_of_always_rock():
    wins = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    assert certify(from_payoffs(wins, -wins), {"agent_0": [0], "agent_1": [0]}).exploitability == 2


@settings(max_examples=40)
@given(oracle.games(), seeds, rules, st.sampled_from([0.3, 0.9, 1.0, 1.2]))
def test_a_gain_within_budgets_is_that_of_the_constrained_mdp(game, seed, rules, share):
    rng, policy = np.random.default_rng(seed), oracle.random_policy(game, seed)
    game = game.replace(costs={name: rng.random(game.allowed.shape) for name in ("fuel", "smoke")})
    limits = {name: share * oracle.total(game, policy, table) for name, table in game.costs.items()}
    agent = game.n_agents - 1
    asked = (
        Budget("fuel", limits["fuel"], agent=agent)
        + 5 * Budget("smoke", limits["smoke"], agent=game.agent_names[agent])
        + Budget("smoke", 0)
    )
    proof = certify(game, policy, asked, **rules._asdict())
    expected = best_within(game, policy, agent, limits, rules) - proof.start_values[agent]
    assert proof.gains_within_budgets[agent] == pytest.approx(expected, abs=1e-5)
    assert proof.gains_within_budgets[:agent] == pytest.approx(proof.deviation_gains[:agent])


def burner():
    return MarkovGame(np.ones((1, 2, 1)), [[[0.0], [1]]], (2,), discount=0.5, costs={"fuel": [[0, 1]]})


def test_solve_still_lets_a_deviator_break_its_budget():
    assert solve(burner(), Budget("fuel", 0.5, agent=0)).error == pytest.approx(1.5)
    proof = certify(burner(), [[0.75, 0.25]], Budget("fuel", 0.5, agent=0))
    assert (proof.gains_within_budgets[0], proof.exploitability) == pytest.approx((0, 1.5), abs=1e-9)
    assert "agent_0 gains 0 by the best way found to disobey within its own" in " ".join(str(proof).split())


def test_a_budget_that_is_not_discounted_gets_a_local_search_and_a_warning():
    proof = certify(burner(), [[1, 0]], Budget("fuel", 0.25, per="step", agent=0))
    with pytest.warns(RuntimeWarning, match="gains_within_budgets may be too low"):
        assert proof.gains_within_budgets == pytest.approx([0.5], abs=1e-5)


def test_an_agent_in_a_mediated_env_can_use_its_advice_within_its_budget():
    """Both always dare. Swerving is the one way to keep off crashes, and pays 2."""
    env = mediated(parallel_env("chicken"), solve("chicken", prefer="welfare"))
    proof = certify(env, lambda seen: np.ones(len(seen)), Budget("crashes", 0, agent="driver_0"))
    assert proof.gains_within_budgets == pytest.approx([2, 2])


def test_a_budget_needs_an_agent_of_the_game():
    with pytest.raises(ValueError, match="Unknown agent 'cal'"):
        solve(burner(), Budget("fuel", 1, agent="cal"))
    with pytest.raises(ValueError, match="An agent is a name or an index"):
        Budget("fuel", 1, agent=0.5)


@given(oracle.games(kinds=("general", "team", "turns")), seeds, kinds)
def test_the_least_fine_is_the_largest_gain_for_each_disobedience(game, seed, kind):
    policy = oracle.random_policy(game, seed)
    free, fined = (oracle.regrets(game, policy, oracle.Rules(kind, fine)) for fine in (0, 1))
    expected = max([0, *(free[row] / (free[row] - fined[row]) for row in free if free[row] > 1e-12)])
    proof = certify(game, policy, equilibrium=kind, fine=7)
    assert proof.least_fine == pytest.approx(expected, rel=1e-4, abs=1e-9)
    assert certify(game, policy, equilibrium=kind, fine=proof.least_fine).is_equilibrium()


def test_a_trace_of_a_bad_action_needs_no_fine():
    game = from_payoffs([[1, 0], [0, 1]], [[1, 0], [0, 1]])
    assert certify(game, [[0.5, 1e-12, 0, 0.5]]).least_fine == 0


@pytest.mark.parametrize("trace", [1e-9, 1e-30, 1e-200])
def test_the_least_fine_is_found_however_rare_the_advice_that_needs_it(trace):
    """The agent gets nothing else, so even the trace is all that it has at stake."""
    proof = certify(MarkovGame(np.ones((1, 2, 1)), [[[0.0], [-3]]], (2,), discount=0), [[1 - trace, trace]])
    assert not proof.is_equilibrium()
    assert proof.least_fine == pytest.approx(3, rel=1e-4)
