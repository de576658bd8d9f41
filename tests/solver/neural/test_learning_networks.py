"""`neural.solve`, scored by the exact certificate of the game that each env hides."""

import os
import time
from contextlib import suppress
from dataclasses import replace

import gymnasium
import habits
import numpy as np
import oracle
import pytest
import torch
import veiled
from gymnasium import spaces
from marks import slow_after
from pettingzoo import ParallelEnv

from dbce_envs import MarkovGame, Simulator
from dbce_solver import (
    AtMost,
    Budget,
    EqualReturns,
    Frequency,
    Guarantee,
    Mediator,
    Safety,
    SolverError,
    certify,
    neural,
    solve,
)
from dbce_solver.runtime.staff import NoWorkersLeftWarning

SMALL = {"settings": neural.Settings(width=32, updates=800, batch_size=64, learning_rate=0.005), "max_steps": 8000}
HASTY = {"settings": neural.Settings(width=8, updates=20, batch_size=8), "max_steps": 1500}


def certified(game, asked, veil=None, **options):
    veil = veil or veiled.Veil(game.n_states)
    found = neural.solve(veiled.simulator(game, veil), asked, **SMALL | options)
    proof = certify(game, veil.table(found.policy), asked, fine=options.get("fine"))
    assert found.error_interval[0] <= proof.error + 1e-9 <= found.error_interval[1] + 2e-9
    assert (gains(game, proof.policy, options.get("fine", 0.0)) <= 0.02 * np.abs(proof.start_values) + 1e-12).all()
    return proof


def gains(game, policy, fine=0.0):
    best = [oracle.disobedience(game, policy, agent, oracle.Rules(fine=fine))[1] for agent in range(game.n_agents)]
    return game.initial @ (np.transpose(best) - oracle.evaluate(game, policy)[1])


def test_between_equal_errors_it_takes_the_correlated_equilibrium_of_highest_welfare():
    proof = certified(veiled.crossing(), Safety("jam"))
    assert proof.error < 0.01
    assert proof.policy[0] == pytest.approx([0.5, 0.25, 0.25, 0], abs=0.06)


@pytest.mark.parametrize(
    ("asked", "least"),
    slow_after(
        1,
        [
            (Frequency("ann_ahead", 0.5), 0),
            (Guarantee("bob", 32) + AtMost("jam", 0.01, of="steps"), 0),
            (Budget("fuel", 0.3, per="step") + EqualReturns(), 0.2),  # half of the rounds need a driver who goes
        ],
    ),
    ids=str,
)
def test_it_comes_near_the_least_error_of_any_equilibrium(asked, least):
    assert certified(veiled.crossing(), asked).error == pytest.approx(least, abs=0.25)


@pytest.mark.slow
def test_the_units_of_states_and_rewards_do_not_matter():
    game = veiled.crossing()
    proof = certified(game.replace(rewards=1e-6 * game.rewards + 100), Safety("jam"), veiled.Veil(4, 1e-3, 1e9))
    assert proof.policy[0] == pytest.approx([0.5, 0.25, 0.25, 0], abs=0.06)


@pytest.mark.parametrize(("fine", "error"), slow_after(1, [(1.2, 0), (0.0, 1)]))
def test_a_fine_makes_peace_where_no_threat_can(fine, error):
    assert certified(veiled.dilemma(0.5), Safety("war"), fine=fine).error == pytest.approx(error, abs=0.05)


@pytest.mark.slow
def test_welfare_does_not_outweigh_a_cost_that_actions_change_only_a_little():
    """Speeding pays 1. It wears the car by 0.04 more, beside the 1 that a rough road does."""
    wear = np.array([[0, 0.04], [1, 1.04]])
    game = MarkovGame(np.full((4, 2), 0.5), np.array([[0.0, 1]] * 2)[:, :, None], (2,), None, 0, costs={"wear": wear})
    assert certified(game, Safety("wear"), fine=2).policy[:, 1] == pytest.approx([0, 0], abs=0.05)


