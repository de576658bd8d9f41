"""Long-run shares keep their digits where they hang on rare moves."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs import MarkovGame
from dbce_solver import certify
from dbce_solver.chains import state_reduction


def game_of(moves, **options):
    return MarkovGame(sp.csr_array(moves), np.zeros((moves.shape[0], 1, 1)), (1,), 0, **options)


def ladder(up, down):
    """Play moves one rung up or down with these chances, and else stays."""
    moves = sp.diags_array([up, down], offsets=[1, -1])
    return moves + sp.diags_array(1 - moves.sum(axis=1))


def balanced(up, down):
    """A ladder's long-run shares, from the balance of the flows between neighbouring rungs."""
    logs = np.append(0, np.cumsum(np.log(up) - np.log(down)))
    shares = np.exp(logs - logs.max())
    return shares / shares.sum()


@pytest.mark.parametrize(("rungs", "down"), [(16, 1e-9), (60, 1e-11), (5000, 0.3)])
def test_play_drifts_away_from_a_start_that_it_all_but_never_sees_again(rungs, down):
    odds = np.full(rungs - 1, 0.5), np.full(rungs - 1, down)
    assert certify(game_of(ladder(*odds)), "random").long_run_shares == pytest.approx(balanced(*odds), abs=1e-12)


@pytest.mark.parametrize(("half", "rare"), [(3, 1e-10), (10, 1e-11), (400, 0.2)])
def test_two_wells_share_the_steps_however_rarely_play_crosses(half, rare):
    up, down = np.repeat([rare, 0.4], half), np.repeat([0.4, rare], half)
    up[0] /= 3
    expected = balanced(up, down)
    assert min(expected[0], expected[-1]) > 0.05
    assert certify(game_of(ladder(up, down)), "random").long_run_shares == pytest.approx(expected, abs=1e-10)


def test_a_row_of_rare_moves_is_a_way_out():
    rare = 1e-11
    moves = np.array(
        [
            [0, 1, 0, 0, 0],
            [1 - rare, 0, rare, 0, 0],
            [1 - 4 * rare, 0, 0, rare, 3 * rare],
            [0, 0, 0, 1, 0],
            [0, 0, 0, 0, 1],
        ]
    )
    proof = certify(game_of(moves, terminal=[3, 4]), "random")
    assert proof.long_run_shares == pytest.approx([0, 0, 0, 0.25, 0.75])
    assert proof.share(4, "episodes") == pytest.approx(0.75)
    assert proof.share(0, "steps") == pytest.approx(0.5)
    assert proof.share(2, "steps") == pytest.approx(rare / 2, rel=1e-6, abs=0)


@given(st.integers(2, 60), st.integers(0, 2**32 - 1))
def test_chains_with_moves_of_any_rarity_agree_with_a_high_power(states, seed):
    rng = np.random.default_rng(seed)
    moves = np.zeros((states, states))
    for state, row in enumerate(moves):
        targets = np.clip(state + rng.integers(-3, 4, 3), 0, states - 1)
        row[targets] = 10.0 ** -rng.choice([0, 1, 6, 10], 3)
    moves /= moves.sum(axis=1, keepdims=True)
    assert certify(game_of(moves), "random").long_run_shares == pytest.approx(oracle.in_the_end(moves)[0], abs=1e-7)


def test_a_chain_too_large_to_reduce_gets_a_warning(monkeypatch):
    monkeypatch.setattr(state_reduction, "MOST_ENTRIES", 1)
    up, down = np.repeat([1e-3, 0.4], 4), np.repeat([0.4, 1e-3], 4)
    with pytest.warns(RuntimeWarning, match="may be inaccurate"):
        shares = certify(game_of(ladder(up, down)), "random").long_run_shares
    assert shares == pytest.approx(balanced(up, down), abs=1e-4)
