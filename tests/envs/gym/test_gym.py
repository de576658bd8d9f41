"""The Gymnasium views, against Gymnasium's own checker, the game's tables and the certificate."""

import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

import dbce_envs
from dbce_envs import MarkovGame
from dbce_envs.gym import AgentEnv, AgentVectorEnv, JointEnv, JointVectorEnv
from dbce_solver import certify, solve

VIEWS = ["Joint", "Agent"]
TITLES = {name: name.title().replace("_", "") for name in dbce_envs.GAMES} | {"nosde": "NoSDE"}


def maze():
    """Random tables with three unlike agents, a terminal state, and actions that are missing in two states."""
    rng = np.random.default_rng(5)
    transitions, rewards = rng.dirichlet(np.ones(4), (4, 12)), rng.normal(size=(4, 12, 3))
    transitions[3], rewards[3] = np.eye(4)[3], 0
    menus = {1: [[None, "b"], ["a", None, "c"], ["a", "b"]], 2: [["a", "b"], [None, "b", "c"], ["a"]]}
    return MarkovGame(transitions, rewards, (2, 3, 2), discount=0.8, terminal=[3], state_actions=menus)


def some_policy(game):
    weights = np.random.default_rng(1).random(game.allowed.shape) ** 4 * game.allowed
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("name", [*TITLES, None])
def test_check_env_passes_and_make_vec_is_native(name, view):
    id, given = f"dbce/{TITLES.get(name, '')}{view}-v0", {} if name else {"game": maze()}
    for observation in ("one_hot", "discrete"):
        env = gymnasium.make(id, observation=observation, **given).unwrapped
        check_env(env, skip_render_check=observation == "discrete")
        assert env.model.name == (name or "game")

        envs = gymnasium.make_vec(id, 3, observation=observation, **given)
        assert type(envs) is {"Joint": JointVectorEnv, "Agent": AgentVectorEnv}[view]
        assert (envs.single_observation_space, envs.single_action_space) == (env.observation_space, env.action_space)
        assert envs.reset(seed=0)[0] in envs.observation_space
        assert envs.step(envs.action_space.sample())[0] in envs.observation_space


@pytest.mark.parametrize("view", VIEWS)
def test_the_native_vector_replays_gymnasiums_own_loop(view):
    """Nothing is random here, so the two must agree at every step, restarts included."""
    game = dbce_envs.make_game("nosde").replace(initial=0)
    given = {"game": game, "max_episode_steps": 3} | ({"policy": np.eye(4)[[3, 1]]} if view == "Agent" else {})
    native = gymnasium.make_vec(f"dbce/{view}-v0", 4, **given)
    looped = gymnasium.make_vec(f"dbce/{view}-v0", 4, "sync", **given)
    assert data_equivalence(native.reset(seed=0), looped.reset(seed=0))
    native.action_space.seed(0)
    for step in range(20):
        actions = native.action_space.sample()
        (*ours, infos), (*theirs, expected) = native.step(actions), looped.step(actions)
        assert data_equivalence(ours, theirs)
        assert data_equivalence({key: infos[key] for key in expected}, expected)
        assert not any(infos[key].any() for key in infos.keys() - expected.keys())
        if step == 9:
            some = np.array([True, False, False, True])
            assert data_equivalence(*(envs.reset(options={"reset_mask": some})[0] for envs in (native, looped)))


def test_the_joint_view_plays_the_tables():
    env = gymnasium.make("dbce/HuntersJoint-v0", n_agents=2)
    env.reset(options={"state": "all_home"})
    observation, reward, _, _, info = env.step(2)  # the first hunts and the second guards
    assert observation.tolist() == [0, 0, 1, 0]
    assert info["rewards"] == pytest.approx([1.5, 0.6])
    assert reward == pytest.approx(2.1)


def test_the_joint_view_moves_with_the_models_probabilities():
    game, envs = maze(), JointVectorEnv(maze(), num_envs=20_000, observation="discrete")
    envs.reset(seed=0, options={"state": 1})
    states, rewards, terminated, _, _ = envs.step(np.full(20_000, 11))
    assert np.bincount(states) / 20_000 == pytest.approx(game.transitions.toarray()[12 + 11], abs=0.015)
    assert rewards == pytest.approx(np.full(20_000, game.rewards[1, 11].sum()))
    assert (terminated == (states == 3)).all()

    states, rewards, again, _, infos = envs.step(np.full(20_000, 10))
    assert (states[terminated] != 3).all()
    assert not rewards[terminated].any()
    assert not again[terminated].any()
    assert (infos["_rewards"] == ~terminated).all()


