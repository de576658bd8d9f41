"""Certifying policies that were trained elsewhere, with a mediator or without."""

import itertools
import pickle

import gymnasium
import habits
import numpy as np
import oracle
import pytest
from gymnasium import spaces
from habits import Habits
from hypothesis import given
from hypothesis import strategies as st
from marks import slow_after
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import BaseParallelWrapper

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator, make_game, parallel_env
from dbce_solver import Safety, bench, certify, joint_policy, mediated, solve
from dbce_solver.play.watching import batched

GAME = oracle.random_game("general", 3, (2, 3), 4).replace(labels={"bad": [1, 0, 0]})
ODDS = [np.random.default_rng(0).dirichlet(np.ones(count), 3) for count in GAME.action_counts]
POLICIES = {agent: odds.__getitem__ for agent, odds in zip(GAME.agent_names, ODDS, strict=True)}
BEST_IN_CHICKEN = np.array([[0.5, 0.25, 0.25, 0]])


def obey(seen):
    return seen[:, -2:]


def dare(seen):
    return np.ones(len(seen), int)


def test_own_policies_on_a_game_are_scored_exactly():
    env = MarkovGameEnv(GAME, observation="discrete")
    found = certify(env, POLICIES, Safety("bad"))
    assert found.policy == pytest.approx((ODDS[0][:, :, None] * ODDS[1][:, None]).reshape(3, 6))
    assert (found.error_interval, found.regret_bound) == (None, None)
    assert certify("chicken", dare).policy.tolist() == [[0, 0, 0, 1]]


@pytest.mark.parametrize("form", slow_after(1, ["parallel", "parts"]))
def test_own_policies_on_a_simulator_get_bounds_that_hold(form):
    source = habits.simulator(GAME, Habits(form, 20, frozenset({"no pay", "nowhere"})))
    found = certify(source, POLICIES, Safety("bad"), max_steps=20_000)
    truth, (low, high) = certify(GAME, joint_policy(GAME, ODDS), Safety("bad")), found.error_interval
    assert low < truth.error < high < low + 0.5
    assert truth.max_regret < found.regret_bound < truth.max_regret + 0.1
    assert found.game.visits.sum() <= 20_000
    assert "not shown" in str(found)
    assert f"{high:.4g}" in str(pickle.loads(pickle.dumps(found)))


def test_agents_who_take_turns_are_asked_only_on_their_turn():
    game = oracle.random_game("turns", 4, (2, 2), 0)

    def own(agent):
        def policy(seen):
            assert (seen % 2 == agent).all()
            return seen // 2

        return policy

    found = certify(habits.simulator(game, Habits("turns")), [own(0), own(1)], max_steps=3000)
    assert found.policy.argmax(axis=1).tolist() == [0, 0, 2, 1]


def test_a_solution_is_certified_afresh_in_its_simulator():
    source = habits.simulator(oracle.random_game("one_start", 3, (2, 2), 1), Habits())
    solution = solve(source, max_steps=2000)
    assert certify(source, solution, max_steps=2000).values == pytest.approx(solution.values)
    assert "Equilibrium  yes" in str(certify(source, solution, max_steps=2000))


@pytest.mark.parametrize(
    ("policies", "error", "words"),
    [
        ({"agent_0": dare}, ValueError, "No policy was given for agent_1"),
        (dict(zip(GAME.agent_names, ODDS, strict=True)), TypeError, "must be a function"),
        (lambda seen: np.full(len(seen), 7), ValueError, "must give an action or 2 probabilities"),
        (lambda seen: 0, ValueError, "must answer each"),
        ([lambda seen: np.ones((len(seen), 2)), dare], ValueError, "sum to 1"),
        (lambda seen: np.random.default_rng(0).integers(2, size=len(seen)), ValueError, "different answers"),
        (np.ones((3, 6)) / 6, TypeError, "does not number its states"),
    ],
)
def test_bad_policies_are_refused(policies, error, words):
    with pytest.raises(error, match=words):
        certify(habits.simulator(GAME, Habits()), policies, max_steps=300)


