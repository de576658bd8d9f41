"""Envs whose agents have ids that are not text."""

import enum
import functools
import pickle

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv
from pettingzoo.utils import parallel_to_aec

from dbce_envs import Simulator, from_rollouts, parallel_env, with_horizon
from dbce_envs.gym import AgentEnv
from dbce_envs.importers.adapters import adapted
from dbce_solver import Mediator, Safety, certify, load, mediated, rollout, save, solve


class Side(enum.Enum):
    LEFT = 1
    RIGHT = 2


IDS = [(1, 2), (0, 1), (1, 0), (("red", 0), ("red", 1)), (np.int64(1), np.int64(2)), ("1", "2"), tuple(Side)]

every_kind_of_id = pytest.mark.parametrize("ids", IDS, ids=repr)


class Switches(ParallelEnv):
    """Each agent sees its own last action. The first is paid nothing, and the second 1 for playing 1."""

    metadata, render_mode = {"name": "switches"}, None

    def __init__(self, ids):
        self.possible_agents = list(ids)

    def observation_space(self, agent):
        return Discrete(2)

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.agents = self.possible_agents[:]
        return self.each(0), self.each({})

    def step(self, actions):
        assert list(actions) == self.agents
        first, second = self.agents
        paid = {first: 0.0, second: float(actions[second])}
        return dict(actions), paid, self.each(False), self.each(False), self.each({})

    def each(self, value):
        return dict.fromkeys(self.agents, value)


def simulator(ids):
    """The label is of the first agent, who does not mind switching off."""
    return Simulator(lambda: Switches(ids), labels={"on": lambda seen: seen[ids[0]] == 1}, discount=0.5)


@functools.cache
def solved(described):
    ids = next(ids for ids in IDS if repr(ids) == described)
    return solve(simulator(ids), Safety("on"), max_steps=2000)


def solution_for(ids):
    return solved(repr(ids))  # 1 and np.int64(1) would share an entry


def always(action):
    return lambda seen: np.full(len(seen), action)


@every_kind_of_id
def test_a_label_finds_an_agent_by_its_id(ids):
    solution = solution_for(ids)
    assert solution.solved
    assert solution.error == pytest.approx(0, abs=1e-6)
    assert solution.certificate.start_values == pytest.approx([0, 2])


@every_kind_of_id
def test_observations_keep_the_agents_order(ids):
    seen = adapted(Switches(ids)).together(dict(zip(ids, "ab", strict=True)))
    assert [seen[agent] for agent in ids] == [seen[str(agent)] for agent in ids] == list(seen) == ["a", "b"]
    assert (seen[-1], seen[:1], list(reversed(seen))) == ("b", ("a",), ["b", "a"])
    assert dict(seen) == dict(seen.items()) == {ids[0]: "a", ids[1]: "b"}
    with pytest.raises(KeyError):
        seen["nobody"]


@pytest.mark.parametrize(("ids", "expected"), [((1, 2), "aa"), ((1, 0), "ba"), (("1", "2"), "ab"), ((5, 6), "ab")])
def test_a_number_is_a_place_only_if_it_is_no_id(ids, expected):
    seen = adapted(Switches(ids)).together(dict(zip(ids, "ab", strict=True)))
    assert seen[0] + seen[1] == seen[np.int8(0)] + seen[np.int8(1)] == expected


def test_agents_who_take_turns_are_found_by_id_too():
    def make():
        env = parallel_to_aec(Switches((1, 0)))
        env.env.metadata = {"name": "turns"}
        return env

    seen = adapted(make()).together({1: "a", 0: "b"})
    assert (seen[1], seen[0]) == ("a", "b")
    run = rollout(Simulator(make), "random", steps=4, agents={0: lambda *_: 1, 1: lambda *_: 0})
    assert run.returns.tolist() == [[0, 2]]


def assert_advises(mediator, ids):
    env = Switches(ids)
    told = mediator.recommend(env.reset()[0])
    assert told == {ids[0]: 0, ids[1]: 1}
    assert env.step(told)[1] == {ids[0]: 0, ids[1]: 1}
    for kept in (told, pickle.loads(pickle.dumps(told))):
        assert [kept[str(agent)] for agent in ids] == [kept.get(str(agent)) for agent in ids] == [0, 1]
        assert all(str(agent) in kept for agent in ids)
        assert ("nobody" in kept, kept.get("nobody", 7)) == (False, 7)
    with pytest.raises(KeyError):
        told["nobody"]


