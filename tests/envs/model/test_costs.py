"""A game's costs: every way in, what keeps them, and what reports them."""

import gymnasium
import numpy as np
import pytest
import scipy.sparse as sp
from same_game import assert_same_game

from dbce_envs import GAMES, MarkovGame, from_rule, make_game, parallel_env, read_table, with_horizon, write_table
from dbce_envs.gym import AgentEnv


def walk(place, moves):
    return [(1, None if place == 1 else 1, [0, 0])]


def menus(place):
    return {"ann": ["stroll", "run"] if place == 0 else ["run"], "bob": ["wait", "run"]}


COSTS = {"fuel": lambda place, moves: place + 2.5 * moves.count("run"), "race": lambda _, moves: "wait" not in moves}
RACE = from_rule(walk, 0, menus, costs=COSTS, discount=0.5)
FUEL = np.arange(8.0).reshape(2, 4)


def plain(**details):
    return MarkovGame(np.full((2, 4, 2), 0.5), np.zeros((2, 4, 2)), (2, 2), **details)


def test_a_rule_s_costs_follow_its_own_actions():
    assert RACE.costs["fuel"].tolist() == [[0, 2.5, 2.5, 5], [3.5, 3.5, 3.5, 6], [0, 0, 0, 0]]
    assert RACE.costs["race"][0].tolist() == [0, 1, 0, 1]


def test_the_rows_of_missing_actions_and_of_terminal_states_are_not_read():
    table = np.where(RACE.allowed, 7.0, np.nan)
    table[2] = np.inf
    assert RACE.replace(costs={"toll": table}).costs["toll"].tolist() == [[7] * 4, [7] * 4, [0] * 4]


def test_costs_cannot_be_changed():
    given = FUEL.copy()
    game = plain(costs={"fuel": given})
    given[0, 0] = 9
    assert game.costs["fuel"][0, 0] == 0
    with pytest.raises(ValueError, match="read-only"):
        game.costs["fuel"][0, 0] = 9


@pytest.mark.parametrize(
    ("details", "words"),
    [
        ({"costs": {"fuel": FUEL.T}}, r"'fuel' must have shape \(2, 4\).*not \(4, 2\)"),
        ({"costs": {"fuel": [1, 2]}}, "for each state alone is a label"),
        ({"costs": {"fuel": np.where(FUEL == 5, np.nan, FUEL)}}, r"(?s)must be finite.*state 1 .*joint action 1"),
        ({"costs": {"fuel": FUEL}, "labels": {"fuel": [0, 1]}}, "both a label and a cost"),
        ({"costs": {"state_0": FUEL}}, "also a state's name"),
        ({"costs": {3: FUEL}}, "non-empty strings"),
        ({"costs": {"fuel": FUEL}, "cost_chances": {"fuel": sp.csr_array(np.ones((8, 2)))}}, "sum to the cost"),
        ({"cost_chances": {"fuel": sp.csr_array((8, 2))}}, "Unknown cost 'fuel'"),
    ],
)
def test_bad_costs_are_refused(details, words):
    with pytest.raises(ValueError, match=words):
        plain(**details)


def test_costs_need_names_and_a_rule_s_need_functions():
    with pytest.raises(TypeError, match="must be a dict"):
        plain(costs=FUEL)
    with pytest.raises(TypeError, match="function of the state and the joint action"):
        from_rule(walk, 0, menus, costs={"fuel": 3})
    for value in (np.nan, None, "3", [1, 2]):
        with pytest.raises(ValueError, match=r"'fuel' must be a finite number, but in state 0, after \('stroll'"):
            from_rule(walk, 0, menus, costs={"fuel": lambda *_, value=value: value})


def test_replace_keeps_a_user_s_costs_or_refuses():
    game = plain(costs={"fuel": FUEL})
    assert game.replace(rewards=np.ones((2, 4, 2))).costs["fuel"].tolist() == FUEL.tolist()
    with pytest.raises(ValueError, match="'fuel' must have shape"):
        game.replace(transitions=np.ones((1, 4, 1)), rewards=np.zeros((1, 4, 2)), initial=None, state_names=None)
    with pytest.raises(ValueError, match="both a label and a cost"):
        game.replace(labels={"fuel": [0, 1]})


def test_a_built_in_cost_gives_way_to_a_program_that_does_not_know_it():
    game = make_game("chicken").replace(discount=0.5)
    assert game.costs.keys() == {"crashes"}
    assert not game.replace(labels={"crashes": [1]}).costs
    larger = plain()
    assert not game.replace(transitions=larger.transitions, rewards=larger.rewards, initial=0, state_names=None).costs


def test_a_horizon_keeps_costs_and_tasks_about_them():
    tasks = {"fair": {"budget": {"fuel": 3}, "per": "episode", "equal_returns": [0, 1], "within": 1}}
    game = with_horizon(plain(costs={"fuel": FUEL}, tasks=tasks), 2)
    assert game.costs["fuel"].tolist() == [*FUEL.tolist(), *FUEL.tolist(), [0] * 4]
    assert game.tasks == tasks


