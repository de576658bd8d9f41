"""Envs as people write them."""

import os
import time

import gymnasium
import habits
import numpy as np
import oracle
import pytest
import soak
from gymnasium import spaces
from habits import Habits
from marks import slow_after
from pettingzoo import ParallelEnv
from pettingzoo.utils import parallel_to_aec

from dbce_envs import MarkovGame, Simulator, from_rollouts
from dbce_solver import ConvergenceWarning, Mediator, Safety, baselines, certify, load, mediated, rollout, save, solve

CERTAIN = oracle.random_game("one_start", 4, (2, 2), 3)
EVERYTHING = frozenset({"no pay", "no mask", "nowhere", "dead first"})


class Ruled(gymnasium.Env):
    """`rule(env, action)` gives the next observation, the reward, and whether the game is over or cut short."""

    observation_space = spaces.Discrete(1000)

    def __init__(self, rule, action_space=None):
        self.rule, self.action_space = rule, action_space or spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.age = 0
        return 0, {}

    def step(self, action):
        self.age += 1
        self.at, *rest = self.rule(self, action)
        return self.at, *rest, {}


def learned(rule, action_space=None, max_steps=4000, **options):
    return solve(Simulator(Ruled(rule, action_space), discount=0.5, **options), max_steps=max_steps)


@pytest.mark.parametrize("form", ["parallel", "parts", "alone"])
@pytest.mark.parametrize("ways", [{"at_the_cut": EVERYTHING}, {"score": float}, {"score": np.float32}])
def test_habits_leave_the_game_as_it_is(form, ways):
    ways = Habits(form, limit=7, **ways)
    solution, truth = solve(habits.simulator(CERTAIN, ways), max_steps=3000), habits.as_played(CERTAIN, ways)
    states = list(map(int, solution.game.state_names))
    assert solution.solved
    assert ("No step was random" in solution.reason) == (ways.score is not np.float32)
    assert solution.game.rewards == pytest.approx(truth.rewards[states], abs=1e-5)
    assert np.array_equal(oracle.dense(solution.game), oracle.dense(truth)[states][:, :, states])


@pytest.mark.parametrize("limit", [4, 5])
def test_the_dead_step_first(limit):
    """Each is paid its own action, and then it is the other's turn."""
    paid = [[[0, 0], [0, 0], [1, 0], [1, 0]], [[0, 0], [0, 1], [0, 0], [0, 1]]]
    game = MarkovGame(np.eye(2)[[[1] * 4, [0] * 4]], paid, (2, 2), initial=0, discount=0.5)
    solution = solve(habits.simulator(game, Habits("turns", limit, frozenset({"dead first"}))), max_steps=2000)
    assert (solution.status, solution.game.n_states) == ("optimal", 2)
    assert solution.certificate.start_values == pytest.approx([4 / 3, 2 / 3])


def test_an_estimate_alone_leaves_out_the_cut_step_too():
    game = oracle.random_game("general", 2, (2, 2), 0)
    estimate = from_rollouts(habits.Together(game, Habits(limit=3, at_the_cut=EVERYTHING)), 600)
    states = [int(name[0]) for name in estimate.state_names]
    assert estimate.rewards == pytest.approx(game.rewards[states])


def test_leaving_out_the_cut_step_does_not_favour_the_end():
    """As in this package's own envs, a last step that ends the game is not flagged as cut. Half of all steps end it."""

    def rule(env, action):
        is_over = env.np_random.random() < 0.5
        return int(is_over), 1.0, is_over, env.age == 2 and not is_over

    assert oracle.dense(learned(rule, max_steps=20_000).game)[0, :, 1] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("options", [{}, {"episode_steps": 3}])
def test_a_state_that_only_the_env_s_own_cut_reaches_ends_the_game(options):
    env = Ruled(lambda env, action: (env.age, action, False, env.age == 3))
    solution = solve(source := Simulator(env, discount=0.5, **options), max_steps=4000)
    assert rollout(source, solution).game is solution.game
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(1.75))
    assert "Episodes reached 3 only as the env cut them short" in solution.reason


