"""The frontier, against enumeration, and what stands in the way of a lower error."""

import itertools

import numpy as np
import oracle
import pytest
from marks import slow_after

from dbce_envs import MarkovGame, Simulator, make_game, parallel_env
from dbce_solver import AtMost, ConvergenceWarning, Frequency, Safety, frontier, load, save, solve


def steered(seed):
    """One agent moves and is paid nothing, so every policy is an equilibrium. The other is paid most in state 0."""
    rng = np.random.default_rng(seed)
    rewards = (rng.random((3, 3, 2)) + np.array([1.5, 0, 0])[:, None, None]) * [0, 1]
    return MarkovGame(rng.dirichlet([0.5] * 3, (3, 3)), rewards, (3, 1), discount=0.8)


def scored(game, policy):
    """The density of state 0 and the welfare, by plain linear algebra."""
    moves = np.einsum("sa,sat->st", policy, game.transitions.toarray().reshape(*policy.shape, -1))
    density = np.linalg.solve(np.eye(game.n_states) - game.discount * moves.T, game.initial)
    return density[0], density @ (policy * game.rewards.sum(axis=2)).sum(axis=1)


@pytest.mark.parametrize("effort", slow_after(1, [0.1, 1]))
@pytest.mark.parametrize("seed", range(4))
def test_points_lie_on_the_hull_of_the_pure_policies(seed, effort):
    game = steered(seed)
    pure = np.array([scored(game, np.eye(3)[list(choice)]) for choice in itertools.product(range(3), repeat=3)])

    def best_within(cap):
        mixed = (a[1] + (b[1] - a[1]) * (cap - a[0]) / (b[0] - a[0]) for a in pure for b in pure if a[0] <= cap < b[0])
        return max([*mixed, *pure[pure[:, 0] <= cap, 1]])

    front = frontier(game, Safety(0), points=6, effort=effort)
    errors, welfare = np.array([scored(game, point.policy) for point in front]).T
    assert len(front) == 6
    assert (errors[0], welfare[-1]) == pytest.approx((pure[:, 0].min(), pure[:, 1].max()), abs=1e-4)
    assert welfare == pytest.approx([best_within(error + 1e-9) for error in errors], abs=1e-4)
    assert [point.welfare for point in front] == pytest.approx(welfare)
    assert min(np.diff(errors).min(), np.diff(welfare).min()) > 0
    assert np.diff(errors).max() < 0.51 * np.ptp(errors)


@pytest.mark.parametrize("effort", slow_after(1, [0.1, 1]))
def test_incentives_bound_the_frontier_of_a_game_of_chicken(effort):
    """Chicken is played once, and both swerving leads to state 0. Its equilibria are enumerated on a grid."""
    payoffs = np.array([[6, 6], [2, 7], [7, 2], [0, 0]])
    moves = np.zeros((3, 4, 3))
    moves[0, :, 0] = moves[1, :, 1] = moves[2, 0, 0] = moves[2, 1:, 1] = 1
    game = MarkovGame(moves, [0 * payoffs, 0 * payoffs, payoffs], (2, 2), 2, 0.5, terminal=[0, 1])
    grid = np.array([(*p, 120 - sum(p)) for p in itertools.product(range(0, 121, 2), repeat=3) if sum(p) <= 120]) / 120
    calm, first, second, crash = grid.T
    obeyed = grid[(2 * np.minimum(first, second) >= calm) & (np.minimum(first, second) >= 2 * crash)]
    front = frontier(game, Safety(0), points=5, effort=effort)
    assert (front[0].error, front[0].welfare, front[-1].error, front[-1].welfare) == pytest.approx(
        (0, 9, 0.5, 10.5), abs=1e-4
    )
    for point in front:
        best = (obeyed[obeyed[:, 0] <= point.error + 1e-4] @ payoffs).sum(axis=1).max()
        assert best - 1e-3 <= point.welfare <= best + 0.06


@pytest.mark.slow
def test_a_neighbour_is_followed_where_incentives_bind():
    game = make_game("hunters")
    safest, middle, richest = frontier(game, Frequency("unguarded", 0.1), points=3, effort=0.3)
    assert oracle.is_equilibrium(game, middle.policy)
    assert 0.3 < (middle.welfare - safest.welfare) / (richest.welfare - safest.welfare) < 0.7


def test_a_requirement_that_costs_nothing_has_one_point():
    (point,) = frontier("fair_gamble", AtMost("game_3", 0.05))
    assert point.error == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("effort", slow_after(1, [0.1, 1]))
def test_the_same_seed_gives_the_same_frontier_and_its_points_can_be_saved(tmp_path, effort):
    first, second = (frontier(steered(0), Safety(0), points=3, effort=effort) for _ in range(2))
    assert [point.policy.tolist() for point in first] == [point.policy.tolist() for point in second]
    save(first[1], tmp_path / "p.dbce")
    assert load(tmp_path / "p.dbce").welfare == first[1].welfare


def test_with_no_equilibrium_it_is_empty_and_says_so():
    with pytest.warns(ConvergenceWarning, match="empty"):
        front = frontier("nosde", Safety("turn_0"), refine=False)
    assert (len(front), front.stopped) == (0, "finished")
    assert "No equilibrium was found" in str(front)


def test_ctrl_c_keeps_the_points_so_far():
    def interrupt(activity, done):
        if "frontier" in activity:
            raise KeyboardInterrupt

    front = frontier(steered(0), Safety(0), progress=interrupt)
    assert (len(front), front.stopped) == (2, "interrupted")


@pytest.mark.parametrize(
    ("asked", "options", "words"),
    [(None, {}, "needs a requirement"), (Safety(0), {"points": 1}, "points"), (Safety(0), {"prefer": "x"}, "prefer")],
)
def test_bad_input_is_refused(asked, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        frontier(steered(0), asked, **options)


def test_a_simulator_is_pointed_to_its_learned_game():
    with pytest.raises(TypeError, match="Learn it first"):
        frontier(Simulator(parallel_env("chicken")), Safety(0))


def commuters():
    """The driver saves 3 by the ford, which is to be avoided. The cook's choice is worth 50 and moves nobody."""
    moves, rewards = np.zeros((3, 4, 3)), np.zeros((3, 4, 2))
    moves[0, :2, 1] = moves[0, 2:, 2] = moves[1, :, 1] = moves[2, :, 2] = 1
    rewards[0] = [[0, 0], [-60, 50], [3, 0], [-57, 50]]
    names = {"agent_names": ["driver", "cook"], "state_names": ["home", "bridge", "ford"]}
    actions = [["long", "short"], ["share", "keep"]]
    return MarkovGame(moves, rewards, (2, 2), 0, 0.5, terminal=[1, 2], action_names=actions, **names)


def test_the_obstacle_is_the_temptation_that_raises_the_error(tmp_path):
    solution = solve(commuters(), Safety("ford"), effort=0.05)
    assert solution.obstacle == ("home", "driver", "long", "short", pytest.approx(3))
    assert "tells driver to play long in home, where it gains 3 by playing short" in solution.reason
    save(solution, tmp_path / "s.dbce")
    assert load(tmp_path / "s.dbce").obstacle == solution.obstacle


def test_nothing_stands_in_the_way_at_the_bound():
    game = make_game("hunters")
    solution = solve(game, Safety("unguarded"))
    assert oracle.evaluate(game, solution.policy)[0] @ game.labels["unguarded"] == pytest.approx(0.5)
    assert solution.obstacle is None
