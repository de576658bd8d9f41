"""Games that must end, but in which some policy takes all but for ever to end them."""

import pytest
from marks import slow_after

from dbce_envs import from_rule
from dbce_solver import ConvergenceWarning, Safety, baselines, certify, solve


def corridor(length, discount, chances_away, rewards):
    """Each action has its reward, and its chance of a step away from the exit. One way out in four is a crash."""

    def rule(place, actions):
        if place == "wreck":
            return [(1, None, [0])]
        away, reward = chances_away[actions[0]], rewards[actions[0]]
        towards = [(1 - away, place - 1)] if place else [((1 - away) / 4, "wreck"), (3 * (1 - away) / 4, None)]
        return [(chance, after, [reward]) for chance, after in [(away, min(place + 1, length)), *towards]]

    labels = {"crashed": lambda place: place == "wreck", "far": lambda place: place == length}
    return from_rule(rule, 0, {"walker": list(chances_away)}, labels=labels, discount=discount)


@pytest.mark.parametrize("effort", slow_after(1, [0.02, 0.1]))
@pytest.mark.parametrize("length", slow_after(3, [8, 14, 20, 30, 60]))
@pytest.mark.parametrize("method", [solve, baselines.planner])
def test_shares_are_exact_however_long_play_lasts(length, method, effort):
    game = corridor(length, 0.9, {"run": 0.8, "walk": 0.7}, {"run": 0, "walk": 1})
    crashes = method(game, Safety("crashed", of="episodes"), effort=effort)
    assert crashes.error == pytest.approx(0.25, abs=1e-6)
    assert crashes.lower_bound <= 0.25 + 1e-6
    # Always walking, each place has 3/7 of the steps of the next, but for the few that end play.
    assert method(game, Safety("far", of="steps"), effort=effort).error == pytest.approx(4 / 7, abs=1e-3)


@pytest.mark.parametrize("length", [30, 60])
def test_a_policy_that_nobody_would_play_does_not_spoil_a_game_with_no_discount(length):
    game = corridor(length, 1, {"away": 0.9, "back": 0.1}, {"away": -1, "back": -1})
    solution = solve(game, Safety("crashed", of="episodes"))
    assert solution.status == "optimal"
    assert solution.welfare == pytest.approx(-1 / (0.9 - 0.1), abs=1e-9)
    assert solution.error == pytest.approx(0.25)


@pytest.mark.parametrize("effort", slow_after(1, [0.0001, 0.001]))
@pytest.mark.parametrize("length", [30, 60])
def test_play_that_lasts_too_long_is_not_certified(length, effort):
    game = corridor(length, 1, {"run": 0.8, "walk": 0.7}, {"run": 1, "walk": 1})
    assert not certify(game, "random").is_equilibrium()
    with pytest.warns(ConvergenceWarning, match="play lasts so long that rounding could hide any gain"):
        assert solve(game, Safety("crashed", of="episodes"), effort=effort).status == "unconverged"