def test_random_rewards_are_really_drawn():
    envs = gymnasium.make_vec("dbce/FairGambleAgent-v0", 100)
    envs.reset(seed=0, options={"state": "game_3"})
    assert set(envs.step(np.zeros(100, int))[1]) == {-1, 1}


def test_episodes_are_truncated_as_gymnasium_is_told():
    for given, length in (({}, 250), ({"max_episode_steps": 300}, 300), ({"max_episode_steps": -1}, None)):
        env, envs = gymnasium.make("dbce/NoSDEJoint-v0", **given), gymnasium.make_vec("dbce/NoSDEJoint-v0", **given)
        env.reset(seed=0), envs.reset(seed=0)
        assert next((t for t in range(1, 400) if env.step(0)[3]), None) == length
        assert next((t for t in range(1, 400) if envs.step([0])[3][0]), None) == length


def test_an_agent_sees_the_state_and_its_own_recommendation_alone():
    game, policy = dbce_envs.make_game("nosde"), np.eye(4)[[2, 1]]  # whoever has the turn is told to send it
    for agent, told in (("player_0", 0), (1, 1)):
        observation, info = AgentEnv(game, policy, agent).reset(options={"state": 1})
        assert (observation.tolist(), info) == ([0, 1, 1 - told, told], {"recommendation": told})
        assert AgentEnv(game, policy, agent, observation="discrete").reset(options={"state": 1})[0] == 2 + told


def gain_of_a_learner(game, policy, agent, n):
    """What the best response gains over obeying, in the MDP that `n` random episodes of the env show."""
    envs = gymnasium.make_vec("dbce/Agent-v0", n, game=game, policy=policy, agent=agent, observation="discrete")
    size, count = envs.single_observation_space.n, envs.single_action_space.n
    moves, paid, rng = np.zeros((size, count, size + 1)), np.zeros((size, count)), np.random.default_rng(0)
    seen, _ = envs.reset(seed=0)
    start = np.bincount(seen, minlength=size) / n
    for _ in range(20):
        actions = rng.integers(count, size=n)
        after, rewards, terminated, _, infos = envs.step(actions)
        real = infos["_rewards"]
        np.add.at(moves, (seen[real], actions[real], np.where(terminated, size, after)[real]), 1)
        np.add.at(paid, (seen[real], actions[real]), rewards[real])
        seen = after
    tries = np.maximum(moves.sum(axis=2), 1)
    moves, paid = moves[..., :size] / tries[..., None], paid / tries
    best = obedient = np.zeros(size)
    for _ in range(2000):
        best = (paid + game.discount * moves @ best).max(axis=1)
        obedient = (paid + game.discount * moves @ obedient)[np.arange(size), np.arange(size) % count]
    return start @ obedient, start @ (best - obedient)


@pytest.mark.parametrize("agent", range(3))
def test_the_best_response_gains_what_the_certificate_says(agent):
    game = maze()
    proof = certify(game, some_policy(game))
    obedient, gain = gain_of_a_learner(game, proof, agent, 40_000)
    assert proof.deviation_gains[agent] > 0.3
    assert gain == pytest.approx(proof.deviation_gains[agent], abs=0.02)
    assert obedient == pytest.approx(proof.start_values[agent], abs=0.03)


def test_an_equilibrium_cannot_be_exploited_but_mutual_swerving_can():
    game = dbce_envs.make_game("chicken")
    assert gain_of_a_learner(game, solve(game, None, prefer="welfare"), 0, 20_000) == pytest.approx((5.25, 0), abs=0.03)
    assert gain_of_a_learner(game, [[1, 0, 0, 0]], 1, 100) == pytest.approx((6, 1))
    game = dbce_envs.make_game("nosde")
    solution = solve(game, None)
    for agent in range(2):
        expected = (solution.certificate.start_values[agent], 0)
        assert gain_of_a_learner(game, solution, agent, 40_000) == pytest.approx(expected, abs=0.05)


