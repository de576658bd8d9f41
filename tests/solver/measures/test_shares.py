"""Each measure's share of a given policy: in the certificate, in played episodes, and its slope."""

import measured
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searching import seeds

from dbce_envs import MarkovGame
from dbce_solver import (
    AtLeast,
    AtMost,
    DensityFunction,
    DensityTarget,
    Fairness,
    Frequency,
    Safety,
    certify,
    sample,
    solve,
)
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.problem.objective import Objective
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.requirements import error_of
from dbce_solver.requirements.parts import IdleRequirementWarning

MEASURES = ["discounted", "steps", "episodes"]


def with_an_end(game):
    """Its first state becomes terminal."""
    moves, rewards = oracle.dense(game), game.rewards.copy()
    moves[0], rewards[0] = np.eye(game.n_states)[0], 0
    return game.replace(transitions=moves, rewards=rewards, terminal=[0], initial=None)


@given(oracle.games(), st.booleans(), st.booleans(), st.sampled_from(MEASURES), seeds)
def test_the_certificate_has_the_oracles_share(game, ends, is_pure, of, seed):
    game = with_an_end(game) if ends and game.n_states > 1 else game
    policy = oracle.random_policy(game, seed)
    policy = np.eye(policy.shape[1])[policy.argmax(axis=1)] if is_pure else policy  # which may trap some runs
    state = seed % game.n_states
    (part,) = certify(game, policy, AtMost(state, 0.25, of=of)).parts
    true = oracle.share(game, policy, np.eye(game.n_states)[state], of)
    assert (part.share, part.missed_by) == pytest.approx((true, max(true - 0.25, 0)), abs=2e-6)


@pytest.mark.parametrize("of", MEASURES)
@pytest.mark.parametrize(("ends", "discount"), [(True, 0.9), (True, 1), (False, 0.9)])
def test_played_episodes_show_the_certificates_share(of, ends, discount):
    game = measured.random_game(0, ends=ends, discount=discount)
    policy = oracle.random_policy(game, 0)
    played = sample(game, policy, episodes=8000 if ends else 2000, steps=100 if ends else 300)
    assert played.share("bad", of) == pytest.approx(certify(game, policy).share("bad", of), abs=0.015)


@pytest.mark.parametrize(
    "asked",
    [
        Safety("bad", of="episodes"),
        Frequency("bad", 0.05),
        Fairness(0, 4, of="episodes"),
        AtMost("bad", 0.1, of="episodes") + 2 * AtLeast(3, 0.9, of="steps"),
        DensityTarget("bad", 0.5),
        DensityFunction(lambda visits: visits[0] ** 2, ["bad"]),
    ],
    ids=str,
)
def test_the_mean_distance_of_episodes_is_the_error(asked):
    game = measured.random_game(1, discount=1)
    policy = oracle.random_policy(game, 1)
    distance = sample(game, policy, episodes=20_000, steps=80).distance(asked)[:, -1].mean()
    assert abs(distance) == pytest.approx(certify(game, policy, asked).error, rel=0.05)


@given(seeds, st.booleans(), st.sampled_from(MEASURES))
def test_the_gradient_is_that_of_the_share(seed, ends, of):
    game = measured.random_game(seed, ends=ends)
    dynamics, error = Dynamics.of(game), error_of(game, Safety("bad", of=of) + Safety(3, of="steps"))
    policy, other = oracle.random_policy(game, seed), oracle.random_policy(game, seed + 1)
    price, quantities = Objective.of(error).epigraph(error.x).slopes[::2].sum(axis=0), error.quantities
    up, down = (price @ quantities.smooth(Occupancies(dynamics, policy + h * (other - policy))) for h in (1e-4, -1e-4))
    gradient = quantities.gradient(Occupancies(dynamics, policy), price[None])[:, :, 0]
    assert (gradient * (other - policy)).sum() == pytest.approx((up - down) / 2e-4, abs=1e-5)


def test_a_discounted_share_that_episodes_do_not_bear_out_is_remarked_on():
    solution = solve(measured.cliff(), AtMost("fell", 0.01))
    assert solution.parts[0].met
    assert "may mislead" in solution.reason
    assert "41% of episodes" in solution.reason  # 1 - 0.9 ** 5
    row = next(line.split() for line in str(solution).splitlines() if line.split()[:1] == ["fell"])
    assert row == ["fell", "0.4%", "9.1%", "41%"]


def test_a_share_that_is_met_by_trapping_runs_is_remarked_on():
    moves = [[[0, 0.1, 0.9]], [[0, 1, 0]], [[0, 0, 1]]]
    solution = solve(MarkovGame(moves, np.zeros((3, 1, 1)), (1,), 0), Frequency(1, 0.1, of="steps"))
    assert solution.parts[0].met
    assert "trapped in different states: in single runs it is from 0% to 100%" in solution.reason


def test_steps_in_a_terminal_state_point_to_episodes():
    with pytest.warns(IdleRequirementWarning, match='of="episodes"'):
        solve(measured.cliff().replace(discount=1), Safety("end"))


def test_a_bad_measure_is_refused():
    with pytest.raises(ValueError, match=r"Unknown measure 'episode'\. Did you mean 'episodes'"):
        Safety("bad", of="episode")
    game = measured.cliff().replace(labels={"cost": np.linspace(0, 1, 7)})
    with pytest.raises(ValueError, match="this label has weights"):
        solve(game, Safety("cost", of="episodes"))
