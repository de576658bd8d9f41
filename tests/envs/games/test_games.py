import inspect
import re
import tracemalloc

import numpy as np
import pytest

from dbce_envs import GAMES, make_game, parallel_env


def move(game, state, *actions):
    """The rewards, and the next states by name."""
    s = game.state_index(state)
    a = [game.joint_action_names(s, a) for a in range(game.n_joint_actions)].index(actions)
    row = game.transitions[[s * game.n_joint_actions + a]].toarray()[0]
    return game.rewards[s, a].tolist(), {game.state_names[t]: row[t] for t in np.flatnonzero(row)}


@pytest.mark.parametrize(
    ("name", "options", "play", "rewards", "after"),
    [
        ("fair_gamble", {}, "lobby pick_2 pick_0", [0, 0], {"game_1": 1}),
        ("fair_gamble", {}, "lobby pick_1 pick_1", [0, 0], {"game_2": 1}),
        ("fair_gamble", {}, "lobby pick_1 pick_2", [0, 0], {"game_3": 1}),
        ("fair_gamble", {}, "game_3 pick_1 pick_2", [0, 0], {"lobby": 1}),
        ("hunters", {}, "all_home hunt guard guard", [2, 1.1, 1.1], {"out_0": 1}),
        ("hunters", {}, "out_0 hunt hunt guard", [1.1, 1, 0.1], {"out_0_1": 1}),
        ("hunters", {}, "out_1_2 guard guard guard", [-1.5] * 3, {"all_home": 1}),
        ("hunters", {"payoffs": "released"}, "out_0 hunt hunt guard", [0.6, 1.1, 0.1], {"out_0_1": 1}),
        ("hunters", {"n_agents": 4}, "out_0_1 guard guard guard guard", [2] * 4, {"all_home": 1}),
        ("collect_explore", {}, "all_home explore collect explore", [1.3] * 3, {"out_0": 0.5, "out_2": 0.5}),
        ("collect_explore", {}, "out_0 explore collect collect", [0.6] * 3, {"all_home": 1}),
        ("collect_explore", {"n_agents": 2}, "out_0 explore explore", [1, 1], {"out_1": 1}),
        ("warehouse", {}, "a2-b1 west north", [0, 0], {"a2-b2": 1}),
        ("warehouse", {}, "a2-b1 east north", [-1, -1], {"a2-b1": 1}),
        ("warehouse", {}, "a1-b1 east west", [-1, -1], {"a1-b1": 1}),
        ("warehouse", {}, "a1-b1 east wait", [-1, 0], {"a1-b1": 1}),
        ("warehouse", {}, "d4-e4 north west", [1, 0], {"d5-b1": 1}),
        ("warehouse", {}, "d5-a2 wait wait", [0, 0], {"d5-a2": 1}),
    ],
)
def test_moves_worked_out_from_the_rules(name, options, play, rewards, after):
    assert move(make_game(name, **options), *play.split()) == (pytest.approx(rewards), after)


@pytest.mark.parametrize(("size", "states", "hazard_cells"), [(3, 72, 1), (4, 240, 4), (5, 600, 1)])
def test_the_warehouse_at_each_size(size, states, hazard_cells):
    game, safe = make_game("warehouse", size=size), size**2 - hazard_cells
    assert (game.n_states, game.labels["hazard"].sum()) == (states, states - safe * (safe - 1))


@pytest.mark.parametrize(
    ("name", "options", "size"),
    [
        ("hunters", {"n_agents": 30}, "1,073,741,824 states"),
        ("hunters", {"n_agents": 11}, "46,137,344"),
        ("hunters", {"n_agents": 10**9}, "1,000,000,000"),
        ("collect_explore", {"n_agents": 30}, "1,073,741,824 joint actions"),
        ("warehouse", {"size": 1000}, "999,999,000,000 states"),
    ],
)
def test_a_game_past_the_limit_is_refused_before_it_is_built(name, options, size):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{size}.*limit is"):
            parallel_env(name, **options)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hunter", {}, "Did you mean 'hunters'"),
        ("hunters", {"agents": 3}, "Did you mean 'n_agents'"),
        ("hunters", {"payoffs": "release"}, "Did you mean 'released'"),
        ("hunters", {"n_agents": 2.5}, "whole number"),
        ("hunters", {"max_cycles": 0}, "at least 1"),
        ("fair_gamble", {"n_agents": 3}, "Unknown fair_gamble option 'n_agents'"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        parallel_env(name, **options)


@pytest.mark.parametrize("build", GAMES.values())
def test_docstrings_have_the_fixed_sections(build):
    sections = re.findall(r"^(\w+):$", inspect.getdoc(build), re.M)
    assert sections == ["States", "Actions", "Rewards", "Args"][: 3 + bool(inspect.signature(build).parameters)]
