"""Games of awkward shapes get the right answers, in memory that grows only with their tables."""

import math
import tracemalloc
from itertools import product

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from marks import slow_after
from scipy.optimize import linprog
from searching import scored

from dbce_envs import MarkovGame, MarkovGameEnv, from_payoffs, make_game
from dbce_envs.importers.tally import Steps, Tally
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver import Safety, certify, solve
from dbce_solver.posing import memory
from dbce_solver.problem.correlated import Correlated, undominated
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.model import Model
from dbce_solver.search.stages import primal_dual
from dbce_solver.search.stages.attempt import Survey

MB = 2**20


def traced(function, *arguments, **options):
    """A call's result, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return function(*arguments, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def payoffs_of(*counts):
    return np.random.default_rng(0).random((len(counts), *counts))


def dense_game(states, counts):
    rng, actions = np.random.default_rng(0), math.prod(counts)
    transitions = rng.dirichlet(np.ones(states), (states, actions))
    return MarkovGame(transitions, rng.random((states, actions, len(counts))), counts, discount=0.9)


def largest_regret(payoffs, policy):
    """In a game that is played once, one recommendation at a time."""
    regrets = [0.0]
    for agent, paid in enumerate(payoffs):
        paid = np.moveaxis(paid, agent, 0).reshape(paid.shape[agent], -1)
        odds = np.moveaxis(policy.reshape(payoffs[0].shape), agent, 0).reshape(paid.shape)
        for told in np.flatnonzero(odds.any(axis=1)):
            worth = paid @ odds[told]
            regrets.append(worth.max() - worth[told])
    return max(regrets)


@pytest.mark.parametrize("options", slow_after(1, [{}, {"prefer": "welfare"}, {"method": "sampled"}]), ids=str)
@pytest.mark.parametrize("counts", [(24_000, 2), (2, 24_000), (5000, 2, 2), (2000, 5), (2,) * 15], ids=str)
def test_many_actions_or_agents_are_solved_in_little_memory(counts, options):
    payoffs = payoffs_of(*counts)
    solution, peak = traced(solve, from_payoffs(*payoffs), **options)
    assert solution.solved
    assert largest_regret(payoffs, solution.policy) < 1e-6
    assert peak < 80 * MB


def test_a_lopsided_zero_sum_game_gets_its_value():
    paid = payoffs_of(20_000, 3)[0]
    solution, peak = traced(solve, from_payoffs(paid, -paid))
    replies = np.column_stack([paid, -np.ones(len(paid))])
    value = linprog([0, 0, 0, 1], replies, np.zeros(len(paid)), [[1, 1, 1, 0]], [1]).fun
    assert solution.certificate.start_values[0] == pytest.approx(value, abs=1e-7)
    assert peak < 40 * MB


@pytest.mark.parametrize("seed", range(6))
def test_a_lopsided_game_gets_the_highest_welfare_of_the_whole_program(seed):
    game = oracle.random_game("ties" if seed == 0 else "general", 1, (45, 3), seed, discount=0, gaps=seed == 1)
    rows = np.array(list(oracle.regret_rows(game, game.rewards).values()))
    bounds = [(0, float(exists)) for exists in game.allowed[0]]
    best = linprog(-game.rewards[0].sum(axis=1), rows, np.zeros(len(rows)), np.ones((1, len(bounds))), [1], bounds)
    assert solve(game, prefer="welfare").welfare == pytest.approx(-best.fun, abs=1e-5)


def test_random_play_among_many_actions_is_certified_and_printed():
    payoffs = payoffs_of(60_000, 2)
    proof = certify(from_payoffs(*payoffs), "random")
    report, peak = traced(str, proof)
    means = payoffs[0].mean(axis=1), payoffs[1].mean(axis=0)
    assert proof.max_regret == pytest.approx(max(np.ptp(own) / len(own) for own in means))
    assert proof.deviation_gains == pytest.approx([own.max() - own.mean() for own in means])
    assert "at random" in report
    assert peak < 40 * MB


def test_play_that_is_spread_thinly_still_has_a_row():
    game = from_payoffs(*payoffs_of(400, 400))
    policy = np.random.default_rng(0).uniform(1, 1.1, game.allowed.shape)
    assert "(160,000 joint actions)" in str(certify(game, policy / policy.sum()))


@pytest.mark.parametrize("kind", ["general", "ties"])
@pytest.mark.parametrize("seed", range(4))
def test_replies_among_many_actions_are_the_best_of_all(kind, seed, monkeypatch):
    monkeypatch.setattr("dbce_solver.problem.correlated.CROWDED", 0)
    game = oracle.random_game(kind, 3, (12, 2, 2), seed, gaps=True)
    policy = oracle.random_policy(game, seed)
    policy[0] = game.allowed[0] / game.allowed[0].sum()
    q, regrets = oracle.evaluate(game, policy)[2], oracle.regrets(game, policy)
    for agent, count in enumerate(game.action_counts):
        reply = Deviations(Correlated(), game.action_counts, game.allowed).reply(policy, q[..., agent], agent)
        for state, told in product(range(3), range(count)):
            own = [regrets.get((state, agent, told, played), 0.0) for played in range(count)]
            assert reply.regret[state, told] == pytest.approx(max(own), abs=1e-12)
            assert own[reply.action[state, told]] == pytest.approx(max(own), abs=1e-12)


def test_only_dominated_actions_are_struck_out():
    q = np.random.default_rng(0).integers(20, size=(500, 3)).astype(float)
    dominated = (q[:, None] < q[None]).all(axis=2).any(axis=1)
    assert set(np.flatnonzero(~dominated)) <= set(kept := undominated(q))
    assert len(kept) < 200


def test_a_game_of_more_agents_than_numpy_has_axes_is_solved():
    few = oracle.random_game("general", 6, (2, 2), 1)
    rewards = np.concatenate([few.rewards, np.random.default_rng(0).random((6, 4, 68))], axis=2)
    solution = solve(MarkovGame(few.transitions, rewards, (2, 2, *[1] * 68), discount=0.9), Safety(0), effort=0.2)
    assert solution.solved
    assert oracle.is_equilibrium(few, solution.policy)


@pytest.mark.parametrize(("states", "counts"), [(100, (10, 10)), (300, (3, 3))])
def test_dense_transitions_are_evaluated_without_a_copy(states, counts):
    game = dense_game(states, counts)
    policy = oracle.random_policy(game, 0)
    density, peak = traced(lambda: certify(game, policy).density)
    assert density == pytest.approx(oracle.evaluate(game, policy)[0])
    assert peak < 12 * game.transitions.nnz


def test_first_order_steps_are_left_out_where_their_multipliers_would_not_fit():
    model = Model.of(from_payoffs(*payoffs_of(5000, 2)))
    problem = scored(model, model.dynamics.any_policy(), np.ones(1)).problem
    assert primal_dual.forecast(Survey(problem)) == math.inf


def test_tallies_add_up_the_same_a_range_of_pairs_at_a_time(monkeypatch):
    monkeypatch.setattr("dbce_envs.importers.tally.BLOCK", 14)
    rng = np.random.default_rng(0)
    first, second = (
        Tally.of(Steps(rng.integers(30, size=n), rng.integers(4, size=n), rng.random((n, 2)), *np.zeros((2, n), int)))
        for n in (90, 200)
    )
    for one, other in ((first, second), (Tally.empty(2), second), (first, Tally.empty(2))):
        assert all(map(np.array_equal, one.plus(other), one.merged(other)))


def test_a_lottery_keeps_a_bounded_number_of_prizes():
    odds, rng = np.full((50, 200), 1 / 200), np.random.default_rng(0)
    lotteries = Lotteries(sp.csr_array(odds), lambda row, column: (row, column, bytes(10_000)), most_kept=20)

    def draw_many():
        for row, place in rng.integers(odds.shape, size=(2000, 2)).tolist():
            assert lotteries.draw_one(row, iter([(place + 0.5) / 200]).__next__)[:2] == (row, place)

    assert traced(draw_many)[1] < MB


@pytest.mark.parametrize("method", slow_after(1, ["exact", "sampled"]))
@pytest.mark.parametrize(
    "build",
    [
        lambda: from_payoffs(*payoffs_of(100_000, 2)),
        lambda: from_payoffs(*payoffs_of(*[3] * 10)),
        lambda: make_game("warehouse", size=8),
        lambda: dense_game(400, (3,)),
    ],
    ids=["lopsided", "many agents", "many states", "dense"],
)
def test_the_forecast_covers_what_a_run_holds(build, method):
    game = build()
    solution, peak = traced(solve, game, method=method, refine=False)
    steps = solution.env_steps if method == "sampled" else 0
    assert peak < memory.forecast(game, steps) - memory.FIXED_BYTES


def test_default_steps_are_as_many_as_fit_and_more_are_refused(monkeypatch):
    game = dense_game(200, (2,))
    monkeypatch.setattr(memory, "MOST_BYTES", memory.forecast(game, 50_000))
    with pytest.raises(ValueError, match=r"too large to solve.*max_steps.*'exact'"):
        solve(MarkovGameEnv(game), max_steps=60_000)
    solution = solve(MarkovGameEnv(game), tolerance=0.5)
    assert solution.solved
    assert solution.env_steps <= solution.settings.max_steps == 50_000
