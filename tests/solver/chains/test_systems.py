"""Chains of every structure are solved to full precision, and within a deadline."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from dbce_envs import make_game
from dbce_solver import certify
from dbce_solver.chains.systems import SparseSystem, dense_solver
from dbce_solver.runtime.clock import OutOfTime, within

N = 3200


def chain(kind):
    rng, here = np.random.default_rng(0), np.arange(N)
    anywhere, onward = rng.integers(N, size=(2, N)), np.minimum(here + rng.integers(1, 9, (2, N)), N - 1)
    targets, odds = {
        "certain": (anywhere[[0, 0]], 0.5),
        "mixing": (anywhere, 0.5),
        "nearly certain": (np.array([(here + 1) % N, (here + rng.integers(9, size=N)) % N]), 0.97),
        "onward": (onward, 0.5),
        "slow": (np.array([np.maximum(here - 1, 0), np.minimum(here + 1, N - 1)]), 0.5),
    }[kind]
    return sp.csr_array((np.repeat([odds, 1 - odds], N), (np.tile(here, 2), targets.ravel())), (N, N))


@pytest.mark.parametrize("kind", ["certain", "mixing", "nearly certain", "onward", "slow"])
@pytest.mark.parametrize("discount", [0.9, 0.99999])
def test_values_and_densities(kind, discount):
    matrix, right = sp.eye_array(N, format="csr") - discount * chain(kind), np.random.default_rng(1).random((N, 2))
    system = SparseSystem(matrix)
    for transposed in (False, True):
        found, own = system.solve(right, transposed), matrix.T if transposed else matrix
        assert np.abs(own @ found - right).max() < 1e-13 * np.abs(found).max()
    if kind != "mixing":  # whose factors are slow
        assert system.solve(right) == pytest.approx(spsolve(sp.csc_array(matrix), right), rel=1e-8)


@given(st.integers(0, 10**6))
def test_a_state_that_leads_to_no_reward_is_worth_exactly_nothing_beside_long_play(seed):
    rng = np.random.default_rng(seed)
    moves = np.zeros((5, 5))
    moves[:3, :3] = rng.dirichlet(np.ones(3), 3) * (1 - 1e-8)
    moves[:3, 3], moves[3, 4] = 1e-8, 1
    values = dense_solver(np.eye(5) - moves)(np.array([1.0, 1, 1, 0, 0]), False)
    assert values == pytest.approx([1e8, 1e8, 1e8, 0, 0], rel=1e-6, abs=0)
    assert dense_solver(np.eye(5) - moves)(np.eye(5)[:, [0, 3]], True)[3:] == pytest.approx(np.ones((2, 2)), rel=1e-6)


def test_a_figure_past_the_deadline_raises_and_can_be_had_later():
    proof = certify(make_game("warehouse", size=4), "random")
    with within(-1), pytest.raises(OutOfTime):
        _ = proof.deviation_gains
    assert proof.deviation_gains.min() > 0
