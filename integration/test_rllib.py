"""RLlib's wrappers and env checker, which need no Ray cluster. Run by `make test-rllib`."""

import gymnasium
import pytest
import ray
from gymnasium.utils.env_checker import check_env
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv, PettingZooEnv
from ray.rllib.utils.pre_checks.env import check_multiagent_environments

import dbce_envs

FORMS = {"parallel": (ParallelPettingZooEnv, dbce_envs.parallel_env), "aec": (PettingZooEnv, dbce_envs.env)}


@pytest.fixture(autouse=True)
def no_cluster():
    yield
    assert not ray.is_initialized()


@pytest.mark.parametrize("observation", ["one_hot", "discrete"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", dbce_envs.GAMES)
def test_the_checker_passes(name, form, observation):
    wrapper, make = FORMS[form]
    env = wrapper(make(name, observation=observation))
    check_multiagent_environments(env)
    assert sorted(env.possible_agents) == list(dbce_envs.make_game(name).agent_names)
    assert all(seen in env.get_observation_space(agent) for agent, seen in env.reset(seed=0)[0].items())


@pytest.mark.parametrize("form", FORMS)
def test_an_episode_pays_every_agent_and_ends_in_truncation(form):
    wrapper, make = FORMS[form]
    env = wrapper(make("chicken", max_cycles=5))
    seen, _ = env.reset(seed=0)
    actions, returns = {"driver_0": 1, "driver_1": 0}, {"driver_0": 0, "driver_1": 0}
    for _ in range(5 if form == "parallel" else 10):
        seen, rewards, terminated, truncated, _ = env.step({agent: actions[agent] for agent in seen})
        for agent, reward in rewards.items():
            returns[agent] += reward
    assert returns == {"driver_0": 35, "driver_1": 10}
    assert (terminated["__all__"], truncated["__all__"]) == (False, True)


@pytest.mark.parametrize("view", ["Joint", "Agent"])
def test_the_single_agent_views_work_on_the_gymnasium_that_rllib_pins(view):
    check_env(gymnasium.make(f"dbce/Hunters{view}-v0").unwrapped, skip_render_check=True)
    assert len(gymnasium.make_vec(f"dbce/Hunters{view}-v0", 4).reset(seed=0)[0]) == 4
