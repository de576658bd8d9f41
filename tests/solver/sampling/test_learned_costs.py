"""Costs that are learned from an env's steps."""

import habits
import numpy as np
import oracle
import pytest
import spending
from gymnasium import Env, spaces
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.utils import BaseParallelWrapper
from scipy.stats import beta
from sealed import Sealed, simulator

from dbce_envs import MarkovGame, Simulator, from_rollouts, make_game, parallel_env
from dbce_envs.importers.reported_costs import reported_costs
from dbce_envs.importers.tally import Steps, Tally
from dbce_solver import (
    Budget,
    ConvergenceWarning,
    Guarantee,
    Safety,
    certify,
    load,
    rollout,
    save,
    save_trajectories,
    solve,
)

IDLE = MarkovGame(np.ones((1, 2, 1)), np.zeros((1, 2, 1)), (2,), discount=0.5)


class Lamp(Env):
    """It lasts three steps, and its action costs as much as its number. `report` makes the step's result."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(3, start=1)

    def __init__(self, report):
        self._report = report

    def reset(self, seed=None, options=None):
        self._age = 0
        return 0, {}

    def step(self, action):
        self._age += 1
        return self._report(self._age, float(action), self._age == 3)


REPORTS = {
    "info": lambda age, cost, over: (age, 0, over, False, {"cost": cost}),
    "six values": lambda age, cost, over: (age, 0, np.float32(cost), over, False, {"cost_sum": 9}),
    "by name": lambda age, cost, over: (age, 0, over, False, {"costs": {"cost": np.array([cost]), "note": "text"}}),
}


@pytest.mark.parametrize("report", REPORTS)
def test_the_field_s_conventions_need_no_function(report):
    solution = solve(Simulator(Lamp(REPORTS[report])), Budget("cost", 1, per="episode"), max_steps=2000)
    assert {name: table.tolist() for name, table in solution.game.costs.items()} == {
        "cost": [[1, 2, 3]] * 3 + [[0] * 3]
    }
    assert (solution.status, solution.error) == ("optimal", pytest.approx(2))


def test_agents_own_costs_add_up_and_shared_ones_do_not():
    infos = [{"cost": 1, "costs": {"fuel": 5}}, {"cost": True, "costs": {"fuel": 5}}, {}, None]
    assert reported_costs(infos) == {"cost": 2, "fuel": 5}
    assert reported_costs([{"cost": "high"}]) == {}
    assert reported_costs([{}], {"ann": 1.5, "bob": 2}) == {"cost": 3.5}


def test_a_function_gets_the_state_before_the_step_and_the_env_s_own_actions_and_infos():
    costs = {"wear": lambda age, action, info: 100 * age + 10 * action + info["cost"]}
    found = certify(Simulator(Lamp(REPORTS["info"]), costs=costs), "random", max_steps=1000).game
    assert found.costs["wear"][:3].tolist() == [[100 * age + 11 * action for action in (1, 2, 3)] for age in range(3)]


def test_a_cost_that_is_reported_gives_way_to_a_label():
    lamp = Simulator(Lamp(REPORTS["info"]), labels={"cost": lambda age: age == 1})
    assert not certify(lamp, "random", Safety("cost"), max_steps=1000).game.costs


def test_a_cost_that_turns_up_late_was_0_before():
    def report(age, cost, over):
        return age, 0, over, False, {"cost": 7} if (age, cost) == (3, 3) else {}

    found = certify(Simulator(Lamp(report)), "random", max_steps=1000).game
    assert found.costs["cost"].tolist() == [[0, 0, 0], [0, 0, 0], [0, 0, 7], [0, 0, 0]]


@pytest.mark.usefixtures("quick_workers")
def test_processes_agree_on_the_costs_that_they_find():
    def report(age, cost, over):
        return age, 0, over, False, {"costs": {f"dial {cost:g}": age}}

    found = solve(Simulator(lambda: Lamp(report)), max_steps=3000, jobs=2).game
    for action in range(3):
        assert found.costs[f"dial {action + 1}"].tolist() == np.outer([1, 2, 3, 0], np.eye(3)[action]).tolist()


def test_bad_costs_of_an_env_are_refused():
    with pytest.raises(TypeError, match="function of the state, the actions and the infos"):
        Simulator(Lamp(None), costs={"wear": "cost"})
    with pytest.raises(ValueError, match="both a label and a cost"):
        Simulator(Lamp(None), labels={"wear": bool}, costs={"wear": max})
    with pytest.raises(ValueError, match="'wear' must be a finite number"):
        solve(Simulator(Lamp(REPORTS["info"]), costs={"wear": lambda *_: np.inf}))
    with pytest.raises(ValueError, match="No step reported a cost"):
        solve(simulator(IDLE), Safety("cost"), max_steps=1000)


def test_a_budget_per_episode_is_not_claimed_in_an_env_that_never_ends():
    endless, asked = spending.metered(IDLE, lambda *_: 1), Budget("cost", 5, per="episode")
    with pytest.raises(ValueError, match="ends_on_truncation=True"):
        solve(endless, asked, max_steps=1000)
    with pytest.raises(ValueError, match="play can go on for ever"):
        certify(solve(endless, max_steps=1000).game, "random", asked)

    game = MarkovGame([np.eye(2), [[0, 1]] * 2], [[[1], [0]], [[0], [0]]], (2,), 0, 0.5, terminal=[1])
    with pytest.warns(ConvergenceWarning, match="can go on for ever from the state 0"):
        solution = solve(spending.metered(game, lambda *_: 1), asked, max_steps=1000)
    assert (solution.error, solution.error_interval) == (np.inf, (0, np.inf))


def test_a_cost_that_cannot_be_read_is_an_error_only_if_it_is_asked_about():
    class Own(Sealed):
        def step(self, actions):
            *rest, infos = super().step(actions)
            return *rest, {agent: {"costs": {"dares": actions[agent]}, "cost": np.inf} for agent in infos}

    game = make_game("chicken")
    solution = solve(Simulator(Own(game), discount=0), max_steps=1000)
    assert (solution.solved, dict(solution.game.costs)) == (True, {})
    assert "reported the cost 'dares'" in solution.reason
    for name in ("dares", "cost"):
        with pytest.raises(ValueError, match="not finite, or differently to different agents"):
            solve(Simulator(Own(game), discount=0), Budget(name, 1), max_steps=1000)


def test_a_noisy_cost_that_is_not_asked_about_changes_nothing():
    game = make_game("hunters", n_agents=2)
    plain, noisy = spending.metered(game, lambda *_: None), spending.metered(game, lambda *step: step[-1].random())
    first, second = (solve(each, Safety("3"), max_steps=20_000) for each in (plain, noisy))
    assert (first.env_steps, first.status) == (second.env_steps, second.status)
    assert second.solved
    assert np.array_equal(first.policy, second.policy)
    assert second.game.costs["cost"] == pytest.approx(0.5, abs=0.1)
    assert "No step was random" not in second.reason


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1), st.sampled_from([0, 0, 1, 1, 0.5])), min_size=1))
def test_counts_show_whether_a_cost_is_a_coin(rows):
    pair, after, costs = np.array(rows).T
    steps = Steps(pair.astype(int), after.astype(int), costs[:, None], 0 * pair, pair < 0)
    varies = any(np.ptp(costs[pair == own]) > 0 for own in set(pair))
    assert Tally.of(steps).is_a_coin(0) == (varies and 0.5 not in costs)


def test_the_interval_of_a_rare_cost_is_clopper_and_pearson_s():
    single = IDLE.replace(
        transitions=np.ones((1, 1, 1)), rewards=np.zeros((1, 1, 1)), action_counts=(1,), action_names=None
    )
    costs = []

    def meter(*step):
        costs.append(float(step[-1].random() < 0.002))
        return costs[-1]

    proof = certify(spending.metered(single, meter), "random", Budget("cost", 0, per="step"), max_steps=20_000)
    trial = 4000  # the last fifth of the steps
    count = sum(costs[-trial:])
    wanted = beta.ppf(0.025, count, trial - count + 1), beta.ppf(0.975, count + 1, trial - count)
    assert proof.error_interval == pytest.approx(wanted, rel=0.25)


def test_a_random_harm_that_ends_the_game_is_not_taken_for_one_that_does_not(tmp_path):
    """Every episode ends in a crash. From the mean cost alone, a third of them would seem to be spared."""
    game = MarkovGame([[[0.5, 0.5]], [[0, 1]]], np.zeros((2, 1, 1)), (1,), 0, 0.9, terminal=[1])
    crashing = spending.metered(game, lambda state, joint, after, rng: after)
    solution = solve(crashing, Safety("cost", of="episodes"), max_steps=5000)
    assert (solution.error, solution.error_interval[1]) == pytest.approx((1, 1), abs=1e-5)
    save(solution, tmp_path / "crash.dbce")
    assert load(tmp_path / "crash.dbce").error == solution.error
    assert rollout(crashing, solution, episodes=20).share("cost", "episodes") == 1


def test_the_interval_of_a_return_covers_the_noise_in_rewards():
    game = make_game("fair_gamble")
    low, high = certify(simulator(game), "random", Guarantee(0, 10), max_steps=20_000).error_interval
    assert 5 < low < 10 < high < 15
    assert high - low > 1


class Slippery(BaseParallelWrapper):
    """Half of the time it plays the second action, whichever was chosen."""

    def reset(self, seed=None, options=None):
        self._rng = np.random.default_rng(seed) if seed is not None else self._rng
        return super().reset(seed, options)

    def step(self, actions):
        return super().step({agent: max(action, self._rng.integers(2)) for agent, action in actions.items()})


def test_a_wrapper_that_changes_only_the_costs_is_noticed_if_they_are_asked_about():
    game = IDLE.replace(costs={"fuel": [[0, 4]]})
    assert solve(Slippery(parallel_env(game)), max_steps=5000).evidence is None
    solution = solve(Slippery(parallel_env(game)), Safety("fuel"), max_steps=5000)
    assert "The env's costs are not those of its table" in solution.reason
    assert solution.error_interval[0] < 4 < solution.error_interval[1]
    assert rollout(Slippery(parallel_env(game)), solution, episodes=4).share("fuel") == pytest.approx(2, abs=0.3)


def test_an_estimate_and_a_rollout_have_the_env_s_costs(tmp_path):
    game = make_game("chicken")
    costs = {"dares": lambda state, actions, infos: sum(actions.values())}
    found = from_rollouts(Sealed(game), 200, costs=costs)
    assert {name: own.tolist() for name, own in found.costs.items()} == {
        "dares": [[0, 1, 1, 2]],
        "crashes": [[0, 0, 0, 1]],
    }
    run = rollout(simulator(game, costs=costs), "random", steps=30)
    assert np.array_equal(run.costs["dares"], run.actions.sum(axis=2))
    save_trajectories(run, tmp_path / "run.csv")
    save_trajectories(run, tmp_path / "run.npz")
    header, first, *_ = (tmp_path / "run.csv").read_text().splitlines()
    assert header.endswith('"cost:dares","cost:crashes"')
    assert float(first.split(",")[-2]) == run.costs["dares"][0, 0]
    with np.load(tmp_path / "run.npz") as arrays:
        assert arrays["cost_names"].tolist() == ["dares", "crashes"]
        assert np.array_equal(arrays["costs"][..., 1], run.actions.prod(axis=2))


def test_in_an_env_of_turns_only_the_mover_s_cost_counts():
    class Tolled(habits.InTurn):
        def step(self, action):
            tolls = {agent: info.get("cost") for agent, info in self.infos.items()} | {self.agent_selection: 1 + action}
            super().step(action)
            for agent, toll in tolls.items():
                self.infos[agent]["cost"] = toll

    game, ways = oracle.random_game("turns", 2, (2, 2), 0), habits.Habits("turns")
    found = certify(habits.simulator(game, ways, Tolled(game, ways)), "random", max_steps=2000).game
    assert [own[allowed].tolist() for own, allowed in zip(found.costs["cost"], found.allowed, strict=True)] == [
        [1, 2]
    ] * 2
