import gymnasium
import pettingzoo
import pytest

import dbce_envs
from dbce_envs import GAMES, MarkovGame, make_game, parallel_env, register_game
from dbce_envs.rendering import Scene
from dbce_solver import bench


def light_switch(pay=1.0):
    tables = [[[1, 0], [0, 1]]] * 2, [[[0], [pay]]] * 2
    return MarkovGame(*tables, (2,), "off", state_names=["off", "on"], tasks={"dark": {"avoid": "on"}})


class Lamp(Scene):
    def lines(self, moment):
        return ["*" if moment.state else "."]

    def draw(self, canvas, moment):
        canvas.disc(100, 100, 50, "#ff0000" if moment.state else "#000000")


def test_a_registered_game_works_by_name_everywhere():
    register_game("light_switch", light_switch, Lamp)
    assert GAMES["light_switch"] is light_switch
    assert make_game("light_switch", pay=3).rewards.max() == 3
    assert list(bench.tasks_of("light_switch")) == ["light_switch/dark"]
    envs = [parallel_env("light_switch", render_mode="ansi"), dbce_envs.env("light_switch", render_mode="ansi")]
    envs += [gymnasium.make(f"dbce/LightSwitch{view}-v0", render_mode="ansi") for view in ("Joint", "Agent")]
    if hasattr(pettingzoo, "make"):
        envs += [pettingzoo.make(form, "dbce/LightSwitch-v0", render_mode="ansi") for form in ("parallel", "aec")]
    for env in envs:
        env.reset(seed=0)
        assert env.render() == "light_switch, step 0: off\n.\n"
    env = parallel_env("light_switch", render_mode="rgb_array")
    env.reset(options={"state": "on"})
    assert env.render()[132, 100].tolist() == [255, 0, 0]


def test_a_game_needs_no_picture_and_may_take_any_options():
    register_game("plain", lambda **options: light_switch(**options))
    env = parallel_env("plain", pay=2, render_mode="ansi")
    env.reset()
    assert "can lead to" in env.render()
    assert env.model.rewards.max() == 2


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (("hunters", light_switch), {"title": "Mine"}, "taken"),
        (("mine", light_switch), {"title": "Hunters"}, "taken"),
        (("my game", light_switch), {}, "a name like"),
        (("mine", light_switch()), {}, "a function that builds it"),
        (("mine", light_switch, Lamp(light_switch())), {}, "subclass of Scene"),
    ],
)
def test_a_bad_registration_changes_nothing(given, options, message):
    before = dict(GAMES), dict(gymnasium.registry)
    with pytest.raises((ValueError, TypeError), match=message):
        register_game(*given, **options)
    assert before == (GAMES, gymnasium.registry)


def test_a_game_of_ones_own_can_be_registered_again():
    register_game("mine", light_switch)
    with pytest.warns(UserWarning, match="Overriding"):
        register_game("mine", lambda: light_switch(5))
    assert make_game("mine").rewards.max() == 5


def test_a_builder_must_return_a_game():
    register_game("forgetful", lambda: None)
    with pytest.raises(TypeError, match="'forgetful' must return a MarkovGame"):
        make_game("forgetful")
