import numpy as np
import pettingzoo
import pytest
from gymnasium import spaces
from same_game import assert_same_game, rows_by_name

import dbce_envs
from dbce_envs import MarkovGameEnv, from_rollouts, from_rule
from dbce_solver import Safety, certify, solve


def named_state(env, _):
    return env.model.state_names[env.state_index]


def rock_paper_scissors():
    if hasattr(pettingzoo, "make"):
        return pettingzoo.make("parallel", "classic/rps-v2")
    from pettingzoo.classic import rps_v2

    return rps_v2.parallel_env()


def test_pettingzoos_rock_paper_scissors():
    game = from_rollouts(rock_paper_scissors(), 2000)
    assert (game.name, game.n_states, game.terminal) == ("rps_v2 (estimate)", 10, ())
    assert game.initial[game.state_index("3_3")] == 1
    for (_, first, second), (rewards, after) in rows_by_name(game).items():
        win = (int(first) - int(second) + 1) % 3 - 1
        assert (rewards, after) == ([win, -win], {f"{second}_{first}": 1})
    assert (game.coverage.pairs, game.coverage.untried) == (90, 0)
    assert 2000 - 2000 // 15 <= game.coverage.steps < 2000  # the step that ends an episode of 15 is not counted
    solution = solve(game)
    assert solution.solved
    assert solution.policy == pytest.approx(1 / 9, abs=1e-6)


def test_the_estimate_nears_the_truth_and_so_does_its_solution():
    truth = dbce_envs.make_game("collect_explore")
    game = from_rollouts(MarkovGameEnv(truth), 6400, state=named_state, labels={"out": lambda s: s == "out_0"})
    for key, (rewards, after) in rows_by_name(truth).items():
        assert rows_by_name(game)[key[0], *(str(int(a == "explore")) for a in key[1:])] == (
            rewards,
            pytest.approx(after, abs=4 * 0.5 / np.sqrt(game.coverage.fewest)),
        )
    assert game.coverage.fewest >= 100
    order = [game.state_index(state) for state in truth.state_names]
    assert game.initial == pytest.approx(0.25, abs=0.1)
    proof = certify(truth, solve(game, Safety("out")).policy[order], Safety("first_out"))
    assert proof.error == pytest.approx(0.25)
    assert proof.is_equilibrium(0.01)


def test_the_seed_decides_and_random_rewards_are_kept():
    first, again, other = (from_rollouts(dbce_envs.parallel_env("fair_gamble"), 400, seed=seed) for seed in (1, 1, 2))
    assert_same_game(first, again)
    assert sorted(first.state_names) == ["#0", "#1", "#2", "#3"]
    assert set(first.outcomes.rewards.ravel()) == {0, 0.5, -0.5, 1, -1}
    assert not np.array_equal(first.rewards, other.rewards)


def test_exploration_opens_a_lock_that_chance_would_not():
    def lock(depth, turn):
        return [(1, depth + 1 if turn[0] == depth % 3 else 0, [0])]

    truth = from_rule(lock, 0, {"me": range(3)}, terminal=lambda depth: depth == 15)
    game = from_rollouts(MarkovGameEnv(truth), 3000, state=named_state)
    assert rows_by_name(game) == rows_by_name(truth)
    assert game.terminal == (15,)


def test_action_masks_are_obeyed_and_actions_keep_their_numbers():
    truth = dbce_envs.make_game("nosde").replace(state_actions={0: [[None, "send"], ["keep", "send"]]})
    game = from_rollouts(MarkovGameEnv(truth), 100, state=named_state)
    assert game.actions_in("turn_0") == ((None, "1"), ("0", "1"))
    assert game.coverage.pairs == 6
    with pytest.raises(ValueError, match="masks vary"):
        from_rollouts(MarkovGameEnv(truth), 100, state=lambda *_: "same")


def test_untried_pairs_are_reported():
    with pytest.warns(RuntimeWarning, match="3 steps never tried 1 of the 4"):
        game = from_rollouts(dbce_envs.parallel_env("chicken"), 3)
    assert game.coverage.states[0][1:] == (3, 4, 3, 0)
    assert game.rewards[game.visits == 0][0].tolist() == game.rewards[game.visits > 0].min(axis=0).tolist()


class Relay(pettingzoo.ParallelEnv):
    """The first runner leaves after one step and the second after two. Actions are 5 and 6, and pay as much."""

    def __init__(self, space=None):
        self.possible_agents, self.space = ["first", "second"], space or spaces.Discrete(2, start=5)

    def action_space(self, agent):
        return self.space

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return dict.fromkeys(self.agents, 0), {}

    def step(self, actions):
        assert list(actions) == self.agents
        leaving = self.agents.pop(0)
        return dict.fromkeys(actions, 0), actions, {agent: agent == leaving for agent in actions}, {}, {}


def test_an_agent_may_leave_before_the_others():
    game = from_rollouts(Relay(), 40, discount=0.5)
    assert game.actions_in(1) == (("absent", None), ("5", "6"))
    assert solve(game).values == pytest.approx(np.array([[6, 9], [0, 6], [0, 0]]))


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(ValueError, match="needs Discrete actions"):
        from_rollouts(Relay(spaces.Box(0, 1)))
    with pytest.raises(TypeError, match="aec_to_parallel"):
        from_rollouts(dbce_envs.env("chicken"))
    with pytest.raises(ValueError, match="shown 21 states"):
        from_rollouts(Relay(), state=lambda *_: object(), max_states=20)
    with pytest.raises(TypeError, match="hashable"):
        from_rollouts(Relay(), state=lambda _, observations: observations)


def test_labels_get_the_observations_and_those_written_for_names_still_work():
    labels = {
        "by place": lambda s: s[0] == 0,
        "unpacked": lambda s: min(s[:1]) < 1,
        "by agent": lambda s: s["player_0"] == 0,
        "prefix": lambda s: s.startswith("0_"),
        "letter": lambda s: s[0] == "0",
        "listed": lambda s: s in {"0_0", "0_1", "0_2"},
        "either": lambda s: int(s[0]) == 0,
    }
    game = from_rollouts(rock_paper_scissors(), 500, labels=labels)
    for weights in game.labels.values():
        assert {game.state_names[s] for s in np.flatnonzero(weights)} == {"0_0", "0_1", "0_2"}
    with pytest.warns(UserWarning, match="The names were used"):
        from_rollouts(rock_paper_scissors(), 500, labels={"unclear": lambda s: s[0] == s[-1] or s[1] == 0})
    with pytest.raises(ZeroDivisionError):
        from_rollouts(rock_paper_scissors(), 500, labels={"broken": lambda s: 1 / 0})