@pytest.mark.parametrize(("strictness", "pace"), slow_after(1, [(10, "fast"), (0.1, "steady")]))
def test_only_a_low_strictness_buys_a_lower_error_with_a_small_gain(strictness, pace):
    """The only equilibrium is to drive fast, which wears the car and pays 2% more than a steady pace."""
    paces, pay, wear = ["fast", "steady", "parked"], np.array([[1, 0.98, 0]]), np.array([[1.0, 0, 0]])
    game = MarkovGame(np.ones((3, 1)), pay[:, :, None], (3,), None, 0, costs={"wear": wear})
    found = neural.solve(
        game, Safety("wear"), max_steps=4000, settings=replace(SMALL["settings"], strictness=strictness)
    )
    assert found.policy([0])[0, paces.index(pace)] > 0.95


@pytest.mark.parametrize("form", slow_after(1, ["turns", "parts", "alone"]))
def test_masks_turns_and_ends(form):
    game = oracle.random_game("turns" if form == "turns" else "team", 4, (2, 3), 1, 0.7, gaps=form != "turns")
    game, own = (
        habits.with_an_end(game.replace(labels={"bad": np.zeros(4)}), np.random.default_rng(0)),
        habits.Habits(form),
    )
    found, truth = neural.solve(habits.simulator(game, own), **SMALL), habits.as_played(game, own)
    policy = found.policy(range(game.n_states))  # the env refuses an action that its mask forbids, and this must guess
    policy[list(game.terminal)] = oracle.random_policy(truth, 0)[list(game.terminal)]
    assert not policy[~truth.allowed].any()
    assert (gains(truth, policy) <= 0.03 * certify(truth, policy).start_values).all()


@pytest.mark.parametrize(("ends", "action"), slow_after(1, [(False, 1), (True, 0)]))
def test_a_truncation_is_no_end_unless_the_simulator_says_so(ends, action):
    """Investing pays nothing now, and 5 on the next step. Each episode is truncated after one step."""
    game = MarkovGame(np.eye(2)[[0, 1, 0, 1]], np.array([[1.0, 0], [6, 5]])[:, :, None], (2,), None, 0.5)
    source = habits.simulator(game, habits.Habits(limit=1), ends_on_truncation=ends)
    assert neural.solve(source, **SMALL | {"max_steps": 2000}).policy([0, 1]).argmax(axis=1).tolist() == [action] * 2


class Relay(ParallelEnv):
    """Agent 7 leaves after one step, and agent 9 after two. Each is paid for naming what it observes."""

    possible_agents, metadata = (7, 9), {"name": "relay"}

    def action_space(self, agent):
        return spaces.Discrete(3, start=1)

    def observation_space(self, agent):
        return spaces.Discrete(3, start=1)

    def reset(self, seed=None, options=None):
        self.agents, self._rng = [7, 9], np.random.default_rng(seed)
        return self._observed(), {}

    def step(self, actions):
        assert list(actions) == self.agents
        paid = {agent: float(action == self._signs[agent]) for agent, action in actions.items()}
        ended, self.agents = {agent: agent == self.agents[0] for agent in actions}, self.agents[1:]
        return self._observed(), paid, ended, dict.fromkeys(actions, False), {}

    def _observed(self):
        self._signs = {agent: int(self._rng.integers(1, 4)) for agent in self.agents}
        return self._signs.copy()


def test_agents_may_leave_and_each_see_a_part_of_the_state():
    found = neural.solve(Simulator(Relay, discount=1), **SMALL | {"max_steps": 3000})
    assert found.values == pytest.approx([1, 2], abs=0.02)
    assert Mediator(found).recommend({7: 3, 9: 1}) == {7: 3, 9: 1}
    assert Mediator(found).recommend({9: 2}) == {9: 2}


@pytest.mark.slow
def test_a_gymnasium_env_that_is_given_as_it_is_keeps_out_of_the_holes():
    env = gymnasium.make("FrozenLake-v1", desc=["SFF", "HHF", "GFF"], is_slippery=False)
    source = Simulator(env, labels={"hole": lambda state: state in (3, 4)}, discount=0.9)
    found = neural.solve(source, Safety("hole", of="episodes"), **SMALL | {"max_steps": 5000})
    assert (found.error, found.values[0]) == (0, pytest.approx(0.9**5, abs=0.05))


POINTS = veiled.Veil(4).shown(np.arange(4), np.random.default_rng(0))


def hasty(**options):
    return neural.solve(veiled.simulator(veiled.crossing()), Safety("jam"), **HASTY | options)


