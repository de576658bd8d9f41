"""Learning in envs that have no table."""

import json
from functools import partial

import gymnasium
import numpy as np
import oracle
import pettingzoo
import pytest
from gymnasium import spaces
from sealed import Sealed, in_true_order, simulator

from dbce_envs import MarkovGame, Simulator, make_game
from dbce_solver import (
    ConvergenceWarning,
    Frequency,
    Mediator,
    Safety,
    baselines,
    bench,
    certify,
    load,
    rollout,
    sample,
    save,
    solve,
)

GAME = oracle.random_game("general", 3, (2, 2), 1)


class Nim(pettingzoo.AECEnv):
    """Two players take 1 or 2 of 7 stones in turn, and the last stone wins."""

    def __init__(self):
        self.possible_agents, self.metadata = ["first", "second"], {"name": "nim"}

    def action_space(self, agent):
        return spaces.Discrete(2, start=1)

    def observe(self, agent):
        return {"observation": self.stones, "action_mask": np.array([1, self.stones > 1], np.int8)}

    def reset(self, seed=None, options=None):
        self.agents, self.stones, self.agent_selection = self.possible_agents[:], 7, "first"
        self.rewards, self.terminations, self.truncations = (dict.fromkeys(self.agents, 0) for _ in range(3))
        self.infos = {agent: {} for agent in self.agents}

    def step(self, action):
        assert 1 <= action <= self.stones
        self.stones, mover = self.stones - action, self.agent_selection
        self.rewards = {agent: (not self.stones) * (1 if agent == mover else -1) for agent in self.agents}
        self.terminations = dict.fromkeys(self.agents, not self.stones)
        self.agent_selection = self.agents[mover == "first"]


class Meeting(gymnasium.Env):
    """A tuple of two agents who are paid for the same action, which becomes the state, times 10."""

    action_space = spaces.Tuple([spaces.Discrete(2)] * 2)
    observation_space = spaces.Tuple([spaces.Box(0, 10, (1,))] * 2)

    def __init__(self, start=0, limit=None):
        self.start, self.limit, self.buffer = start, limit, np.zeros(1, np.float32)

    def reset(self, seed=None, options=None):
        self.buffer[0], self.age = self.start, 0
        return (self.buffer, self.buffer), {}

    def step(self, actions):
        self.buffer[0], self.age = 10 * actions[0], self.age + 1
        return (self.buffer, self.buffer), [float(actions[0] == actions[1])] * 2, self.age == self.limit, False, {}


def meeting(**options):
    return Simulator(Meeting(**options), labels={"up": lambda seen: seen[0][0] > 0}, discount=0.5)


@pytest.fixture(scope="module")
def learned():
    return solve(simulator(GAME), Safety("first"), effort=0.1)


def test_the_bounds_hold_the_truth(learned):
    truth, (low, high) = certify(GAME, in_true_order(learned, GAME), Safety(0)), learned.error_interval
    assert (learned.status, learned.settings.tolerance) == ("equilibrium", 0.02)
    assert low <= truth.error <= high < low + 0.12
    assert truth.max_regret <= learned.regret_bound < 0.02 * np.ptp(GAME.rewards)
    assert oracle.is_equilibrium(GAME, truth.policy, 0.02)


@pytest.mark.parametrize(("seeds", "hits"), [(3, 2), pytest.param(8, 6, marks=pytest.mark.slow)])
def test_the_interval_allows_for_a_policy_that_was_chosen_by_luck(seeds, hits):
    """All 40 actions are the same toss of a coin, so the one that looks safest is not."""
    game = MarkovGame(np.full((2, 40, 2), 0.5), np.zeros((2, 40, 1)), (40,), initial=1, discount=0.9)
    runs = [solve(simulator(game), Safety("first"), max_steps=3000, seed=seed) for seed in range(seeds)]
    assert sum(run.error_interval[0] < 4.5 < run.error_interval[1] for run in runs) >= hits
    assert {run.status for run in runs} == {"equilibrium"}


def test_the_interval_allows_for_starts_that_depend_on_the_last_episode():
    class Resuming(Meeting):
        """An episode of one step starts up if the last one ended down, and else by a toss."""

        rng = np.random.default_rng(0)

        def reset(self, seed=None, options=None):
            self.start = 10 * (self.buffer[0] == 0 or self.rng.random() < 0.5)
            return super().reset()

    source = Simulator(Resuming(), labels=meeting().labels, discount=0.5, episode_steps=1)
    solution = solve(source, Safety("up"))
    assert solution.error_interval[0] < 1 < solution.error_interval[1] + 1e-3  # safe play always ends down


