import copy
import pickle
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import oracle
import pettingzoo
import pytest
from pettingzoo import test as official
from scipy.stats import binomtest, chisquare

import dbce_envs
from dbce_envs import GAMES, MarkovGame, MarkovGameEnv, parallel_env

GUARD = {"hunter_0": 0, "hunter_1": 0, "hunter_2": 0}


@pytest.mark.parametrize("name", GAMES)
def test_pettingzoo_tests_pass(name):
    aec, parallel = partial(dbce_envs.env, name), partial(parallel_env, name)
    with warnings.catch_warnings():
        if name == "chicken":  # it has one state
            warnings.filterwarnings("ignore", "(Observation|State) is a single number")
        official.api_test(aec(), num_cycles=50)
        official.parallel_api_test(parallel(), num_cycles=300)
        official.seed_test(aec, num_cycles=50)
        official.parallel_seed_test(parallel, num_cycles=50)
        official.state_test(aec(), parallel())
        endless = dbce_envs.make_game(name).replace(terminal=())  # this test takes an early end for a fault
        makers = {"env": partial(dbce_envs.env, endless), "parallel_env": partial(parallel_env, endless)}
        official.max_cycles_test(SimpleNamespace(**makers))


@pytest.mark.skipif(not hasattr(pettingzoo, "make"), reason="the registry came with PettingZoo 1.27")
@pytest.mark.parametrize(
    ("title", "name"), [("Hunters", "hunters"), ("FairGamble", "fair_gamble"), ("CollectExplore", "collect_explore")]
)
def test_the_registry_makes_both_forms(title, name):
    for form, kind in (("parallel", pettingzoo.ParallelEnv), ("aec", pettingzoo.AECEnv)):
        env = pettingzoo.make(form, f"dbce/{title}-v0", max_cycles=7)
        assert isinstance(env, kind)
        assert (env.unwrapped.model.name, env.unwrapped.max_cycles) == (name, 7)
        limits = [pettingzoo.make(form, f"dbce/{title}-v0", max_cycles=n).unwrapped.max_cycles for n in (None, -1)]
        assert limits == [250, None]


@pytest.mark.parametrize("game", [dbce_envs.make_game("collect_explore"), oracle.random_game("general", 3, (2, 3), 0)])
def test_steps_follow_the_tables(game):
    env, rng, table = MarkovGameEnv(game, max_cycles=5), np.random.default_rng(0), oracle.dense(game)
    counts, starts = np.zeros(table.shape), np.zeros(game.n_states)
    for episode in range(4000):
        env.reset(seed=None if episode else 0)
        starts[env.state_index] += 1
        while env.agents:
            state, action = env.state_index, rng.integers(game.n_joint_actions)
            parts = np.unravel_index(action, game.action_counts)
            seen, paid, *_ = env.step(dict(zip(env.agents, parts, strict=True)))
            counts[state, action, seen[game.agent_names[0]].argmax()] += 1
            assert list(paid.values()) == game.rewards[state, action].tolist()
    expected = counts.sum(axis=2, keepdims=True) * table
    assert not counts[table == 0].any()
    common = expected > 5
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    freedom = common.sum() - game.allowed.size
    assert statistic < freedom + 4 * np.sqrt(2 * freedom)
    assert chisquare(starts).pvalue > 1e-3


