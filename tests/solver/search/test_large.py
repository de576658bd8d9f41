"""The parts of the search that large and structured games need."""

import itertools

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dbce_envs import MarkovGame, make_game
from dbce_solver import DensityTarget, Safety, solve, task
from dbce_solver.core.clock import Clock
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate, Goal
from dbce_solver.core.lp import Solver
from dbce_solver.core.model import Model
from dbce_solver.core.reduction import Part, distinct
from dbce_solver.core.terms import Distance, Error
from dbce_solver.search import lagrangian, pure
from dbce_solver.search.homotopy import Homotopy
from dbce_solver.search.tightening import tighten

seeds = st.integers(0, 10**6)


def packed(game):
    whole = Model.of(game)
    part = Part(whole, distinct(whole, game.allowed), np.arange(game.n_states))
    return part, part.model().rescaled()


def scored(model, policy, weights, prefer=None):
    error = Error.of([Distance(weights, 0.0)], len(weights), model.dynamics.mass)
    return Candidate(Goal(model.dynamics, error, 0.0, prefer, 5e-7), Estimate.of(model, policy))


@given(oracle.games(), seeds)
def test_a_packed_game_has_the_same_regrets_and_density(game, seed):
    part, model = packed(game)
    odds = np.random.default_rng(seed).random(model.dynamics.allowed.shape) * model.dynamics.allowed
    estimate = Estimate.of(model, odds / odds.sum(axis=1, keepdims=True))
    policy = part.lift(estimate.policy)
    assert estimate.regret_in_rewards == pytest.approx(max([0, *oracle.regrets(game, policy).values()]), abs=1e-9)
    assert estimate.chain.density == pytest.approx(oracle.evaluate(game, policy)[0])
    assert part.lower(policy) == pytest.approx(estimate.policy)


def test_a_game_of_turns_has_only_its_movers_actions():
    game = oracle.random_game("turns", 6, (4, 3, 4), 0)
    part, model = packed(game)
    assert model.deviations.counts == (4, 1, 1)
    ends = [*Homotopy(model, Clock()).follow(1e-8, np.random.default_rng(0))]
    assert oracle.relative_regret(game, part.lift(ends[-1])) < 1e-7


@settings(max_examples=10)
@given(st.sampled_from(["general", "turns"]), st.sampled_from([(3, 3), (2, 2, 2)]), seeds)
def test_a_first_order_step_follows_the_true_gradient(kind, counts, seed):
    model, penalty = packed(oracle.random_game(kind, 4, counts, seed, discount=0.5))[1], 7.0
    rng, allowed = np.random.default_rng(seed), model.dynamics.allowed
    policy, weights = (odds := (1 + rng.random(allowed.shape)) * allowed) / odds.sum(1, keepdims=True), rng.random(4)
    here = scored(model, policy, weights)
    steps = lagrangian.Lagrangian(model, here, None)
    steps.pace = 0.0
    for _ in range(40):  # the adjoint settles while the policy stands still
        steps.step(penalty)
    steps.pace = 1e-4
    steps.step(penalty)
    gradient = (policy - steps.policy) * penalty / (1e-4 * lagrangian.STRIDE)

    def merit(x):
        there = scored(model, x, weights)
        squares = (np.maximum(there.estimate.row_regrets, 0) ** 2).sum(axis=1)
        return 4 * there.error / there.scale.unit + penalty / 2 * steps._weights @ squares

    move = rng.normal(size=policy.shape) * allowed
    move -= policy * move.sum(axis=1, keepdims=True)
    assert (gradient * move).sum() == pytest.approx(
        (merit(policy + 1e-6 * move) - merit(policy - 1e-6 * move)) / 2e-6, rel=1e-4
    )


def test_first_order_steps_come_close_to_the_equilibrium_that_the_descent_finds():
    game, weights = oracle.random_game("general", 5, (2, 2), 3), np.eye(5)[0]
    part, model = packed(game)
    *_, end = tighten(model, scored(model, model.dynamics.uniform_policy(), weights), None, Solver(Clock()))
    assert oracle.is_equilibrium(game, part.lift(end.policy))
    assert end.error == pytest.approx(solve(game, Safety(0), effort=0.3).error, rel=0.01)