def test_a_seed_gives_one_policy_and_leaves_pytorch_as_it_was():
    before = torch.get_rng_state(), torch.get_num_threads()
    first, again, other = hasty(), hasty(time_limit=1000), hasty(seed=1)
    assert np.array_equal(first.policy(POINTS), again.policy(POINTS))
    assert first.error_interval == again.error_interval
    assert not np.array_equal(first.policy(POINTS), other.policy(POINTS))
    assert (torch.equal(before[0], torch.get_rng_state()), before[1]) == (True, torch.get_num_threads())


@pytest.mark.slow
def test_other_processes_take_the_same_steps(cluster):
    alone = hasty()
    for found in (hasty(jobs=2), hasty(scheduler=cluster.scheduler_address)):
        assert np.array_equal(found.policy(POINTS), alone.policy(POINTS))
        assert (found.error_interval, found.env_steps) == (alone.error_interval, alone.env_steps)


def doomed(folder, deaths):
    """The crossing, whose env ends so many worker processes, each on the hundredth step of one of its copies."""
    here, game = os.getpid(), veiled.crossing()

    class Doomed(veiled.Veiled):
        taken = 0

        def step(self, actions):
            self.taken += 1
            for death in range(deaths if self.taken == 100 and os.getpid() != here else 0):
                with suppress(FileExistsError):
                    (folder / f"death {death}").touch(exist_ok=False)
                    os._exit(1)
            return super().step(actions)

    return Simulator(lambda: Doomed(game, veiled.Veil(4)), state=lambda _, seen: seen["ann"], discount=game.discount)


@pytest.mark.slow
def test_the_other_processes_go_on_without_one_that_is_lost(tmp_path):
    with pytest.warns(RuntimeWarning, match="the others take its steps"):
        found = neural.solve(doomed(tmp_path, 1), jobs=2, **HASTY)
    low, high = found.value_intervals.T
    truth = certify(veiled.crossing(), veiled.Veil(4).table(found.policy)).start_values
    assert (found.stopped, found.episodes > 0) == ("finished", True)
    assert ((low <= truth) & (truth <= high)).all()


@pytest.mark.slow
def test_a_run_that_loses_every_process_returns_the_policy_so_far(tmp_path):
    with pytest.warns(RuntimeWarning) as caught:
        found = neural.solve(doomed(tmp_path, 2), jobs=2, **HASTY)
    assert NoWorkersLeftWarning in [warning.category for warning in caught]
    assert (found.stopped, found.episodes) == ("interrupted", 0)
    assert found.policy(POINTS).sum(axis=1) == pytest.approx(1)


def test_every_step_is_counted_and_within_the_budget():
    taken, game = [], veiled.crossing()

    class Counted(veiled.Veiled):
        def step(self, actions):
            taken.append(1)
            return super().step(actions)

    found = neural.solve(Simulator(lambda: Counted(game, veiled.Veil(4)), discount=0.8), **HASTY)
    assert 1400 < len(taken) == found.env_steps <= 1500
    assert found.curve[0].env_steps < found.curve[-1].env_steps < found.env_steps


def test_ctrl_c_returns_the_policy_so_far_and_claims_nothing():
    def press(activity, done):
        if done > 0.5:
            raise KeyboardInterrupt

    found = hasty(progress=press)
    assert (found.stopped, found.error_interval, found.episodes) == ("interrupted", (0, np.inf), 0)
    assert found.policy(POINTS).sum(axis=1) == pytest.approx(1)
    assert np.ptp(found.policy(POINTS)) > 0
    assert "not measured" in str(found)


@pytest.mark.parametrize("seconds", [1e-6, 0.5])
def test_a_time_limit_ends_a_run_of_any_length(seconds):
    found = hasty(max_steps=10**10, time_limit=seconds)
    assert found.stopped == "time_limit"
    assert found.policy(POINTS).sum(axis=1) == pytest.approx(1)


def test_a_time_limit_leaves_a_trial_whose_episodes_can_end_in_time(monkeypatch):
    """The clock runs on the env's steps. With no discount, the length of an episode is a share of the trial's steps."""
    taken, game = [], veiled.crossing()

    class Counted(veiled.Veiled):
        def step(self, actions):
            taken.append(1)
            return super().step(actions)

    monkeypatch.setattr(time, "monotonic", lambda: 1e-3 * len(taken))
    source = Simulator(lambda: Counted(game, veiled.Veil(4)), costs={"toll": lambda *_: 2.0}, discount=0.8)
    options = HASTY | {"max_steps": 10**9, "time_limit": 40}
    found = neural.solve(source, Budget("toll", 0.5, per="step"), **options)
    assert (found.stopped, found.episodes > 0) == ("time_limit", True)
    assert found.error == pytest.approx(1.5)