def test_a_discount_just_below_one_is_not_taken_for_none():
    source = Simulator(Ruled(lambda env, action: (0, action, False, False)), discount=1 - 1e-6)
    assert solve(source, max_steps=2000).solved


def test_a_cut_that_depends_on_the_move_is_an_outcome():
    def rule(env, action):
        is_out = action == 1 and env.np_random.random() < 0.25
        return int(is_out), 1.0, False, is_out

    assert oracle.dense(learned(rule, max_steps=10_000).game)[0, :, 1] == pytest.approx([0, 0.25], abs=0.04)


def test_a_prize_that_only_the_cut_step_pays_is_not_passed_over():
    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="not Markov.*how long"):
        learned(lambda env, action: (0, 10.0 * action * (env.age == 5), False, env.age == 5))


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (spaces.MultiDiscrete([2, 2]), np.array([1, 1])),
        (spaces.MultiBinary(2), np.array([1, 1])),
        (spaces.Tuple([spaces.Discrete(2)] * 2), (1, 1)),
        (spaces.Dict(left=spaces.Discrete(2), right=spaces.Discrete(2)), {"left": 1, "right": 1}),
    ],
    ids=str,
)
def test_an_action_of_parts_with_one_reward_is_one_agent_s(space, best, tmp_path):
    """Two players could be stuck at (0, 0), which pays 1."""

    def rule(env, action):
        assert action in space
        ones = sum(action.values() if isinstance(action, dict) else action)
        return 0, [1.0, 0.0, 10.0][ones], False, False

    source = Simulator(Ruled(rule, space), discount=0.5)
    save(solution := solve(source, max_steps=2000), tmp_path / "a.dbce")
    assert (solution.game.action_counts, solution.welfare) == ((4,), pytest.approx(20))
    told = Mediator(load(tmp_path / "a.dbce")).recommend(0)["agent_0"]
    assert (type(told), str(told)) == (type(best), str(best))
    assert rollout(source, solution, steps=3).actions.ravel().tolist() == [3, 3, 3]
    assert certify(source, lambda seen: [best] * len(seen), max_steps=2000).welfare == pytest.approx(20)


def test_a_state_space_with_no_state_to_go_with_it():
    parts = habits.Parts(CERTAIN, Habits())
    together = habits.Together(CERTAIN, Habits())
    together.state_space = parts.state_space
    assert [solve(Simulator(env), max_steps=2000).solved for env in (parts, together)] == [True, True]


def test_state_is_given_the_user_s_own_aec_env():
    inner = habits.Together(CERTAIN, Habits())
    inner.metadata = {"name": "habits", "is_parallelizable": True}
    env, given = parallel_to_aec(inner), set()
    solve(Simulator(env, state=lambda own, _: given.add(own) or inner.table.state), max_steps=2000)
    assert given == {env}


def test_too_many_states_are_counted_and_the_culprit_is_named():
    with pytest.raises(ValueError, match=r"shown 51 states.*Item 1 of the 2 in a state.*max_states.*merge"):
        learned(lambda env, action: ((action, env.age), 0.0, False, False), max_states=50, state=as_a_pair)


def as_a_pair(env, seen):
    return seen or (0, 0)


@pytest.mark.usefixtures("quick_workers")
def test_each_process_keeps_its_env_and_copies_that_replay_each_other_are_noticed(tmp_path):
    game = oracle.random_game("general", 2, (2,), 0)

    def make():
        with (tmp_path / "made").open("a") as file:
            print(os.getpid(), file=file)
        return habits.Together(game, Habits(limit=20, own_generator=True))

    with pytest.warns(UserWarning, match="draw the same random numbers"):
        solution = solve(Simulator(make, discount=0.5), max_steps=20_000, jobs=2)
    makers = (tmp_path / "made").read_text().split()
    assert len(makers) == len(set(makers)) == 3
    assert solution.solved


@pytest.mark.usefixtures("quick_workers")
def test_a_time_limit_ends_the_wait_for_a_process():
    here = os.getpid()

    def make():
        time.sleep(3600 * (os.getpid() != here))
        return Ruled(lambda env, action: (0, 0.0, False, False))

    with pytest.warns(ConvergenceWarning):
        solution = solve(Simulator(make), jobs=2, time_limit=0.5)
    assert (solution.stopped, solution.env_steps) == ("time_limit", 0)


