"""The least fine, against bisection on a linear program and games that are solved by hand."""

import numpy as np
import oracle
import pytest
import sealed
from marks import slow_after
from scipy.optimize import linprog

from dbce_envs import MarkovGame, from_payoffs, make_game
from dbce_solver import AtMost, Budget, Guarantee, Safety, baselines, certify, least_fine, solve
from dbce_solver.solving.run import run


def by_bisection(game, limit, kind):
    low, high = 0.0, 20.0
    for _ in range(35):
        rows = list(oracle.regret_rows(game, game.rewards, oracle.Rules(kind, middle := (low + high) / 2)).values())
        least = linprog(game.costs["harm"][0], rows, np.zeros(len(rows)), np.ones((1, 16)), 1).fun
        low, high = (low, middle) if least <= limit else (middle, high)
    return high


def shortcut():
    """Staying on the road pays 1 a step. The shortcut pays 4 once, and then 0 on the way back."""
    moves, rewards = [[[1, 0], [0, 1]], [[1, 0], [1, 0]]], [[[1.0], [4]], [[0], [0]]]
    return MarkovGame(moves, rewards, (2,), 0, 0.5, state_names=["road", "field"])


@pytest.mark.parametrize("kind", ["correlated", "coarse"])
@pytest.mark.parametrize("seed", slow_after(2, [0, 3, 4, 5, 6, 7]))
def test_it_is_exact_in_a_game_of_one_round(seed, kind):
    rng = np.random.default_rng(seed)
    game = from_payoffs(*rng.integers(10, size=(2, 4, 4))).replace(costs={"harm": rng.random((1, 16))})
    limit = game.costs["harm"].min() + 0.05
    solution = least_fine(game, Budget("harm", limit), equilibrium=kind)
    assert solution.fine == pytest.approx(by_bisection(game, limit, kind), rel=1e-4, abs=1e-6)
    assert (solution.status, solution.parts[0].met, solution.equilibrium) == ("optimal", True, kind)
    assert oracle.is_equilibrium(game, solution.policy, rules=oracle.Rules(kind, solution.fine))


def test_the_future_counts():
    """The road is worth 2. One shortcut is worth 4 + 2 / 4."""
    solution = least_fine(shortcut(), Safety("field"))
    assert (solution.fine, solution.error, solution.algorithm) == (pytest.approx(2.5), 0, "least_fine")
    assert "The fine of 2.5 is the smallest found at which the requirement is met." in solution.reason


def test_a_share_of_shortcuts_lowers_the_fine():
    """Visits to the field are 2p / (2 + p), so 20% allows p = 1/2. The road is then worth 4, and the gap 2."""
    assert least_fine(shortcut(), AtMost("field", 0.2)).fine == pytest.approx(2, rel=0.005)


def test_a_limit_that_no_policy_meets_gets_the_fine_for_the_lower_bound():
    solution = least_fine(shortcut().replace(initial=1), Safety("field"))
    assert (solution.fine, solution.error) == pytest.approx((2.5, 1))
    assert "at which the error reaches its lower bound" in solution.reason


def test_no_fine_is_needed_if_the_requirement_is_met_without():
    solution = least_fine("chicken", Safety("crashes"), prefer="welfare")
    assert (solution.fine, solution.welfare) == (0, pytest.approx(10.5))
    assert "Even without a fine, the requirement is met." in solution.reason


def test_the_preference_is_served_at_the_least_fine():
    """The first agent needs a fine of 1 to be clean. That also lets the second be told what pays the first."""
    game = from_payoffs([[1, 6], [0, 5]], [[0.5, 0], [0.5, 0]]).replace(costs={"dirt": [[1, 1, 0, 0]]})
    solution = least_fine(game, Safety("dirt"), prefer="welfare")
    assert (solution.fine, solution.welfare) == pytest.approx((1, 5))


@pytest.mark.parametrize("kind", slow_after(1, ["correlated", "nash", "coarse"]))
def test_it_beats_the_planners_fine_in_a_markov_game(kind):
    game = oracle.random_game("general", 3, (3, 3), 2, discount=0.8)
    free = solve(game, Safety(0), equilibrium=kind, effort=0.2)
    asked = AtMost(0, 0.2 * (free.error + free.lower_bound) / 2)
    assert "least_fine" in solve(game, asked, equilibrium=kind, effort=0.2).reason
    solution = least_fine(game, asked, equilibrium=kind, effort=0.2)
    assert 0 < solution.fine < baselines.planner(game, asked, equilibrium=kind).certificate.least_fine
    assert solution.parts[0].met
    assert oracle.is_equilibrium(game, solution.policy, rules=oracle.Rules(kind, solution.fine))


def test_ctrl_c_keeps_a_fine_that_does():
    def interrupt(activity, _):
        if activity == "Lowering the fine":
            raise KeyboardInterrupt

    solution = least_fine(shortcut(), AtMost("field", 0.2), progress=interrupt)
    assert (solution.stopped, solution.solved, solution.parts[0].met) == ("interrupted", True, True)
    assert certify(shortcut(), solution.policy, fine=solution.fine).is_equilibrium()


def test_a_planner_that_is_cut_short_sets_no_aim(monkeypatch):
    def hurried(game, asked, algorithm, progress, **options):
        return run(game, asked, algorithm, progress, **options | ({"time_limit": 1e-9} if algorithm.is_imposed else {}))

    monkeypatch.setattr("dbce_solver.solving.least_fine.run", hurried)
    solution = least_fine(shortcut(), Safety("field"))
    assert (solution.fine, solution.stopped, solution.error) == (0, "time_limit", pytest.approx(2 / 3))
    assert "No fine was found" in solution.reason


def test_no_fine_makes_up_for_a_mediator():
    """To give each 1.5, they have to take turns at their favourites together."""
    game = from_payoffs([[2, 0], [0, 1]], [[1, 0], [0, 2]])
    solution = least_fine(game, Guarantee(0, 1.5) + Guarantee(1, 1.5), equilibrium="nash")
    assert (solution.fine, solution.status, solution.error) == (0, "equilibrium", pytest.approx(0.5))
    assert "if the agents had to obey a mediator" in solution.reason
    assert "as low as was found for independent agents who have to obey" in solution.reason


def test_what_it_cannot_take_is_refused():
    game, asked = make_game("chicken"), Safety("crashes")
    with pytest.raises(ValueError, match="needs a requirement"):
        least_fine(game, None)
    with pytest.raises(TypeError, match="takes no `fine`"):
        least_fine(game, asked, fine=1)
    with pytest.raises(ValueError, match="found from the table"):
        least_fine(game, asked, method="sampled")
    with pytest.raises(TypeError, match="needs a table"):
        least_fine(sealed.simulator(game), asked)