def test_a_random_cost_keeps_its_chances_while_they_hold(tmp_path):
    chances = sp.csr_array(np.tile([0.25, 0], (8, 1)))
    game = plain(costs={"slip": np.full((2, 4), 0.25)}, cost_chances={"slip": chances})
    timed = with_horizon(game, 2).cost_chances["slip"].toarray()
    assert timed[0].tolist() == [0, 0, 0.25, 0, 0]
    assert timed[8].tolist() == [0, 0, 0, 0, 0.25]
    assert game.replace(costs={**game.costs, "fuel": FUEL}).cost_chances.keys() == {"slip"}
    assert not game.replace(costs={"slip": FUEL}).cost_chances
    assert not game.replace(transitions=game.transitions).cost_chances
    with pytest.warns(UserWarning, match="only the mean"):
        write_table(game, tmp_path / "game.csv")
    env = parallel_env(game, observation="discrete")
    env.reset(seed=0)
    steps = (env.step({"agent_0": 0, "agent_1": 0}) for _ in range(30))
    assert {(seen["agent_0"], infos["agent_0"]["costs"]["slip"]) for seen, *_, infos in steps} == {
        (0, 0),
        (0, 1),
        (1, 0),
    }


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_costs_survive_a_table(suffix, tmp_path):
    game = plain(costs={"fuel": FUEL / 7 - 0.1, "Two words": FUEL > 3})
    write_table(game, tmp_path / f"game.{suffix}")
    assert_same_game(read_table(tmp_path / f"game.{suffix}"), game)


TABLE = "state;a_ann;u_ann;to_state;{}\ndelta;;0,9;;\nhome;stay;0;home;{}\nhome;go;1,5;home;{}\n"


def test_a_table_s_costs_are_read_as_people_write_them(tmp_path):
    for title, cells, costs in [("cost_fuel", ("", "2,5"), [0, 2.5]), ("COST_FUEL", ("no", "x"), [0, 1])]:
        (tmp_path / "game.csv").write_text(TABLE.format(title, *cells))
        assert read_table(tmp_path / "game.csv").costs["fuel"].tolist() == [costs]
    (tmp_path / "game.csv").write_text(TABLE.format("cost_fuel", "1", "lots"))
    with pytest.raises(ValueError, match=r"(?si)row 4.*cost_fuel: 'lots' is not a finite number"):
        read_table(tmp_path / "game.csv")
    (tmp_path / "game.csv").write_text(TABLE.format("cost", "1", "2"))
    with pytest.warns(UserWarning, match="A cost needs a name"):
        assert not read_table(tmp_path / "game.csv").costs


def test_a_data_frame_has_costs():
    pandas = pytest.importorskip("pandas")
    rows = [("delta", None, 0.9, None, None), ("home", "stay", 0, "home", False), ("home", "go", 1, "home", True)]
    frame = pandas.DataFrame(rows, columns=["state", "a_ann", "u_ann", "to_state", "cost_trip"])
    assert read_table(frame).costs["trip"].tolist() == [[0, 1]]


def test_every_env_reports_the_step_s_costs():
    env = parallel_env(RACE)
    env.reset(seed=0)
    infos = env.step({"ann": 1, "bob": 1})[4]
    assert infos["ann"]["costs"] == infos["bob"]["costs"] == {"fuel": 5, "race": 1}

    view = AgentEnv(RACE, np.eye(4)[[1, 2, 0]], "ann")
    view.reset(seed=0)
    assert view.step(1)[4]["costs"] == {"fuel": 5, "race": 1}

    envs = gymnasium.make_vec("dbce/HuntersJoint-v0", 2, max_episode_steps=1)
    envs.reset(seed=0)
    infos = envs.step(np.array([7, 1]))[4]
    assert (infos["costs"]["hunts"].tolist(), infos["_costs"].all()) == ([3, 1], True)
    infos = envs.step(np.array([7, 1]))[4]
    assert (infos["costs"]["hunts"].tolist(), infos["_costs"].any()) == ([0, 0], False)


@pytest.mark.parametrize(
    ("name", "state", "actions", "costs"),
    [
        ("chicken", "road", ("dare", "dare"), {"crashes": 1}),
        ("chicken", "road", ("dare", "swerve"), {"crashes": 0}),
        ("hunters", "out_1", ("hunt", "guard", "hunt"), {"hunts": 2}),
        ("collect_explore", "out_0", ("explore", "collect", "collect"), {"trips": 0}),
        ("collect_explore", "out_0", ("collect", "explore", "explore"), {"trips": 1}),
        ("commons", "stock_2", ("harvest", "harvest", "harvest"), {"harvests": 2}),
        ("price_competition", "firm_1_faces_0.5", ("wait", "0.4"), {"undercuts": 1}),
        ("price_competition", "firm_0_faces_0.5", ("0.5", "wait"), {"undercuts": 0}),
        ("warehouse", "a2-b1", ("east", "north"), {"collisions": 1}),
        ("warehouse", "a2-b1", ("north", "east"), {"collisions": 0}),
        ("soccer", "b2-c2-0", ("east", "stand"), {"challenges": 1}),
        ("soccer", "b2-b3-0", ("east", "south"), {"challenges": 1}),
        ("soccer", "b2-d2-0", ("east", "west"), {"challenges": 0}),
    ],
)
def test_a_built_in_game_s_cost_follows_its_rules(name, state, actions, costs):
    game = make_game(name)
    (joint,) = (a for a in range(game.n_joint_actions) if game.joint_action_names(state, a) == actions)
    assert {cost: table[game.state_index(state), joint] for cost, table in game.costs.items()} == costs


@pytest.mark.parametrize("name", GAMES)
def test_a_built_in_game_describes_its_costs(name):
    assert all(f"`{cost}`" in GAMES[name].__doc__ for cost in make_game(name).costs)
