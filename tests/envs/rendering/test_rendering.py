import io
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import dbce_envs
from dbce_envs import MarkovGame, make_game, parallel_env
from dbce_envs.rendering import colours
from dbce_envs.rendering.diagram import Diagram
from dbce_envs.rendering.renderer import HEADING, Renderer, scene_for
from dbce_envs.rendering.scene import HEIGHT, Moment, Move
from dbce_solver import load, save

VARIANTS = [
    *((name, {}) for name in dbce_envs.GAMES),
    *(("hunters", options) for options in ({"n_agents": 2}, {"n_agents": 7}, {"payoffs": "released"})),
    *(("collect_explore", {"n_agents": n}) for n in (2, 11)),
    *(("warehouse", {"size": size}) for size in (3, 4, 7)),
    *(("soccer", {"rows": rows, "columns": columns}) for rows, columns in ((2, 4), (7, 4), (3, 9))),
    *(("price_competition", {"prices": n}) for n in (2, 25)),
    *(("commons", {"n_agents": n, "levels": levels}) for n, levels in ((2, 2), (5, 20))),
]


def text_after(game, state, *actions):
    env = parallel_env(game, render_mode="ansi")
    env.reset(seed=0, options={"state": state})
    env.step(dict(zip(env.agents, actions, strict=True)))
    return env.render().splitlines()


# Where pygame is installed, importing PettingZoo's tests imports one of its own deprecated modules.
@pytest.mark.filterwarnings("ignore:The old environment creation API:DeprecationWarning")
@pytest.mark.parametrize("name", dbce_envs.GAMES)
def test_pettingzoo_render_test(name, capsys):
    from pettingzoo.test import render_test

    render_test(partial(dbce_envs.env, name))
    assert f"{name}, step 1" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