@every_kind_of_id
def test_a_mediator_uses_the_ids_of_its_simulator(ids, tmp_path):
    save(solution_for(ids), tmp_path / "saved.dbce")
    assert_advises(Mediator(simulator(ids), solution_for(ids)), ids)
    assert_advises(Mediator(Simulator(Switches(ids)), load(tmp_path / "saved.dbce")), ids)


@every_kind_of_id
def test_a_solution_keeps_the_ids(ids, tmp_path):
    solution = solution_for(ids)
    assert_advises(Mediator(solution), ids)
    assert_advises(Mediator(pickle.loads(pickle.dumps(solution.game)), solution.policy), ids)
    save(solution, tmp_path / "saved.dbce")
    loaded = load(tmp_path / "saved.dbce")
    if isinstance(ids[0], Side):
        assert loaded.game.agent_ids == ("Side.LEFT", "Side.RIGHT")
    else:
        assert_advises(Mediator(loaded), ids)


def test_ids_last_until_the_agents_are_renamed():
    game = from_rollouts(Switches((1, 2)), 200)
    assert game.agent_ids == game.replace(discount=0.1).agent_ids == with_horizon(game, 2).agent_ids == (1, 2)
    assert game.replace(agent_names=["ann", "bob"]).agent_ids == ("ann", "bob")
    with pytest.raises(ValueError, match="agent_ids must be 2 different ids"):
        game.replace(agent_ids=[1, 1])


@every_kind_of_id
def test_the_envs_of_the_estimate_take_the_ids_too(ids):
    solution = solution_for(ids)
    env = parallel_env(solution.game)
    env.reset()
    assert list(Mediator(env, solution).recommend((0, 0))) == env.agents
    assert list(env.step(Mediator(solution).recommend((0, 0)))[1].values()) == [0, 1]
    assert rollout(env, solution, steps=3, agents={ids[1]: lambda *_: 0}).returns.tolist() == [[0, 0]]
    for agent, paid in zip(ids, [0, 1], strict=True):
        alone = AgentEnv(solution.game, solution, agent)
        alone.reset()
        assert alone.step(1)[1] == paid


@every_kind_of_id
@pytest.mark.parametrize("key", [lambda agent: agent, str], ids=["id", "name"])
def test_policies_are_given_by_id_or_by_name(ids, key):
    functions = {key(ids[1]): always(1), key(ids[0]): always(0)}
    assert certify(simulator(ids), functions, max_steps=1000).start_values == pytest.approx([0, 2])
    game = solution_for(ids).game
    tables = {key(ids[1]): np.ones(game.n_states), key(ids[0]): np.zeros(game.n_states)}
    assert certify(game, tables).start_values == pytest.approx([0, 2])


def test_a_wrong_id_is_refused():
    with pytest.raises(ValueError, match=r"Unknown agent 0\. Choose from 1, 2\."):
        certify(simulator((1, 2)), {0: always(0), 1: always(0)})
    with pytest.raises(ValueError, match="The agent 1 was given twice"):
        certify(simulator((1, 2)), {1: always(0), "1": always(1), 2: always(0)})
    with pytest.raises(ValueError, match=r"Unknown agent 0\. Choose from 1, 2\."):
        rollout(simulator((1, 2)), "random", agents={0: lambda *_: 0})


@every_kind_of_id
def test_a_mediated_env_tells_each_agent_its_own_advice(ids):
    env = mediated(simulator(ids), solution_for(ids))
    heard = env.reset(seed=0)[0]
    assert {agent: seen[2:].tolist() for agent, seen in heard.items()} == {ids[0]: [1, 0], ids[1]: [0, 1]}
    policies = {ids[1]: lambda seen: seen[:, 2:].argmin(axis=1), ids[0]: lambda seen: seen[:, 2:].argmax(axis=1)}
    assert certify(env, policies, max_steps=1000).start_values == pytest.approx([0, 0])


@every_kind_of_id
def test_a_rollout_lets_the_agent_of_that_id_disobey(ids):
    run = rollout(simulator(ids), solution_for(ids), steps=3, agents={ids[0]: lambda *_: 1})
    assert run.actions.tolist() == [[[1, 1]] * 3]