def test_the_time_spent_on_updates_does_not_shorten_the_trials_episodes(monkeypatch):
    """The game lasts 30 steps, which take no time. Each round of learning takes a second."""
    rounds, moves = [], np.eye(31)[np.minimum(np.arange(31) + 1, 30)]
    game = MarkovGame(moves, 1.0 * (np.arange(31) < 30)[:, None, None], (1,), 0, 1.0, terminal=[30])
    monkeypatch.setattr(time, "monotonic", lambda: 1.0 * rounds.count("Learning"))
    options = HASTY | {"max_steps": 4000, "time_limit": 8, "progress": lambda activity, _: rounds.append(activity)}
    assert neural.solve(game, **options).values == pytest.approx([30])


class Odd(gymnasium.Env):
    """After its hundredth step it shows and pays what it is given."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))

    def __init__(self, actions=None, shown=(0.0,), paid=0.0):
        self.action_space, self._late, self._steps = actions or spaces.Discrete(2), (np.array(shown), paid), 0

    def reset(self, seed=None, options=None):
        return np.zeros(1), {}

    def step(self, action):
        self._steps += 1
        return *(self._late if self._steps > 100 else (np.zeros(1), 0.0)), False, False, {}


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (Simulator(Odd(shown=[np.nan])), {}, "state has a number that is not finite"),
        (Simulator(Odd(shown=[0.0, 1.0])), {}, "must always have 1 numbers"),
        (Simulator(Odd(paid=np.inf)), {}, "reward that is not finite"),
        (Simulator(Odd(), state=lambda *_: "calm"), {}, "needs the state as numbers"),
        (Simulator(Odd(spaces.Box(-1, 1, (2,)))), {}, "DiscretizeAction"),
        (Simulator(Odd(spaces.MultiDiscrete([17, 241]))), {}, "4,097 joint actions.*at most 4,096"),
        (Simulator(Odd(), labels={"hot": lambda _: np.nan}), {"requirement": Safety("hot")}, "'hot' must be a finite"),
        (Simulator(Odd(), labels={"hot": bool}), {"requirement": Safety("hott")}, "label or cost 'hott'"),
        (Simulator(Odd(), labels={"hot": lambda _: 2}), {"requirement": Safety("hot", of="episodes")}, "has weights"),
        (Simulator(Odd()), {"device": "abacus"}, "cannot use the device 'abacus'"),
        (Simulator(Odd()), {"max_steps": 10}, "at least 1000"),
        (Simulator(Odd()), {"fine": [1, 2]}, "one for each of the 1 agents"),
        (Simulator(Odd()), {"settings": {"width": 8}}, "must be a neural.Settings"),
        (Odd(), {}, "Simulator takes any other env"),
    ],
)
def test_bad_input_gets_a_clear_error(source, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        neural.solve(source, **HASTY | options)


def test_the_most_joint_actions_are_taken():
    game = oracle.one_shot(*np.indices((8, 8, 8, 8)) / 7.0)
    found = neural.solve(game, **HASTY | {"max_steps": 1000})
    assert found.policy([0]).shape == (1, 4096)
    assert found.policy([0]).argmax() > 2048


def test_a_run_that_diverges_gives_an_error_and_no_policy():
    with pytest.raises(SolverError, match=r"diverged.*learning_rate"):
        hasty(settings=neural.Settings(width=8, updates=200, learning_rate=1e4))


@pytest.mark.parametrize("hashable", [True, False])
def test_the_table_solvers_point_here_when_the_states_do_not_run_out(hashable):
    game, shown = veiled.crossing(), tuple if hashable else np.array
    source = Simulator(
        lambda: veiled.Veiled(game, veiled.Veil(4)), state=lambda _, seen: shown(seen["ann"]), max_states=50
    )
    for attempt in (lambda: solve(source), lambda: certify(source, "random")):
        with pytest.raises((TypeError, ValueError), match=r"dbce_solver\.neural"):
            attempt()
