import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs import GAMES, MarkovGame, Outcomes, make_game
from dbce_envs.parallel.sampler import Lotteries, Stepper


class Sweep:
    """Stands in for a generator, with draws spread evenly over [0, 1)."""

    def random(self, n):
        return (np.arange(n) + 0.5) / n


class Always:
    def __init__(self, value):
        self.value = value

    def random(self, n):
        return np.full(n, self.value)


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 300))
def test_lotteries_invert_each_rows_distribution(seed, rows, columns):
    rng = np.random.default_rng(seed)
    odds = rng.random((rows, columns)) ** 20 * (rng.random((rows, columns)) < 0.5)
    odds[np.arange(rows), rng.integers(columns, size=rows)] += 0.01
    odds /= odds.sum(axis=1, keepdims=True)
    lotteries, n = Lotteries(sp.csr_array(odds)), 5000
    for row in range(rows):
        expected = np.searchsorted(odds[row].cumsum(), Sweep().random(n), side="right")
        assert np.array_equal(lotteries.draw(np.full(n, row), Sweep()), expected)


@pytest.mark.parametrize(("draw", "expected"), [(0.0, [1, 0, 2]), (np.nextafter(1, 0), [3, 2, 2])])
def test_extreme_draws_stay_in_their_row_and_support(draw, expected):
    odds = np.array([[0, 1 / 3, 1 / 3, 1 / 3, 0], [1e-11, 1 - 2e-11, 1e-11, 0, 0], [0, 0, 1, 0, 0]])
    assert Lotteries(sp.csr_array(odds)).draw(np.arange(3), Always(draw)).tolist() == expected


def test_lotteries_with_more_rows_than_the_table_has_blocks():
    rows = 300_000
    first = np.random.default_rng(0).uniform(0.01, 0.99, rows)
    lotteries = Lotteries(sp.csr_array(np.column_stack([first, 1 - first])))
    assert np.array_equal(lotteries.draw(np.arange(rows), Always(0.3)), first <= 0.3)


def test_stepper_follows_the_start_and_the_tables():
    game = make_game("collect_explore").replace(initial=[0.5, 0, 0.2, 0.3])
    stepper, n = Stepper(game), 600
    assert np.bincount(stepper.start(n, Sweep())).tolist() == [300, 0, 120, 180]
    for pair, row in enumerate(game.transitions.toarray()):
        state, action = divmod(pair, 8)
        after, rewards = stepper.step(np.full(n, state), np.full(n, action), Sweep())
        assert np.bincount(after, minlength=4) / n == pytest.approx(row)
        assert (rewards == game.rewards[state, action]).all()


def test_outcomes_tie_rewards_to_next_states_and_respect_missing_actions_and_ends():
    rows = [(0, 0.25, 0, [-1.0]), (0, 0.75, 1, [3.0]), (2, 0.5, 1, [1.0]), (2, 0.5, 1, [-1.0]), (3, 1.0, 1, [0.0])]
    outcomes = Outcomes(*map(np.array, zip(*rows, strict=True)))
    stepper = Stepper(MarkovGame.from_outcomes(outcomes, 2, (2,), state_actions={0: [["only"]]}, terminal=[1]))
    for action in (0, 1):
        after, rewards = stepper.step(np.zeros(4, int), np.full(4, action), Sweep())
        assert (after.tolist(), rewards.ravel().tolist()) == ([0, 1, 1, 1], [-1, 3, 3, 3])
        after, rewards = stepper.step(np.ones(4, int), np.full(4, action), Sweep())
        assert (after.tolist(), rewards.ravel().tolist()) == ([1] * 4, [0] * 4)


@given(st.integers(0, 2**32), st.floats(0, 1, exclude_max=True))
def test_one_draw_agrees_with_a_batch(seed, draw):
    lotteries = Lotteries(np.random.default_rng(seed).dirichlet(np.ones(7), 4))
    assert [lotteries.draw_one(row, lambda: draw) for row in range(4)] == list(
        lotteries.draw(np.arange(4), Always(draw))
    )


@pytest.mark.parametrize("name", GAMES)
def test_games_and_steps_are_the_same_where_numpy_counts_in_32_bits(name, monkeypatch):
    """As NumPy 1 does on Windows."""

    def play():
        game, rng = make_game(name), np.random.default_rng(0)
        stepper = Stepper(game)
        states = stepper.start(500, rng)
        actions = Lotteries(game.allowed / game.allowed.sum(axis=1, keepdims=True)).draw(states, rng)
        return [part.tolist() for part in (states, actions, *stepper.step(states, actions, rng))]

    def narrow(function):
        def call(*given, dtype=None, **options):
            result = function(*given, dtype=dtype, **options)
            by_default = dtype is None and not any(isinstance(item, np.ndarray | type | np.dtype) for item in given)
            return result.astype(np.int32) if by_default and result.dtype == np.int64 else result

        return call

    expected = play()
    for function in ("arange", "cumprod", "cumsum"):
        monkeypatch.setattr(np, function, narrow(getattr(np, function)))
    assert play() == expected
