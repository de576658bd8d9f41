"""What the counts leave out: the step that a time limit cuts, and rounding."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs.importers.ledger import Ledger, without_rounding
from dbce_envs.importers.tally import Steps, Tally


def steps_of(pairs, rewards, ages=None, cut=None):
    pairs = np.array(pairs)
    ages, cut = (0 * pairs if column is None else np.array(column) for column in (ages, cut))
    return Steps(pairs, 0 * pairs, np.array(rewards, float)[:, None], ages, cut > 0)


@given(st.integers(0, 1000), st.integers(1, 39))
def test_the_last_steps_count_only_for_pairs_that_have_no_others(seed, split):
    rng = np.random.default_rng(seed)
    pairs, ages = rng.integers(25, size=40), rng.integers(4, size=40)
    steps = steps_of(pairs, rng.random(40), ages, (ages == ages.max()) & (rng.random(40) < 0.3))
    ledger = Ledger.empty(1).plus(steps.where(np.arange(40) < split)).plus(steps.where(np.arange(40) >= split))
    is_last = (ages == ages.max()) & steps.is_cut.any()
    counted = [pair for pair, last in zip(pairs, is_last, strict=True) if not last or pair not in pairs[~is_last]]
    assert ledger.tally().tries(25).tolist() == np.bincount(counted, minlength=25).tolist()
    assert ledger.steps == 40


def test_a_cut_that_longer_episodes_pass_is_no_time_limit():
    ledger = Ledger.empty(1).plus(steps_of([0, 0], [1, 0], [0, 1], [0, 1]))
    assert (ledger.limit, ledger.tally().mean.item()) == (1, 1)
    ledger = ledger.plus(steps_of([0, 0, 0], [1, 1, 1], [0, 1, 2]))
    assert (ledger.limit, ledger.tally().mean.item()) == (None, pytest.approx(0.8))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9 / 3])
def test_a_running_score_pays_certain_rewards_and_keeps_its_ties(unit):
    pairs, paid = np.random.default_rng(0).integers(4, size=200), unit * np.array([0.1, 0.1, 0.7, 0.001])
    raw = Tally.of(steps_of(pairs, np.diff(np.cumsum(paid[pairs]), prepend=0)))
    tally = without_rounding(raw)
    assert (raw.is_random, tally.is_random) == (True, False)
    assert tally.mean[0] == tally.mean[1]
    assert tally.mean.ravel() == pytest.approx(paid, rel=1e-9)


@pytest.mark.parametrize(("shift", "ruin"), [(0, 0), (1e6, 0), (1e6, -1e6), (0, -1e4), (0, -1e12)])
def test_real_chance_is_kept_beside_a_large_shift_or_many_penalties(shift, ruin):
    rng = np.random.default_rng(0)
    pairs = rng.integers(5, size=300)
    raw = Tally.of(steps_of(pairs, shift + (rng.random(300) < 0.2 + 0.2 * pairs) + ruin * (pairs >= 2)))
    tally = without_rounding(raw)
    assert np.array_equal(tally.mean[:2], raw.mean[:2])
    assert np.array_equal(tally.scatter[:2], raw.scatter[:2])