@pytest.mark.parametrize(("seed", "steps"), slow_after(1, [(0, 8000), *((seed, 30_000) for seed in (0, 1, 3, 26))]))
def test_a_drawn_env_is_solved_with_bounds_that_hold(seed, steps):
    report = soak.examine_env(seed, habits.drawn, max_steps=steps, effort=0.1)
    assert report.outcome in ("optimal", "equilibrium"), report.details
    assert not [claim for claim in report.misses if claim.endswith("of solve")]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6), ids=lambda seed: soak.kind_of(seed, "env"))
def test_nothing_refutes_what_is_said_of_a_twisted_env(seed):
    report = soak.examine_env(seed, max_steps=60_000, effort=0.1)
    assert report.outcome in ("optimal", "equilibrium", "unconverged"), report.details
    assert report.misses == ()


def test_a_label_is_not_asked_about_what_a_cut_shows():
    source = Simulator(
        Ruled(lambda env, action: (None if env.age == 4 else action, 0.0, False, env.age == 4)),
        labels={"high": lambda state: state > 0},
    )
    assert solve(source, Safety("high"), max_steps=2000).error == pytest.approx(0, abs=1e-6)


class Leaving(ParallelEnv):
    """The first agent is paid 1 and truncated. The second is paid 5 a step later, which ends with no observations."""

    possible_agents, metadata, render_mode = ("first", "second"), {"name": "leaving"}, None

    def __init__(self, is_cut=False, shown=None):
        self.is_cut, self.shown = is_cut, shown or {}

    def action_space(self, agent):
        return spaces.Discrete(2)

    observation_space = action_space

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return dict.fromkeys(self.agents, 0), {agent: {} for agent in self.agents}

    def step(self, actions):
        here, self.agents = self.agents, self.agents[1:]
        infos = {agent: {} for agent in here}
        if not self.agents:
            return self.shown, {"second": np.array([5.0])}, {"second": not self.is_cut}, {"second": self.is_cut}, infos
        cut = {"first": True, "second": False}
        return dict.fromkeys(here, 1), {"first": 1, "second": 0}, dict.fromkeys(here, False), cut, infos


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize("state", [None, lambda _, seen: (seen["second"], seen["second"])])
def test_one_agent_is_truncated_and_the_end_shows_nothing(is_cut, state):
    source = Simulator(Leaving(is_cut), state=state, labels={"late": lambda seen: seen[1] > 0}, discount=0.9)
    solution = solve(source, Safety("late"), max_steps=2000)
    assert solution.certificate.start_values == pytest.approx([1, 4.5])
    assert solution.error == pytest.approx(0.9)
    assert rollout(source, solution).returns.tolist() == rollout(source, "random").returns.tolist() == [[1, 5]]


@pytest.mark.parametrize("shown", [None, 7])
def test_a_mediator_passes_over_nonsense_at_the_end(shown):
    env = mediated(Leaving(shown={"second": shown}), "random")
    env.reset()
    env.step({"first": 0, "second": 0})
    assert env.step({"second": 0})[0]["second"].tolist() == [0, 0, 0, 0]


def test_many_large_penalties_hide_neither_chance_nor_a_hidden_state():
    def tossing(env, action):
        return 0, -1e4 if action > 1 else float(env.np_random.random() < (0.2, 0.8)[action]), False, False

    def tiring(env, action):
        return 0, -1e4 if action > 1 else float(env.age < 3), False, False

    assert learned(tossing, spaces.Discrete(5)).welfare == pytest.approx(1.6, abs=0.1)
    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="not Markov"):
        learned(tiring, spaces.Discrete(5))


def test_reward_modification_is_bounded_in_the_env_s_own_rewards():
    source = Simulator(Ruled(lambda env, action: (action, action, False, False)), labels={"high": bool}, discount=0.5)
    with pytest.warns(ConvergenceWarning):
        solution = baselines.reward_modified(source, Safety("high"), 10, max_steps=20_000)
    assert solution.regret_bound == solution.max_regret == pytest.approx(1)
