"""The intervals, the penalty's slopes and the running scales, each against an independent computation."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dbce_solver.neural.episodes import Sample, intervals
from dbce_solver.neural.moments import Moments
from dbce_solver.neural.rows import allowed, flags_of
from dbce_solver.problem.correlated import Correlated
from dbce_solver.problem.deviations import Deviations


def interval_of(totals, low, high, rng, divisors=None):
    divisors = np.ones(len(totals)) if divisors is None else divisors
    sample = Sample(np.array([totals, totals], float)[:, :, None], divisors[:, None], np.array([[low], [high]], float))
    return intervals(sample.draws(rng))[:, 0]


@pytest.mark.parametrize(("hits", "tries"), [(0, 30), (3, 100), (50, 100), (20, 20)])
def test_the_interval_of_a_chance_is_clopper_and_pearsons(hits, tries):
    exact = stats.binomtest(hits, tries).proportion_ci(0.95, "exact")
    found = interval_of(np.arange(tries) < hits, 0, 1, np.random.default_rng(0))
    assert found == pytest.approx(exact, abs=0.06 * (exact.high - exact.low))


def test_intervals_cover_a_mean_that_rests_on_a_rare_disaster():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(100):  # in two samples of three the disaster never comes, and a t-interval misses
        low, high = interval_of(rng.random(40) - 100 * (rng.random(40) < 0.01), -100, 1, rng)
        covered += low <= -0.5 <= high
    assert covered >= 95


def test_intervals_cover_a_mean_per_step_in_episodes_of_unlike_lengths():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(100):
        is_long = rng.random(60) < 0.2
        low, high = interval_of(9.0 * is_long, 0, 1, rng, np.where(is_long, 10.0, 1.0))
        covered += low <= 1.8 / 2.8 <= high
    assert covered >= 95


def test_a_total_with_no_bound_has_an_interval_with_no_end():
    assert interval_of(np.ones(5), 1, np.inf, np.random.default_rng(0)).tolist() == pytest.approx([1, np.inf])


@given(oracle.games(), st.integers(0, 99), st.sampled_from([0, 0.05]))
def test_the_slopes_are_the_gains_of_the_rows_that_are_broken_most(game, seed, fine):
    policy = oracle.random_policy(game, seed)
    q = oracle.evaluate(game, policy)[2] + np.random.default_rng(seed).normal(0, 0.01, game.rewards.shape)  # no ties
    rows, wanted = oracle.regret_rows(game, q, oracle.Rules(fine=fine)), np.zeros(game.rewards.shape)
    for state, agent, told in {key[:3] for key in rows}:
        own = [row for key, row in rows.items() if key[:3] == (state, agent, told)]
        wanted[state, :, agent] += max([0 * own[0], *own], key=lambda row: row @ policy[state])
    deviations = Deviations(Correlated(slack=fine), game.action_counts, game.allowed)
    for agent in range(game.n_agents):
        slopes = deviations.regret_slopes(q[:, :, agent], deviations.reply(policy, q[:, :, agent], agent), agent)
        assert slopes[game.allowed] == pytest.approx(wanted[:, :, agent][game.allowed], abs=1e-9)


@given(st.lists(st.integers(0, 9), max_size=5), st.sampled_from([0, 1e9]))
def test_running_moments_are_those_of_all_the_rows(sizes, origin):
    parts, spread = [origin + np.random.default_rng(k).random((n, 2)) for k, n in enumerate([2, *sizes])], Moments(2)
    for part in parts:
        spread.add(part)
    rows = np.vstack(parts)
    assert np.array([spread.mean, spread.deviation, spread.range]) == pytest.approx(
        np.array([rows.mean(axis=0), rows.std(axis=0), np.ptp(rows, axis=0)]), abs=1e-5
    )


def test_an_agent_who_does_not_move_has_only_its_first_action():
    flags = flags_of(((0, 2), (), (0, 1)), (3, 2, 2))[None]
    assert np.argwhere(allowed(flags, (3, 2, 2)).reshape(3, 2, 2)).tolist() == [
        [0, 0, 0],
        [0, 0, 1],
        [2, 0, 0],
        [2, 0, 1],
    ]
