"""Every solver reads the objective and the rows from the problem, whatever their features and their kind."""

import math

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import slow_after
from scipy.optimize import linprog
from searching import attempt_at, distance, seeds

from dbce_envs import MarkovGame, from_payoffs
from dbce_solver.fixed_q import one_round
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.coarse import Coarse
from dbce_solver.problem.correlated import Correlated
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.kind import Obedient
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import Clock, silent
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.driver import optimise
from dbce_solver.search.stages import interior_point, primal_dual
from dbce_solver.search.standing import Context, Plan

KINDS = [Correlated(), Correlated(0.1), Coarse(), Coarse(0.05)]
kinds = st.sampled_from(KINDS)


def problem_of(game, kind, costs):
    model = Model.of(game).of_kind(kind)
    return Problem(model, model.dynamics, distance(model, costs), 0.0, tolerance=5e-7)


def solved(problem):
    result, stopped = optimise(problem, Context(Plan(effort=0.1), Solver(Clock()), silent))
    assert stopped == "finished"
    return result.policy


def total(game, policy, costs):
    return oracle.evaluate(game, policy)[0] @ (policy * costs).sum(axis=1)


def rows_by_definition(game, q, kind):
    return oracle.regret_rows(game, q, oracle.Rules("coarse" if isinstance(kind, Coarse) else "correlated", kind.slack))


def regrets_by_definition(game, policy, kind):
    rows = rows_by_definition(game, oracle.evaluate(game, policy)[2], kind)
    return {key: gains @ policy[key[0]] for key, gains in rows.items()}


def least_in_one_round(game, kind, costs):
    rows = list(rows_by_definition(game, game.rewards, kind).values())
    return linprog(costs[0], rows, np.zeros(len(rows)), np.ones(costs.shape), 1).fun


@given(oracle.games(), seeds, kinds)
def test_the_rows_and_the_best_replies_are_those_of_the_definition(game, seed, kind):
    policy = oracle.random_policy(game, seed)
    estimate, expected = Estimate.of(Model.of(game).of_kind(kind), policy), np.zeros((game.n_states, game.n_agents))
    regrets = regrets_by_definition(game, policy, kind)
    for (state, agent, *_), regret in regrets.items():
        expected[state, agent] = max(expected[state, agent], regret)
    assert estimate.regrets == pytest.approx(expected, abs=1e-8)
    assert estimate.row_regrets.sum() == pytest.approx(sum(regrets.values()), abs=1e-7)
    assert estimate.row_regrets.max(initial=0) == pytest.approx(expected.max(), abs=1e-8)


@settings(max_examples=20)
@given(seeds, kinds)
def test_the_gain_throughout_allows_for_the_slack(seed, kind):
    """By value iteration, in which a state's best way to disobey takes its best row, or each advice's best swap."""
    game = oracle.random_game("general", 3, (3, 2), seed, discount=0.5)
    policy = oracle.random_policy(game, seed)
    obeying = oracle.evaluate(game, policy)[1]
    values = obeying
    for _ in range(45):
        q = game.rewards + game.discount * oracle.dense(game) @ values
        values, best = (policy[..., None] * q).sum(axis=1), {}
        for key, gains in rows_by_definition(game, q, kind).items():
            best[key[:-1]] = max(best.get(key[:-1], 0), gains @ policy[key[0]])
        for (state, agent, *_), gain in best.items():
            values[state, agent] += gain
    assert Incentives(Model.of(game).of_kind(kind), policy).gains == pytest.approx(values - obeying, abs=1e-9)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_cost_of_actions_is_least_in_a_game_of_one_round(seed, kind, is_wide, monkeypatch):
    monkeypatch.setattr(one_round, "MOST_ROWS", 0 if is_wide else math.inf)
    rng = np.random.default_rng(seed)
    game, costs = from_payoffs(*3 * rng.random((2, 4, 3)), discount=0), rng.random((1, 12))
    policy = solved(problem_of(game, kind, costs))
    assert max(regrets_by_definition(game, policy, kind).values()) < 1e-6
    assert total(game, policy, costs) == pytest.approx(least_in_one_round(game, kind, costs), abs=1e-5)


@pytest.mark.parametrize("stage", [primal_dual, interior_point])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_stages_reach_the_same_optimum(stage, kind):
    rng = np.random.default_rng(5)
    game, costs = from_payoffs(*rng.random((2, 3, 3)), discount=0), rng.random((1, 9))
    *_, end = stage.run(attempt_at(Candidate.of(problem_of(game, kind, costs), np.full((1, 9), 1 / 9))))
    assert max(regrets_by_definition(game, end.policy, kind).values()) < 1e-6
    assert end.error.value == pytest.approx(least_in_one_round(game, kind, costs), abs=1e-5)


@pytest.mark.parametrize("seed", slow_after(1, range(4)))
def test_looser_kinds_of_equilibrium_reach_lower_costs_in_a_markov_game(seed):
    game = oracle.random_game("general", 3, (3, 3), seed, discount=0.5, gaps=False)
    costs, totals = np.random.default_rng(seed).random(game.allowed.shape), []
    for kind in (Correlated(), Coarse(), Coarse(0.2)):
        policy = solved(problem_of(game, kind, costs))
        assert max(regrets_by_definition(game, policy, kind).values()) < 1e-5
        totals.append(total(game, policy, costs))
    values = np.zeros(3)
    for _ in range(60):
        values = (costs + game.discount * oracle.dense(game) @ values).min(axis=1)
    assert total(game, solved(problem_of(game, Obedient(), costs)), costs) == pytest.approx(game.initial @ values)
    assert (np.diff([*totals, game.initial @ values]) < 1e-5).all()
    assert totals[2] < totals[0] - 0.01


def test_actions_that_differ_only_in_a_feature_are_not_merged():
    game = MarkovGame(np.ones((1, 4, 1)), np.zeros((1, 4, 2)), (2, 2), discount=0.5)
    assert solved(problem_of(game, Correlated(), np.array([[3.0, 2, 1, 4]]))).tolist() == [[0, 0, 1, 0]]


def test_a_slack_keeps_the_actions_that_narrowing_would_rule_out():
    """The lone agent loses 1 by the clean action, so it takes a slack of 1 to have it obey."""
    game, costs = MarkovGame(np.ones((1, 2, 1)), [[[1.0], [0.0]]], (2,), discount=0.5), np.array([[1.0, 0]])
    found = [solved(problem_of(game, Correlated(slack), costs))[0, 1] for slack in (0.0, 0.9, 1.1)]
    assert found == pytest.approx([0, 0, 1], abs=1e-5)