def test_the_bounds_are_printed_saved_and_loaded(learned, tmp_path):
    save(learned, tmp_path / "a.dbce")
    again = load(tmp_path / "a.dbce")
    assert (again.status, again.evidence, again.game.state_keys) == (
        learned.status,
        learned.evidence,
        learned.game.state_keys,
    )
    assert json.loads(json.dumps(again.to_dict()))["error_interval"] == list(learned.error_interval)
    assert f"{learned.error_interval[1]:.4g}" in str(again)
    assert f"{learned.regret_bound:.2g}" in str(again)


def test_too_few_steps_show_nothing(tmp_path):
    with pytest.warns(ConvergenceWarning, match="steps would be enough"):
        assert solve(simulator(GAME), Safety("first"), max_steps=400, effort=0.1, tolerance=1e-4).env_steps <= 400
    with pytest.warns(ConvergenceWarning, match="tried too few times"):
        solution = solve(simulator(GAME), max_steps=5)
    save(solution, tmp_path / "a.dbce")
    assert (load(tmp_path / "a.dbce").status, load(tmp_path / "a.dbce").regret_bound) == ("unconverged", np.inf)


def test_it_plays_in_its_env(learned):
    played = rollout(simulator(GAME), learned, episodes=400, steps=50)
    visits = (played.states[:, :-1] == learned.game.state_index(0)) @ GAME.discount ** np.arange(50)
    assert played.game is learned.game
    assert visits.mean() == pytest.approx(learned.error, abs=0.25)
    assert rollout(simulator(GAME), "random", episodes=3, steps=20).game.n_states == 3


def test_numbers_are_the_env_s_states_and_not_indices():
    solution = solve(simulator(make_game("nosde"), lambda state: 5 - 5 * int(state)), effort=0.1, max_steps=2000)
    assert solution.values[solution.game.state_index(np.int64(5))] == pytest.approx([4, 16 / 3], abs=1e-2)
    assert solution.game.state_index("5") == solution.game.state_index(5) == 1
    with pytest.raises(ValueError, match="never saw"):
        solution.game.state_index(1)


def test_a_turn_based_env():
    source = Simulator(Nim, state=lambda env, _: (env.stones, env.agent_selection), discount=0.9)
    solution = solve(source, max_steps=5000)
    assert (solution.status, solution.regret_bound) == ("optimal", pytest.approx(0, abs=1e-3))
    assert solution.certificate.start_values == pytest.approx([0.9**4, -(0.9**4)], abs=1e-3)
    assert [Mediator(source, solution).recommend(state) for state in [(7, "first"), (2, "second")]] == [
        {"first": 1},
        {"second": 2},
    ]
    assert rollout(source, solution, episodes=3).returns.tolist() == [[1, -1]] * 3
    assert rollout(source, solution, agents={"first": lambda seen, told: 1}).returns.tolist() == [[-1, 1]]


def test_a_gymnasium_env_with_no_table():
    source = Simulator(gymnasium.make("Blackjack-v1"), state=lambda _, seen: seen, labels={"bust": lambda s: s[0] > 21})
    with pytest.warns(ConvergenceWarning):
        solution = solve(source, max_steps=6000, effort=0.1)
    assert Mediator(solution).recommend((20, 10, False)) == {"agent_0": 0}
    assert solution.game.labels["bust"][solution.game.state_index((22, 10, 0))] == 1


def test_a_tuple_of_agents_and_labels_of_the_observations():
    solution = solve(meeting(), Frequency("up", 0.25), prefer="welfare", max_steps=2000)
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(4))
    assert solution.error_interval == pytest.approx((0, 0), abs=1e-4)
    assert solution.game.labels["up"][solution.game.state_index((np.array([10.0]), [10]))] == 1


def test_a_parallel_env_s_labels_get_the_observations_by_place_and_by_name():
    labels = {"place": lambda seen: seen[0] == 1, "name": lambda seen: seen["agent_1"] == 1}
    game = rollout(Simulator(Sealed(GAME), labels=labels), "random").game
    state = game.state_index({"agent_0": 1, "agent_1": 1})
    assert game.labels["place"].tolist() == game.labels["name"].tolist() == np.eye(3)[state].tolist()


def test_a_state_that_learning_never_saw_gets_random_play_and_a_warning():
    solution = solve(meeting(), Safety("up"), max_steps=2000)
    with pytest.warns(RuntimeWarning, match="4 steps were in states that learning never saw"):
        played = rollout(meeting(start=3), solution, episodes=4, steps=5)
    assert played.game.state_names == (*solution.game.state_names, "3_3")
    assert played.visits("up")[:, 0].tolist() == [1] * 4
    with pytest.warns(RuntimeWarning, match="never saw"):
        assert Mediator(solution).recommend(([3], [3])).keys() == {"agent_0", "agent_1"}