def test_a_policy_that_sees_more_than_the_state_is_refused():
    source = Simulator(habits.Together(GAME, Habits()), state=lambda _, seen: seen["agent_0"] // 2)
    with pytest.raises(ValueError, match="tells its observations apart"):
        certify(source, lambda seen: seen % 2, max_steps=300)


def test_a_policy_that_changes_late_in_an_episode_is_refused():
    clock = gymnasium.wrappers.TimeAwareObservation(gymnasium.make("dbce/ChickenJoint-v0", max_episode_steps=200))
    with pytest.raises(ValueError, match="different answers"):
        certify(Simulator(clock, state=lambda *_: "road"), lambda seen: seen[:, -1] > 150, max_steps=2000)


def test_the_forms_of_a_batch():
    assert batched([(1, 2), (3, 4)]).tolist() == [[1, 2], [3, 4]]
    first, second = batched([(1, np.zeros(2)), (3, np.ones(2))])
    assert (first.tolist(), second.tolist()) == ([1, 3], [[0, 0], [1, 1]])
    assert batched([{"mask": [0, 1]}, {"mask": [1, 1]}])["mask"].tolist() == [[0, 1], [1, 1]]


@pytest.mark.slow
def test_a_sweep_scores_own_policies():
    game = oracle.random_game("one_start", 3, (2, 2), 1).replace(labels={"bad": [1, 0, 0]})
    tasks = {"table": (game, Safety("bad")), "env": (habits.simulator(game, Habits()), Safety("bad"))}
    table, env = bench.compare(tasks, {"daring": lambda *_: dict.fromkeys(game.agent_names, dare)}, seeds=1, jobs=1)
    truth = certify(game, np.eye(4)[[3, 3, 3]], Safety("bad"))
    assert [table.error, env.error, env.error_low, env.error_high] == pytest.approx([truth.error] * 4, abs=1e-4)
    assert (table.status, table.regret_bound) == (env.status, None)


@pytest.mark.parametrize("name", ["chicken", "soccer", "price_competition"])
def test_a_mediated_env_is_a_pettingzoo_env(name):
    parallel_api_test(mediated(parallel_env(name), "random"), 50)
    parallel_seed_test(lambda: mediated(name, "random"), 20)


def test_each_agent_hears_only_its_own_part():
    env = mediated(parallel_env("chicken", max_cycles=None, observation="discrete"), BEST_IN_CHICKEN)
    seen, told = env.reset(seed=0)[0], []
    assert env.observation_space("driver_0") == spaces.Box(0, 1, (3,), np.float32)
    for _ in range(2000):
        assert all(seen[agent] in env.observation_space(agent) and seen[agent][0] == 1 for agent in seen)
        told.append(2 * seen["driver_0"][2] + seen["driver_1"][2])
        seen = env.step(dict.fromkeys(env.agents, 0))[0]
    assert np.bincount(np.array(told, int), minlength=4) / 2000 == pytest.approx(BEST_IN_CHICKEN[0], abs=0.04)


def test_nothing_is_recommended_once_the_game_is_over():
    env = mediated(MarkovGame([[[0, 1]], [[0, 1]]], np.zeros((2, 1, 1)), (1,), terminal=[1]), "random")
    assert env.reset()[0]["agent_0"].tolist() == [1, 0, 1]
    assert env.step({"agent_0": 0})[0]["agent_0"].tolist() == [0, 1, 0]


def test_one_who_ignores_the_advice_still_knows_it():
    """Both are told the same, and only one listens. The other could always match, which a coin cannot."""
    meeting = oracle.one_shot(np.eye(2), np.eye(2))
    env = BaseParallelWrapper(mediated(meeting, [[0.5, 0, 0, 0.5]]))
    found = certify(env, [obey, lambda seen: np.full((len(seen), 2), 0.5)])
    assert certify(meeting, found.policy).is_equilibrium()
    assert not found.is_equilibrium()
    assert (found.deviation_gains.tolist(), found.max_regret) == ([0, 0.5], 0.25)
    assert found.worst.told == found.worst.prefers


@given(st.integers(0, 1000), st.sampled_from([(2, 2), (3, 2), (2, 2, 2)]))
def test_a_learner_s_gain_is_that_of_its_best_answers(seed, counts):
    game, rng = oracle.random_game("general", 2, counts, seed), np.random.default_rng(seed)
    advice, answers = oracle.random_policy(game, seed), [rng.dirichlet(np.ones(n), (2, n)) for n in counts]

    def start_values(tables):
        policy = np.zeros(advice.shape)
        for state, (told, heard), (played, done) in itertools.product(
            range(2), *[list(enumerate(game.joint_actions))] * 2
        ):
            chances = [table[state, r, a] for table, r, a in zip(tables, heard, done, strict=True)]
            policy[state, played] += advice[state, told] * np.prod(chances)
        return game.initial @ oracle.evaluate(game, policy)[1]

    policies = [lambda seen, own=own: own[seen[:, :2].argmax(1), seen[:, 2:].argmax(1)] for own in answers]
    found, values = certify(mediated(game, advice), policies), start_values(answers)
    rivals = [[*answers[:-1], np.eye(2)[np.reshape(rule, (2, 2))]] for rule in itertools.product(range(2), repeat=4)]
    assert found.start_values == pytest.approx(values)
    assert found.deviation_gains[-1] == pytest.approx(max(start_values(each)[-1] for each in rivals) - values[-1])


def test_those_who_obey_have_the_solution_s_own_figures():
    game = make_game("hunters")
    advice = oracle.random_policy(game, 0)
    found, plain = certify(mediated(game, advice), obey), certify(game, advice)
    assert found.deviation_gains == pytest.approx(plain.deviation_gains)
    assert found.worst[:4] == plain.worst[:4]
    assert found.max_regret == pytest.approx(plain.max_regret)


@pytest.mark.parametrize("with_state", [False, True])
def test_a_mediator_in_an_env_that_has_no_table(with_state):
    chicken = make_game("chicken")
    env = habits.Together(chicken, Habits(limit=10))
    source = Simulator(env, state=(lambda *_: "road") if with_state else None, discount=chicken.discount)
    advised = mediated(source if with_state else env, solve(source, prefer="welfare", max_steps=2000))
    parallel_api_test(advised, 30)
    good, bad = (certify(advised, [obey, second], max_steps=2000) for second in (obey, dare))
    assert (1 - chicken.discount) * good.start_values == pytest.approx([5.25, 5.25], abs=1e-3)
    assert (1 - chicken.discount) * bad.start_values == pytest.approx([1.5, 5.25], abs=1e-3)
    assert (good.regret_bound, bad.regret_bound) == pytest.approx((0, 0.5), abs=1e-3)


def test_a_mediator_says_when_it_does_not_know_the_state():
    env = habits.Together(make_game("chicken"), Habits())
    solution = solve(Simulator(env, state=lambda *_: "road"), max_steps=2000)
    with pytest.warns(RuntimeWarning, match="use the same Simulator"):
        mediated(env, solution).reset()
    with pytest.raises(TypeError, match="needs a PettingZoo parallel env, not Parts"):
        mediated(Simulator(habits.Parts(GAME, Habits())), "random")