@pytest.mark.parametrize(("prefer", "values"), [("welfare", [9, 1]), ("egalitarian", [25 / 9] * 2)])
def test_first_order_steps_serve_a_preference(prefer, values):
    game = oracle.one_shot(np.diag([9.0, 2]), np.diag([1.0, 3]))
    model = Model.of(game).rescaled()
    *_, end = tighten(model, scored(model, np.full((1, 4), 0.25), np.zeros(1), prefer), np.inf, Solver(Clock()))
    assert end.policy[0] @ game.rewards[0] == pytest.approx(values, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dense_up_to", [80, 0])
def test_walks_report_their_true_regrets_and_costs(seed, dense_up_to, monkeypatch):
    monkeypatch.setattr(pure, "DENSE_UP_TO", dense_up_to)
    game = oracle.random_game("turns", 5, (3, 3), seed, gaps=False)
    (part, model), costs = packed(game), np.arange(5.0)
    ends, regrets, totals = pure.walks(model, costs[:, None].repeat(3, 1), np.random.default_rng(0), Clock())
    for choices, regret, total in zip(ends[:8], regrets, totals, strict=False):
        policy = part.lift(np.eye(3)[choices])
        assert total == pytest.approx(oracle.evaluate(game, policy)[0] @ costs)
        assert (regret < 1e-9) == oracle.is_equilibrium(game, policy)


@pytest.mark.parametrize("seed", [1, 2])
def test_no_pure_equilibrium_of_a_game_of_turns_beats_the_answer(seed):
    game = oracle.random_game("turns", 4, (3, 3), seed)
    policies = (np.eye(9)[[4 * action for action in choice]] for choice in itertools.product(range(3), repeat=4))
    errors = [oracle.evaluate(game, p)[0][0] for p in policies if oracle.relative_regret(game, p) < 1e-12]
    assert solve(game, Safety(0), effort=0.3).error <= min(errors) + 1e-4


def test_price_wars_are_kept_rare():
    game = make_game("price_competition")
    solution = solve(game, task(game, "no_war"), effort=0.3)
    assert oracle.relative_regret(game, solution.policy) < 1e-9
    assert solution.error < 0.655


@pytest.mark.parametrize("counts", [(26, 26), (40, 3), (30, 20, 2)])
def test_a_state_with_many_actions_gets_the_best_welfare_of_the_whole_program(counts):
    payoffs = np.random.default_rng(1).random((len(counts), *counts))
    rows = []
    for agent, count in enumerate(counts):
        table = np.moveaxis(payoffs[agent], agent, 0)
        for told, played in itertools.permutations(range(count), 2):
            row = np.zeros(table.shape)
            row[told] = table[played] - table[told]
            rows.append(sp.csr_array(np.moveaxis(row, 0, agent).reshape(1, -1)))
    welfare = payoffs.sum(axis=0).ravel()
    best = -oracle.linprog(-welfare, sp.vstack(rows), np.zeros(len(rows)), [np.ones(len(welfare))], [1]).fun
    solution = solve(oracle.one_shot(*payoffs), prefer="welfare")
    assert solution.values.sum() == pytest.approx(best, abs=1e-5)
    assert (sp.vstack(rows) @ solution.policy[0]).max() < 1e-9


def test_a_zero_sum_game_with_many_actions_gets_its_minimax_value():
    payoffs = np.random.default_rng(0).random((60, 50))
    odds = solve(oracle.one_shot(payoffs, 3 - 2 * payoffs)).policy.reshape(60, 50)
    assert (odds.sum(axis=1) @ payoffs).min() == pytest.approx((payoffs @ odds.sum(axis=0)).max(), abs=1e-9)


def test_one_agent_gets_the_least_error_among_its_optimal_policies():
    # Both roads home pay the same, and a third that avoids the ford altogether pays less.
    moves = [[[0, 1, 0], [0, 0.5, 0.5], [0, 0, 1]], [[0, 0, 1]] * 3, [[0, 0, 1]] * 3]
    game = MarkovGame(moves, np.array([[1, 1, 0.9], [0, 0, 0], [0, 0, 0]])[..., None], (3,), 0, 0.5)
    solution = solve(game, Safety(1))
    assert (solution.status, solution.error, solution.lower_bound) == ("optimal", pytest.approx(0.25), 0)
    assert solution.certificate.equilibrium_bound == pytest.approx(0.25)


def test_any_number_of_jobs_gives_the_same_answer():
    game = oracle.random_game("general", 4, (3, 3), 5)
    one, two = (solve(game, DensityTarget(np.arange(4), 0), effort=0.15, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(one.policy, two.policy)
    assert [entry[:3] for entry in one.history] == [entry[:3] for entry in two.history]
    assert one.history[-1].stage != "dbcpi"


def test_more_effort_makes_more_attempts():
    game = oracle.random_game("general", 4, (3, 3), 5)
    little, much = (solve(game, Safety(0), effort=effort) for effort in (0.05, 0.4))
    assert len(little.history) < len(much.history)
    assert much.error <= little.error + 1e-4
