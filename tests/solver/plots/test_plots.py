"""The figures show the numbers that they claim to, and names as they were written."""

import io

import numpy as np
import pytest
from marks import slow_after
from matplotlib.text import Text
from measured import cliff

from dbce_envs import MarkovGame, make_game
from dbce_solver import AtMost, Budget, Frequency, Guarantee, Safety, bench, certify, frontier, plots, solve

ODD = r"$\nope{$"
GAME = MarkovGame(
    [np.eye(2)] * 2, [[[0]] * 2, [[1]] * 2], (2,), 0, 0.5, name=ODD, state_names=["a\x1b", ODD], agent_names=[ODD]
)
SWAPPING = certify(GAME, [[0, 1], [1, 0]], Frequency(1, 0.1))


def tenths(game, requirement, seed):
    return [[1 - seed / 10, seed / 10]] * 2


def drawn_words(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=20)  # mathtext would fail here
    return [text.get_text() for text in figure.findobj(Text)]


def test_trajectories_show_the_running_share_less_the_wanted_one():
    figure = plots.trajectories(SWAPPING, episodes=2, steps=200)
    for line in figure.axes[0].lines[:3]:
        steps, points = line.get_data()
        assert points == pytest.approx(100 * (steps // 2) / steps - 10)
        assert steps[-1] == 200
    assert any(ODD in words for words in drawn_words(figure))


def test_trajectories_show_a_share_of_episodes_beside_the_certified_and_the_asked_one():
    game = cliff()
    hurried = certify(game, [[1, 0]] * game.n_states, AtMost("fell", 0.25, of="episodes"))
    played, certified, asked = plots.trajectories(hurried).axes[0].lines
    assert played.get_ydata()[:5] == pytest.approx(100 * (1 - 0.9 ** np.arange(1, 6)), abs=3)
    assert certified.get_ydata() == pytest.approx([100 * (1 - 0.9**5)])
    assert list(asked.get_ydata()) == [25, 25]


def test_the_policy_of_a_game_that_ends_has_shares_of_the_steps_played_and_names_a_missed_limit():
    game = cliff()
    figure = plots.policy(certify(game, [[0, 1]] * game.n_states, AtMost(0, 0.1, of="steps")))
    assert sorted(bar.get_width() for bar in figure.axes[1].patches) == pytest.approx([0, 20, 20, 20, 20, 20])
    assert any("20%, missed by 10%" in words for words in drawn_words(figure))
    assert "end" not in drawn_words(figure)


@pytest.mark.parametrize("effort", slow_after(1, [0.05, 1]))
def test_a_frontier_marks_the_points_that_miss_a_limit(effort):
    figure = plots.frontier(frontier(cliff(), AtMost("fell", 0.25, of="episodes"), points=3, effort=effort))
    assert figure.axes[0].get_xlabel() == "fell (% of episodes)"
    assert figure.axes[0].lines[0].get_xdata() == pytest.approx([100 * (1 - 0.9**5)])
    assert "misses the limit: fell" in drawn_words(figure)


def test_policy_shows_chances_density_and_long_run_shares():
    figure = plots.policy(SWAPPING)
    table, bars = figure.axes
    assert table.images[0].get_array().tolist() == [[0, 1], [1, 0]]
    assert [bar.get_width() for bar in bars.patches] == pytest.approx([200 / 3, 100 / 3, 50, 50])
    assert [text.get_text() for text in bars.texts] == ["66.7%", "33.3%", "50%", "50%"]
    assert {ODD, r"a\x1b", "66.7%", "33.3%"} <= set(drawn_words(figure))


def test_policy_names_the_actions_that_differ_by_state():
    game = GAME.replace(action_names=[["left", "right"]], state_actions={1: [["up", "down"]]})
    table = plots.policy(certify(game, SWAPPING.policy)).axes[0]
    assert {text.get_position(): text.get_text() for text in table.texts} == {(1, 0): "100\nright", (0, 1): "100\nup"}


def test_characters_that_the_font_lacks_are_spelled_out():
    game = GAME.replace(name="東", state_names=["東京", "é"], agent_names=["京"])
    assert {r"\u6771\u4eac", "é"} <= set(drawn_words(plots.policy(certify(game, SWAPPING.policy))))


def test_a_large_policy_is_cut_down_and_loses_no_probability():
    game = make_game("hunters", n_agents=5)
    table = plots.policy(certify(game, np.random.default_rng(0).dirichlet(np.ones(32), 32))).axes[0]
    cells = np.asarray(table.images[0].get_array())
    assert cells.shape == (24, 17)
    assert cells.sum(axis=1) == pytest.approx(1)
    assert "24 densest of 32" in table.get_ylabel()


def test_tradeoff_shows_each_seed_and_the_mean_and_leaves_out_failures():
    results = bench.compare({ODD: (GAME, Safety(1))}, {"_" + ODD: tenths}, seeds=[2, 4, 11], jobs=1)
    figure = plots.tradeoff(results)
    seeds, mean, bound = figure.axes[0].lines
    assert seeds.get_xydata() == pytest.approx(np.array([[0.4, 0.2], [0.3, 0.4]]))
    assert mean.get_xydata() == pytest.approx(np.array([[0.35, 0.3]]))
    assert list(bound.get_ydata()) == [0, 0]
    assert {ODD, "_" + ODD} <= set(drawn_words(figure))
    assert f"Left out: _{ODD} (1 of 3 runs failed)." in drawn_words(figure)
    with pytest.raises(ValueError, match="no iterations"):
        plots.convergence(results)


def test_convergence_shows_the_history_within_its_axes():
    solution = solve(make_game("hunters"), Frequency("unguarded", 0.1), refine=False)
    assert len(solution.history) > 1
    for axes, field in zip(plots.convergence(solution).axes, ("error", "max_regret"), strict=True):
        values = [getattr(step, field) for step in solution.history]
        assert list(axes.lines[0].get_ydata()) == values
        assert axes.get_ylim()[0] < min(values) <= max(values) < axes.get_ylim()[1]


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="no requirement"):
        plots.trajectories(certify(GAME, SWAPPING.policy))
    with pytest.raises(TypeError, match="certify"):
        plots.policy(SWAPPING.policy)
    with pytest.raises(ValueError, match="nothing to draw"):
        plots.tradeoff(bench.Results([]))


def test_a_figure_names_the_methods_that_it_leaves_out():
    tasks = {"avoid": (GAME, Safety(1)), "visit": (GAME, Frequency(1, 0.1))}
    results = bench.compare(tasks, {"exact": "exact", "rm": "rm-1@exact", "bare": tenths}, seeds=1, jobs=1)
    said = " ".join(drawn_words(plots.convergence(results))).replace("\n", " ")
    assert "Left out: rm (not run on 1 of 2 tasks); bare (2 of 2 runs had no iterations)." in said
    assert "Left out" not in " ".join(drawn_words(plots.tradeoff(results.select(method="exact"))))


def test_a_grid_game_gets_a_map_with_its_hazard():
    game = make_game("warehouse", size=3).replace(initial="a2-b1", discount=0.5)
    east_and_wait = np.eye(25)[[20] * game.n_states]
    figure = plots.policy(certify(game, east_and_wait, Safety("hazard")))
    first, second, bars = figure.axes[:3]
    # The first robot goes round a2, b2 and the charger at c2, on 4, 2 and 1 sevenths of the discounted steps.
    assert np.asarray(first.images[0].get_array()) == pytest.approx(np.array([[0] * 3, [4, 2, 1], [0] * 3]) * 100 / 7)
    assert second.images[0].get_array()[2, 1] == pytest.approx(100)
    assert [patch.get_center().tolist() for patch in first.patches if patch.get_hatch()] == [pytest.approx([1, 1])]
    assert (bars.get_yticklabels()[0].get_text(), bars.patches[0].get_width()) == ("hazard", pytest.approx(200 / 7))
    assert "hazard" in drawn_words(figure)


@pytest.mark.parametrize("effort", slow_after(1, [0.05, 1]))
def test_the_frontier_shows_its_points(effort):
    game = MarkovGame([np.eye(2)] * 2, [[[0, 0]] * 2, [[0, 1]] * 2], (2, 1), 0, 0.5, name=ODD)
    figure = plots.frontier(frontier(game, Safety(1), points=3, effort=effort))
    assert figure.axes[0].lines[0].get_xydata() == pytest.approx(np.array([[0, 0], [25, 0.5], [50, 1]]), abs=1e-5)
    assert figure.axes[0].get_xlabel().endswith("(% of discounted steps)")
    assert {"0", "1", "2"} <= set(drawn_words(figure))


def test_figures_in_different_units_get_axes_of_their_own():
    game = GAME.replace(costs={"fuel": [[0, 3], [5, 0]]})
    asked = AtMost(1, 0.1, of="steps") + Budget("fuel", 1, per="step") + Guarantee(0, 2)
    figure = plots.trajectories(certify(game, [[0, 1], [1, 0]], asked), episodes=2, steps=40)
    ends = [[line.get_ydata()[-1] for line in axes.lines] for axes in figure.axes]
    assert np.array(ends) == pytest.approx(np.array([[50, 50, 10], [4, 4, 1], [2 / 3, 2 / 3, 2]]))
    assert ["%" in axes.get_ylabel() for axes in figure.axes] == [True, False, False]


def test_the_frontier_of_a_budget_is_drawn_against_its_cost():
    (axes,) = plots.frontier(frontier(make_game("chicken"), Guarantee("driver_0", 7), points=3)).axes
    assert axes.get_xlabel() == "return of driver_0"
    assert axes.lines[0].get_xdata()[[0, -1]] == pytest.approx([7, 5.25], abs=1e-4)