def test_a_time_limit_that_terminates_is_a_hidden_state():
    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="Markov.*episode_steps"):
        assert not solve(meeting(limit=5), max_steps=4000).solved


def test_the_baselines():
    assert baselines.reward_modified(meeting(), Safety("up"), 1, max_steps=2000).error == pytest.approx(0, abs=1e-6)
    assert baselines.constrained(meeting(), Safety("up"), 0.5, max_steps=2000).error_interval[1] <= 0.5 + 1e-5
    assert baselines.utilitarian(meeting(), max_steps=2000).welfare == pytest.approx(4)


def constrained_to_two(**options):
    """The true error and the top of its interval.

    The one who steers is paid nothing, and the other is paid in state 0. So welfare pushes the error up.
    """
    moves = np.tile([[0.9, 0.1], [0.1, 0.9]], (2, 1, 1))
    game = MarkovGame(moves, np.tile([[[0, 1]], [[0, 0]]], (1, 2, 1)), (2, 1), initial=1, discount=0.8)
    solution = baselines.constrained(simulator(game), Safety("first"), 2.0, effort=0.1, **options)
    assert solution.solved
    return certify(game, in_true_order(solution, game), Safety(0)).error, solution.error_interval[1]


@pytest.mark.slow
def test_the_constrained_baseline_keeps_its_whole_interval_below_the_bound():
    error, high = constrained_to_two()
    assert 1.8 < error < high <= 2.0


@pytest.mark.usefixtures("short_rounds")
def test_it_keeps_a_wide_interval_below_the_bound_too():
    error, high = constrained_to_two(tolerance=0.1)
    assert 1.5 < error < high <= 2.0


def test_a_sweep(tmp_path):
    sweep = partial(bench.compare, {"meeting": (meeting(), Safety("up"))}, ["sampled", "rm-1", "exact"], 1, jobs=1)
    first, second, exact = sweep(path=tmp_path / "runs.jsonl")
    assert (first.status, first.error_low, first.regret_bound, second.error) == ("optimal", 0, 0, pytest.approx(0))
    assert "needs a table" in exact.reason
    assert list(sweep(path=tmp_path / "runs.jsonl")) == [first, second, exact]


@pytest.mark.parametrize("stop", [KeyboardInterrupt, None])
def test_a_run_that_is_cut_short_keeps_its_steps_and_claims_nothing(stop):
    env = Sealed(GAME)
    env.taken, step = 0, env.step

    def counted(actions):
        if stop and env.taken == 100:
            raise stop
        env.taken += 1
        return step(actions)

    env.step = counted
    with pytest.warns(ConvergenceWarning):
        solution = solve(Simulator(env), tolerance=1e-6, time_limit=None if stop else 0.3)
    assert (solution.stopped, solution.env_steps) == ("interrupted" if stop else "time_limit", env.taken)


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.usefixtures("quick_workers")
def test_other_processes_take_the_steps(on_cluster, request):
    def make():
        made.append(env := gymnasium.make("FrozenLake-v1", desc=["SFG"], is_slippery=False))
        return gymnasium.wrappers.TransformReward(env, lambda reward: here.append(1) or reward)

    made, here = [], []
    where = {"scheduler": request.getfixturevalue("cluster").scheduler_address} if on_cluster else {"jobs": 2}
    solution = solve(Simulator(make, discount=0.5), max_steps=10_000, **where)
    assert solution.status == "optimal"
    assert solution.values[:, 0] == pytest.approx([0.5, 1, 0], abs=1e-4)
    assert here == []
    assert 0.99 * solution.env_steps <= solution.game.visits.sum() <= solution.env_steps


def test_what_cannot_be_done_is_refused():
    with pytest.raises(TypeError, match="needs an env"):
        Simulator("hunters")
    with pytest.raises(TypeError, match="PettingZoo or Gymnasium env, not int"):
        solve(Simulator(lambda: 3))
    with pytest.raises(ValueError, match="Discrete actions"):
        solve(Simulator(gymnasium.make("Pendulum-v1")))
    with pytest.raises(ValueError, match="may not be finite"):
        solve(Simulator(gymnasium.make("CartPole-v1"), max_states=50))
    with pytest.raises(ValueError, match="Did you mean 'up'"):
        solve(meeting(), Safety("upp"), max_steps=500)
    with pytest.raises(TypeError, match="no table"):
        sample(meeting(), "random")
    with pytest.raises(TypeError, match="needs a Solution"):
        rollout(meeting(), np.ones((2, 4)) / 4)
    with pytest.raises(ValueError, match="function to make its env"):
        solve(meeting(), scheduler="tcp://127.0.0.1:1")
    with pytest.warns(UserWarning, match="One process takes all the steps"):
        solve(meeting(), jobs=2, max_steps=2000)
