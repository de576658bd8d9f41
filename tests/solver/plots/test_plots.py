"""The figures show the numbers that they claim to, and names as they were written."""

import io

import numpy as np
import pytest
from matplotlib.text import Text

from dbce_envs import MarkovGame, make_game
from dbce_solver import Frequency, Safety, bench, certify, plots, solve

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


def test_policy_shows_chances_density_and_long_run_shares():
    figure = plots.policy(SWAPPING)
    table, bars = figure.axes
    assert table.images[0].get_array().tolist() == [[0, 1], [1, 0]]
    assert [bar.get_width() for bar in bars.patches] == pytest.approx([200 / 3, 100 / 3])
    assert bars.lines[0].get_xdata() == pytest.approx([50, 50])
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
