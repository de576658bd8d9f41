"""The statistics of sampling, against repeats and independent computations."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import slow_after
from sealed import simulator

from dbce_envs import MarkovGame, MarkovGameEnv, make_game
from dbce_envs.importers.exploration import Explorer
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.tally import Steps, Tally
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver import Safety, solve
from dbce_solver.chains.dynamics import Chain, Dynamics
from dbce_solver.problem.problem import Problem
from dbce_solver.requirements import error_of
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver
from dbce_solver.sampling import audit, searcher
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.margin import Margin
from dbce_solver.sampling.player import Player
from dbce_solver.sampling.samplers import Batches


def experience_of(game, steps, seed):
    batches = Batches(game, seed, lambda _: None)
    batches.take(steps, np.inf)
    return batches.experience()


def q_of(model, policy):
    return Chain(model.dynamics, policy).q(model.rewards)


@given(st.integers(0, 1000), st.integers(1, 59))
def test_tallies_add_up_to_the_means_and_scatter_of_their_steps(seed, cut):
    rng = np.random.default_rng(seed)
    never = np.zeros(60, bool)
    steps = Steps(rng.integers(3, size=60), rng.integers(2, size=60), rng.normal(size=(60, 2)), 0 * never, never)
    first, second = (Tally.of(Steps._make(column[part] for column in steps)) for part in (slice(cut), slice(cut, 60)))
    for pair, after, times, mean, scatter, above, below in zip(*first.merged(second), strict=True):
        own = steps.rewards[(steps.pair == pair) & (steps.after == after)]
        assert (times, mean, scatter) == (len(own), pytest.approx(own.mean(0)), pytest.approx(len(own) * own.var(0)))
        assert (mean + above, mean - below) == (pytest.approx(own.max(0)), pytest.approx(own.min(0)))


def test_a_batch_has_the_law_of_single_steps():
    odds, rng = np.array([[0.2, 0, 0.5, 0.3], [0, 1, 0, 0], [0.5, 0.5, 0, 0]]), np.random.default_rng(0)
    counts = np.zeros((2000, 3, 4))
    for table in counts:
        rows, columns, times = Lotteries(odds).count(np.array([100, 7, 0]), rng)
        table[rows, columns] = times
    assert (counts.sum(axis=2) == [100, 7, 0]).all()
    assert counts[:, 0].mean(axis=0) == pytest.approx(100 * odds[0], abs=0.4)
    assert np.cov(counts[:, 0].T) == pytest.approx(100 * (np.diag(odds[0]) - np.outer(odds[0], odds[0])), abs=2.5)


def test_sampled_q_is_the_fixed_point_of_replayed_td_updates():
    game = oracle.random_game("general", 3, (2, 2), 0, discount=0.8)
    explorer, policy = Explorer(Player(MarkovGameEnv(game, max_cycles=None)), 0), oracle.random_policy(game, 0)
    explorer.explore(600)
    q, steps = q_of(Experience(game, explorer.ledger.tally()).model, policy), Steps.joined(explorer.log)
    targets = steps.rewards + 0.8 * (policy[:, :, None] * q).sum(axis=1)[steps.after]
    assert np.bincount(steps.pair) == pytest.approx(50, abs=5)
    assert q.reshape(12, 2) == pytest.approx(np.array([targets[steps.pair == p].mean(axis=0) for p in range(12)]))


@pytest.mark.parametrize("game", [make_game("fair_gamble"), oracle.random_game("general", 3, (2, 2), 1)])
def test_the_draws_match_the_scatter_over_repeats(game):
    def spread(tables):
        return np.std([(q - q[:, :1]).ravel() for q in tables], axis=0).mean()

    policy, experiences = oracle.random_policy(game, 0), [experience_of(game, 5000, seed) for seed in range(60)]
    truly = spread(q_of(each.model, policy) for each in experiences)
    draws = experiences[0].draws(Chain(experiences[0].model.dynamics, policy), np.random.default_rng(0))
    assert spread(q_of(next(draws), policy) for _ in range(60)) == pytest.approx(truly, rel=0.2)


def test_a_game_whose_only_choice_is_out_of_reach_needs_no_margin():
    moves = [[[0.5, 0.5, 0]] * 2] * 2 + [[[0, 0, 1]] * 2]
    only_one = {state: [["wait"]] for state in (0, 1)}
    game = MarkovGame(moves, np.arange(6.0).reshape(3, 2, 1), (2,), 0, 0.9, state_actions=only_one)
    solution = solve(game, Safety(1), method="sampled", max_steps=1000)
    assert (solution.status, solution.error) == ("optimal", pytest.approx(4.5))


def test_a_margin_lowers_the_true_regret():
    game = oracle.random_game("general", 5, (3, 3), 3)
    best, dynamics = solve(game, Safety(0), effort=0.1), Dynamics.of(game)

    def regret(tolerance, seed):
        seen = experience_of(game, 100_000, seed)
        problem = Problem(seen.pooled, dynamics, error_of(game, Safety(0)), best.lower_bound, tolerance=1e-5)
        *_, policy = Margin(problem, seen, best.policy, tolerance, False, np.random.default_rng(0)).steps(
            Solver(Clock())
        )
        assert Chain(dynamics, policy).density[0] < best.error + 0.2
        return oracle.relative_regret(game, policy)

    # At a tolerance of 1 no noise matters, and the policy only follows the estimate.
    without, kept = (np.mean([regret(tolerance, seed) for seed in range(6)]) for tolerance in (1.0, 1e-3))
    assert kept < 0.7 * without


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
def test_the_full_search_sees_all_the_steps_that_a_cap_allows():
    game = oracle.random_game("general", 5, (3, 3), 3)
    solution = solve(game, Safety(0), method="sampled", max_steps=100_000, effort=0.05)
    assert {entry.env_steps for entry in solution.history if entry.stage != "dbcpi"} == {100_000}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
def test_an_equilibrium_that_noise_swamps_gives_way_to_a_steadier_one(monkeypatch):
    """Fishers can keep the stock safe on a knife's edge of indifference, or nearly as safe by self-interest."""
    game = make_game("commons", levels=7)

    def regret(seed):
        solution = solve(game, Safety("collapsed"), method="sampled", max_steps=100_000, effort=0.3, seed=seed)
        return oracle.relative_regret(game, solution.policy)

    steadier = regret(0) + regret(1)
    monkeypatch.setattr(searcher, "SWAMPED", np.inf)
    assert steadier < 0.5 * (regret(0) + regret(1))


