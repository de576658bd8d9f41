"""The path of smoothed equilibria."""

from itertools import islice

import numpy as np
import oracle
from hypothesis import given
from searching import model_of, seeds

from dbce_solver.runtime.clock import Clock
from dbce_solver.search.numerics.path import MOST_GUESSES, Homotopy


@given(oracle.games(discounts=(0.9, 0, 0.99, 0.9999)), seeds)
def test_the_homotopy_leads_to_an_equilibrium(game, seed):
    homotopy, rng = Homotopy(model_of(game), Clock()), np.random.default_rng(seed)
    paths = (islice(homotopy.follow(rng), MOST_GUESSES) for _ in range(5))  # one is lost in some hundreds
    assert any(oracle.relative_regret(game, guess) < 2e-7 for path in paths for guess in path)
