import sys

import numpy as np
import pyspiel
import pytest
from marks import slow_after
from same_game import rows_by_name
from scipy.optimize import linprog

from dbce_envs import from_open_spiel, read_table, write_table
from dbce_envs.importers.open_spiel import comparison, steps
from dbce_solver import Safety, solve

PITCH = {"grid": "AO.\n..B"}


def name(position):
    return "/".join(line.strip() for line in str(position).splitlines())


def settle(position):
    """The positions after any chance moves, with their probabilities."""
    if not position.is_chance_node():
        return [(1.0, position)]
    return [(p * q, after) for move, p in position.chance_outcomes() for q, after in settle(position.child(move))]


def matrix_value(matrix):
    rows, columns = matrix.shape
    floor = np.c_[-matrix.T, np.ones(columns)]
    bounds = [(0, 1)] * rows + [(None, None)]
    return -linprog([0] * rows + [-1], floor, np.zeros(columns), [[1] * rows + [0]], [1], bounds).fun


def shapley_gap(game, values, discount):
    """How far one step of Shapley's iteration, played in OpenSpiel itself, moves the first player's values.

    The step is a contraction, so the values are within gap / (1 - discount) of the minimax values.
    """
    positions = [position for _, position in settle(game.new_initial_state())]
    seen, gap = set(map(name, positions)), 0.0
    for position in positions:
        matrix = np.zeros((5, 5))
        for moves in np.ndindex(5, 5):
            child = position.clone()
            child.apply_actions(list(moves))
            for p, after in settle(child):
                matrix[moves] += p * (after.returns()[0] if after.is_terminal() else discount * values[name(after)])
                if not after.is_terminal() and name(after) not in seen:
                    seen.add(name(after))
                    positions.append(after)
        gap = max(gap, abs(matrix_value(matrix) - values[name(position)]))
    assert seen == values.keys() - {"end"}
    return gap


@pytest.mark.parametrize("walks", slow_after(1, [20, comparison.WALKS]))
def test_the_values_of_soccer_are_its_minimax_values(monkeypatch, walks):
    monkeypatch.setattr(comparison, "WALKS", walks)
    soccer = pyspiel.load_game("markov_soccer", PITCH)
    game = from_open_spiel(soccer, discount=0.9)
    solution = solve(game)
    assert solution.solved
    assert solution.values[:, 0].min() < -0.9 < 0.9 < solution.values[:, 0].max()
    assert solution.values.sum(axis=1) == pytest.approx(0, abs=1e-9)
    assert shapley_gap(soccer, dict(zip(game.state_names, solution.values[:, 0], strict=True)), 0.9) < 1e-6


def test_nim_is_won_as_bouton_says():
    game = from_open_spiel("nim(pile_sizes=1;2;3,is_misere=false)", discount=0.9)
    values = solve(game).values
    assert game.actions_in(0)[1][0] == "wait"
    for s, state in enumerate(game.state_names[:-1]):
        a, b, c = map(int, state.split()[1:])
        assert (values[s, int(state[1])] > 0) == bool(a ^ b ^ c), state


def test_chance_nodes_are_merged_into_the_step():
    game = from_open_spiel("pig(winscore=4,diceoutcomes=3)", discount=0.5)
    rewards, after = rows_by_name(game)["Scores: 0 0, Turn total: 0/Current player: 0", "roll", "wait"]
    assert (rewards, list(after.values())) == ([0, 0], pytest.approx([1 / 3] * 3))
    catch = from_open_spiel("catch(rows=3,columns=3)", discount=0.5)
    assert catch.initial[:4] == pytest.approx([1 / 3] * 3 + [0])
    assert solve(catch).values[:3, 0] == pytest.approx(0.5)  # the ball is caught on the second move


def test_a_matrix_game_has_its_payoffs_and_names(tmp_path):
    game = from_open_spiel("matrix_pd")
    assert rows_by_name(game)["play", "Defect", "Cooperate"] == ([10, 0], {"end": 1})
    assert solve(game).values[0] == pytest.approx([1, 1])
    write_table(game, tmp_path / "game.csv")
    assert rows_by_name(read_table(tmp_path / "game.csv")) == rows_by_name(game)


def test_rewards_on_the_way_and_labels_of_positions():
    edge = {"edge": lambda position: "P" in str(position).splitlines()[1]}
    game = from_open_spiel("cliff_walking(height=3,width=4)", discount=0.9, labels=edge)
    assert game.labels["edge"].sum() == 4
    assert solve(game).values[0, 0] == pytest.approx(-sum(0.9**t for t in range(5)))
    assert solve(game, Safety("edge")).solved


def test_the_user_says_what_a_state_is():
    def piles(position):
        return tuple(sorted(map(int, str(position).split()[1:])))

    nim = "nim(pile_sizes=2;2;3)"
    whole, merged = from_open_spiel(nim), from_open_spiel(nim, state=piles, labels={"last": lambda p: sum(p) == 1})
    assert merged.n_states < whole.n_states / 2
    assert merged.state_names[0] == "2_2_3"
    assert merged.labels["last"].sum() == 2  # once for each player to move
    assert solve(merged).values[0] == pytest.approx(solve(whole).values[0])
    with pytest.warns(UserWarning, match="not Markov"):
        from_open_spiel(nim, state=lambda position: sum(piles(position)))


def test_a_short_horizon_needs_the_time_in_the_state():
    short = "cliff_walking(height=3,width=4,horizon=3)"
    with pytest.warns(UserWarning, match="not Markov.*move_number"):
        from_open_spiel(short)
    game = from_open_spiel(short, discount=0.5, state=lambda position: (str(position), position.move_number()))
    assert solve(game).values[0, 0] == pytest.approx(-1.75)


@pytest.mark.parametrize(
    ("game", "options", "error", "words"),
    [
        ("kuhn_poker", {}, ValueError, "kuhn_poker has hidden information. In a Markov game every agent sees"),
        ("goofspiel(imp_info=true)", {}, ValueError, "hidden information"),
        ("mfg_crowd_modelling", {}, ValueError, "mean-field"),
        ("stones_and_gems", {}, ValueError, "does not tell their probabilities"),
        ("markov_socer", {}, ValueError, "Did you mean 'markov_soccer'"),
        ("nim(piles=3)", {}, ValueError, "cannot load"),
        ("tic_tac_toe", {"max_states": 50}, ValueError, "more than 50 states"),
        ("nfg_game", {}, ValueError, "cannot load"),
        ("2048", {"max_states": 500}, ValueError, "more than 500 states"),
        ("nim", {"state": lambda position: []}, TypeError, "must be hashable"),
        (3, {}, TypeError, "takes a pyspiel.Game"),
    ],
)
def test_what_is_no_markov_game_is_refused_with_the_reason(game, options, error, words):
    with pytest.raises(error, match=words):
        from_open_spiel(game, **options)


def test_endless_chance_is_stopped(monkeypatch):
    monkeypatch.setattr(steps, "CHANCE_LIMIT", 5)
    with pytest.raises(ValueError, match="more than 5 chance outcomes"):
        from_open_spiel("pig")


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspiel", None)
    with pytest.raises(ImportError, match='extra "openspiel"'):
        from_open_spiel("nim")