@pytest.mark.parametrize("renamed", [False, True])
def test_scenes_tell_states_apart(name, options, renamed):
    game = make_game(name, **options).replace(discount=0.5, initial=0, name="mine" if renamed else name)
    assert isinstance(scene_for(game), Diagram) == renamed
    renderer, states = Renderer(game), sorted({0, game.n_states // 2, game.n_states - 1})
    pictures = [renderer.picture(Moment(0, state)) for state in states]
    assert len({picture[HEADING : HEADING + HEIGHT].tobytes() for picture in pictures}) == len(states)
    assert len({renderer.text(Moment(0, state)) for state in states}) == len(states)
    move = Move(0, tuple(game.joint_actions[-1]), (-1.0,) * game.n_agents)
    (shape,) = {picture.shape for picture in [*pictures, renderer.picture(Moment(1, states[-1], move))]}
    assert shape[0] % 16 == shape[1] % 16 == 0


def test_texts():
    assert text_after("hunters", "all_home", 1, 0, 1) == [
        "hunters, step 1: out_0_2",
        "  village  [ . 1 . ]  UNGUARDED",
        "  forest   ^ 0 . 2 ^",
        "hunter_0  hunt   +1.6",
        "hunter_1  guard  +0.7",
        "hunter_2  hunt   +1.6",
    ]
    assert text_after(make_game("warehouse", size=3), "a1-b3", 4, 0)[1:5] == [
        "   3 . 1 .    + charger   d depot",
        "   2 d # +    # hazard",
        "   1 0 d .    BUMP",
        "     a b c",
    ]
    assert text_after("warehouse", "b3-c3", 4, 0)[3] == "   3 . 0 1 . .    HAZARD, BUMP"
    assert text_after("collect_explore", "all_home", 0, 1, 0)[1:3] == ["  home       [ 0 . 2 ]", "  exploring  ^ 1 ^"]
    assert text_after("fair_gamble", "lobby", 0, 2)[4] == "  game_3  [ 0 1 ]  stake 1"
    assert text_after("nosde", "turn_0", 1, 0)[1] == "  0     ------> (o) 1"
    assert "CRASH" in text_after("chicken", "road", 1, 1)[2]
    assert text_after(make_game("nosde").replace(name="mine"), "turn_0", 1, 0)[1:3] == [
        "  came from    turn_0",
        "  can lead to  turn_0, turn_1",
    ]


def test_hunters_are_drawn_where_they_are():
    scene = Renderer(make_game("hunters")).picture(Moment(0, 0b100))[HEADING : HEADING + HEIGHT]
    for agent, in_forest in enumerate([True, False, False]):
        columns = (scene == list(bytes.fromhex(colours.of_agent(agent)[1:]))).all(axis=2).nonzero()[1]
        assert set(columns > 192) == {in_forest}


@pytest.mark.parametrize("name", dbce_envs.GAMES)
def test_a_namesake_gets_the_diagram(name):
    game = make_game(name)
    others = [
        make_game("nosde" if name == "chicken" else "chicken").replace(name=name),
        game.replace(action_names=[menu[::-1] for menu in game.action_names], state_actions={}),
        game.replace(state_names=[f"s{s}" for s in range(game.n_states)], tasks={}),
    ]
    if game.n_states > 1:
        others.append(game.replace(state_names=game.state_names[::-1]))
    if name == "fair_gamble":  # whose picture shows the stakes
        others.append(game.replace(outcomes=game.outcomes._replace(rewards=2 * game.outcomes.rewards)))
    assert all(isinstance(scene_for(other), Diagram) for other in others)


@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
def test_a_saved_game_keeps_its_picture(name, options, tmp_path):
    game = make_game(name, **options)
    save(game, tmp_path / "saved.dbce")
    assert type(scene_for(load(tmp_path / "saved.dbce"))) is type(scene_for(game))


def test_the_floor_map_agrees_with_the_names_and_labels():
    game = make_game("warehouse")
    shape, cells, marks = scene_for(game).floor()
    assert (shape, cells[game.state_index("a5-c3")].tolist()) == ((5, 5), [0, 12])
    assert {kind: own.tolist() for kind, own in marks.items()} == {"charger": [3, 9], "hazard": [12], "depot": [15, 21]}
    assert scene_for(make_game("hunters")).floor() is None


def test_odd_names_stay_text_on_any_stream(monkeypatch):
    names = {"state_names": ["\x1b[2J\nΩ北", "end" * 5000], "agent_names": [f"\ud800{i}" for i in range(30)]}
    game = MarkovGame([[[0, 1]], [[0, 1]]], np.zeros((2, 1, 30)), (1,) * 30, name="\a", terminal=[1], **names)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    env = parallel_env(game, render_mode="human")
    env.reset()
    env.step(dict.fromkeys(env.agents, 0))
    printed = sys.stdout.buffer.getvalue().decode()
    assert printed.startswith(r"\x07, step 0: \x1b[2J\n\u03a9\u5317")
    assert printed.replace("\n", "").isprintable()
    assert "the game is over" in printed
    env.render_mode = "rgb_array"
    assert env.render().shape == (480, 384, 3)


def test_human_mode_keeps_time_only_on_a_terminal(monkeypatch, capsys):
    naps = []
    monkeypatch.setattr("time.sleep", naps.append)
    monkeypatch.setattr("time.monotonic", lambda: 100.0)
    env = parallel_env("chicken", render_mode="human")
    env.reset()
    assert not naps
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    env.render()
    env.render()
    assert naps == [0, 0.25]


def test_rendering_changes_nothing_and_survives_pickling():
    drawn, plain = (parallel_env("fair_gamble", render_mode=mode) for mode in ("rgb_array", None))
    for env in (drawn, plain):
        env.reset(seed=1)
    for _ in range(4):
        actions = dict.fromkeys(plain.agents, 0)
        assert drawn.step(actions)[1] == plain.step(actions)[1]
        assert np.array_equal(drawn.render(), pickle.loads(pickle.dumps(drawn)).render())


def test_misuse():
    with pytest.warns(UserWarning, match="render_mode"):
        assert parallel_env("chicken").render() is None
    with pytest.raises(RuntimeError, match="reset"):
        parallel_env("chicken", render_mode="ansi").render()
    with pytest.raises(ValueError, match="Did you mean 'rgb_array'"):
        parallel_env("chicken", render_mode="rgb-array")


def test_text_needs_nothing_graphical_and_pictures_say_what_they_need():
    script = """
import sys, dbce_envs, dbce_solver.cli
env = dbce_envs.parallel_env("hunters", render_mode="human")
env.reset()
assert not {"PIL", "matplotlib", "pygame", "tkinter"} & set(sys.modules)
sys.modules["PIL"], env.render_mode = None, "rgb_array"
env.render()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "village" in result.stdout
    assert result.stderr.splitlines()[-1].startswith('ImportError: Pictures need Pillow, from the extra "plot"')