def test_an_action_that_does_not_exist_is_replaced_and_reported():
    game = maze()
    env = JointEnv(game)
    assert (env.reset(seed=0, options={"state": 1})[1]["action_mask"] == game.allowed[1]).all()
    info = env.step(0)[4]
    assert info["replaced"] is True
    assert (info["rewards"] == game.rewards[1, 6]).all()

    env = AgentEnv(game, np.eye(12)[[0, 11, 2, 0]], agent=1)
    for action, played, replaced in ((1, 11, True), (0, 7, False)):
        assert env.reset(seed=0, options={"state": 1})[1]["action_mask"].tolist() == [1, 0, 1]
        _, reward, _, _, info = env.step(action)
        assert (reward, info["replaced"]) == (game.rewards[1, played, 1], replaced)


def test_frames_are_those_of_the_parallel_env(capsys):
    for mode in ("ansi", "rgb_array"):
        parallel = dbce_envs.parallel_env("hunters", render_mode=mode)
        env = gymnasium.make("dbce/HuntersAgent-v0", policy=np.eye(8)[[3] * 8], render_mode=mode)
        envs = gymnasium.make_vec("dbce/HuntersJoint-v0", 2, render_mode=mode)
        for each in (parallel, env, envs):
            each.reset(options={"state": 2})
        assert np.array_equal(env.render(), parallel.render())
        parallel.step(dict.fromkeys(parallel.agents, 1)), env.step(1), envs.step([0, 7])
        assert np.array_equal(env.render(), parallel.render())
        assert [np.array_equal(frame, parallel.render()) for frame in envs.render()] == [False, True]
    env = JointEnv("chicken", render_mode="human")
    env.reset(), env.step(1)
    assert capsys.readouterr().out.count("chicken, step") == 2


def test_a_copy_goes_on_from_the_same_point():
    envs = AgentVectorEnv(maze(), num_envs=50)
    envs.reset(seed=3), envs.step(np.ones(50, int))
    twin = pickle.loads(pickle.dumps(envs))
    assert data_equivalence(envs.step(np.ones(50, int)), twin.step(np.ones(50, int)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"game": "hunter"}, "Did you mean 'hunters'"),
        ({"game": 3}, "must be a MarkovGame"),
        ({"game": maze(), "size": 3}, "Unknown options: size"),
        ({"max_cycles": 9}, "max_episode_steps"),
        ({"agent": "driver_2"}, "Unknown agent"),
        ({"agent": 2}, "agent is too large"),
        ({"policy": "best"}, "Unknown policy"),
        ({"policy": [0.25] * 4}, r"shape \(1, 4\)"),
        ({"policy": [[0.5] * 4]}, "sum to 1"),
        ({"policy": [[-1, 2, 0, 0]]}, "not be negative"),
        ({"policy": [[np.nan, 1, 0, 0]]}, "be finite"),
        ({"policy": certify(maze(), some_policy(maze()))}, "cannot be played"),
        ({"game": maze(), "policy": np.full((4, 12), 1 / 12)}, "do not exist"),
        ({"observation": "pixels"}, "Unknown observation"),
        ({"render_mode": "pixels"}, "Unknown render_mode"),
    ],
)
def test_bad_arguments_are_refused(given, message):
    for kind in (AgentEnv, AgentVectorEnv):
        with pytest.raises((ValueError, TypeError), match=message):
            kind(**{"game": "chicken"} | given)


def test_bad_steps_are_refused_and_change_nothing():
    env, envs = JointEnv("hunters", render_mode="ansi"), JointVectorEnv("hunters", num_envs=2)
    for early in (lambda: env.step(0), env.render, lambda: envs.reset(options={"reset_mask": [True, False]})):
        with pytest.raises(ResetNeeded):
            early()
    env.reset(), envs.reset()
    before = env.render()
    for action in (8, -1, 1.0, True, None, "hunt", [1]):
        with pytest.raises(ValueError, match="An action must be"):
            env.step(action)
        with pytest.raises(ValueError, match=r"An action must be|must have shape"):
            envs.step([action, action])
    assert env.render() == before

    env = JointEnv(maze())
    with pytest.raises(ValueError, match="terminal"):
        env.reset(options={"state": 3})
    env.reset(seed=0)
    assert any(env.step(10)[2] for _ in range(200))
    with pytest.raises(ResetNeeded):
        env.step(10)


def test_gymnasium_finds_the_envs_but_importing_the_package_does_not_load_them():
    code = (
        "import sys, gymnasium, dbce_envs; assert 'dbce_envs.gym' not in sys.modules;"
        "gymnasium.make('dbce_envs:dbce/ChickenJoint-v0'); assert 'PIL' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-W", "error", "-c", code], check=False).returncode == 0