@pytest.mark.parametrize("seed", slow_after(1, range(4)))
def test_only_a_state_that_hides_something_is_said_to(seed):
    def clue(shown, steps=12_000):
        probe = Probe(simulator(oracle.random_game("general", 6, (2, 2), seed), shown))
        (explorer := Explorer(probe, seed)).explore(steps)
        over, rng = np.zeros(len(probe.seen), bool), np.random.default_rng(0)
        return audit.hidden(Steps.joined(explorer.log), np.zeros(steps, bool), over, 4, explorer.ledger.limit, rng)

    assert clue(int) is None
    assert all(clue(lambda state: int(state) // 2, steps) for steps in (4000, 12_000))


@given(oracle.games(), st.integers(0, 100), st.sampled_from([50, 5000, 10**8]))
def test_a_game_s_own_steps_agree_with_it(game, seed, steps):
    starts = np.random.default_rng(seed).multinomial(500, game.initial)
    assert audit.disagreement(game, experience_of(game, steps, seed).tally, starts) is None


def test_a_slight_change_of_the_moves_is_noticed():
    game = oracle.random_game("general", 4, (2, 2), 0)
    changed = game.replace(transitions=0.98 * oracle.dense(game) + 0.02 / 4)
    assert audit.disagreement(game, experience_of(changed, 10**6, 0).tally, np.zeros(4, int)) == "moves"