@pytest.mark.parametrize(("state", "stake"), [("game_2", 0.5), ("game_3", 1)])
def test_fair_gamble_tosses_a_fair_coin(state, stake):
    env, paid = parallel_env("fair_gamble"), []
    for toss in range(2000):
        env.reset(seed=None if toss else 0, options={"state": state})
        paid.append(tuple(env.step({"gambler_0": 0, "gambler_1": 2})[1].values()))
    assert set(paid) == {(stake, -stake), (-stake, stake)}
    assert binomtest(paid.count((stake, -stake)), 2000).pvalue > 1e-3


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        *((GUARD | {"hunter_1": wrong}, "hunter_1") for wrong in (2, -1, 1.0, "hunt", None, True, np.array([0, 1]))),
        ({"hunter_0": 0, "hunter_2": 0}, "No action was given for hunter_1"),
        (GUARD | {"hunter_9": 0}, "Unknown agent 'hunter_9'"),
        ([0, 0, 0], "dict with an action for hunter_0"),
    ],
)
def test_a_bad_step_names_the_agent_and_changes_nothing(actions, message):
    env = parallel_env("hunters")
    env.reset(seed=0)
    before = pickle.dumps(env)
    with pytest.raises((ValueError, TypeError), match=message):
        env.step(actions)
    assert pickle.dumps(env) == before


def test_the_aec_form_refuses_a_bad_action_on_its_own_turn():
    env = dbce_envs.env("hunters")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="hunter_0"):
        env.step(5)
    for action in (1, np.int32(0), np.array(1)):
        env.step(action)
    assert env.unwrapped.state_index == 0b101


def test_steps_outside_an_episode_are_refused():
    env = parallel_env("hunters")
    with pytest.raises(RuntimeError, match=r"hunter_0.*before the first reset"):
        env.step(GUARD)
    env.max_cycles = 1
    assert env.reset(options={"unknown": 1})[1] == {agent: {} for agent in GUARD}
    *_, ended, cut_short, infos = env.step(GUARD)
    assert (ended["hunter_0"], cut_short["hunter_0"], infos["hunter_0"]) == (
        False,
        True,
        {"TimeLimit.truncated": True, "costs": {"hunts": 0}},
    )
    with pytest.raises(RuntimeError, match=r"hunter_0.*has ended"):
        env.step(GUARD)


def test_terminal_states_and_missing_actions():
    game = MarkovGame(
        np.eye(2)[[[1, 1], [1, 1]]], [[[3], [0]], [[0], [0]]], (2,), terminal=[1], state_actions={0: [["go"]]}
    )
    env = MarkovGameEnv(game, max_cycles=1)
    assert env.reset()[1]["agent_0"]["action_mask"].tolist() == [1, 0]
    space = env.action_space("agent_0")
    assert ({space.sample() for _ in range(30)}, space.sample(np.int8([0, 1]))) == ({0}, 1)
    with pytest.raises(ValueError, match="agent_0 has no action 1"):
        env.step({"agent_0": 1})
    assert env.step({"agent_0": 0})[1:4] == ({"agent_0": 3}, {"agent_0": True}, {"agent_0": False})


def walk(env):
    return [env.step(dict.fromkeys(env.agents, 1))[0]["forager_0"].argmax() for _ in range(50)]


def test_copies_share_a_generator_only_after_a_reset():
    first = parallel_env("collect_explore")
    second = copy.deepcopy(first)
    first.reset()
    second.reset()
    assert walk(first) != walk(second)
    assert walk(pickle.loads(pickle.dumps(first))) == walk(first)


def test_wrappers_find_the_seeded_generator():
    env = dbce_envs.env("hunters")
    assert isinstance(env.unwrapped.np_random, np.random.Generator)
    draws = [(env.reset(seed=seed), env.unwrapped.np_random.random()) for seed in (1, 1, 2)]
    assert draws[0] == draws[1] != draws[2]


def test_observations_are_fresh_and_of_the_promised_types():
    env = parallel_env("hunters")
    seen, _ = env.reset(options={"state": 2})
    seen["hunter_0"][:] = 0
    assert (seen["hunter_1"].dtype, seen["hunter_1"].argmax(), env.state().argmax()) == (np.float32, 2, 2)
    env.step(GUARD)[1].clear()
    env.reset(options={"state": 2})
    assert env.step(GUARD)[1] == dict.fromkeys(GUARD, 1.5)
    index = parallel_env("hunters", observation="discrete").reset(options={"state": "out_0"})[0]["hunter_0"]
    assert (type(index), index) == (np.int64, 4)
