import gymnasium
import numpy as np
import pytest
from same_game import assert_same_game, rows_by_name

from dbce_envs import from_gymnasium, from_rule, make_game
from dbce_solver import Safety, solve


def test_a_rule_gives_the_built_in_game():
    def rule(out, actions):
        may_go = [i for i, action in enumerate(actions) if action == "explore" and i != out]
        reward = round(0.3 * actions.count("collect") + bool(may_go), 10)
        return [(1 / len(may_go), i, [reward] * 3) for i in may_go] or [(1, "all_home", [reward] * 3)]

    expected = make_game("collect_explore")
    game = from_rule(
        rule,
        ["all_home", 0, 1, 2],
        dict.fromkeys(expected.agent_names, ("collect", "explore")),
        labels={"first_out": lambda out: out == 0, "others_out": lambda out: out in (1, 2)},
        costs={"trips": lambda out, actions: any(a == "explore" and i != out for i, a in enumerate(actions))},
        tasks=expected.tasks,
        state_name=lambda out: out if out == "all_home" else f"out_{out}",
    )
    assert_same_game(game, expected)


def test_nim_is_won_from_piles_that_are_no_multiple_of_three():
    def actions(state):
        pile, turn = state
        return {agent: range(1, min(pile, 2) + 1) if i == turn else ["wait"] for i, agent in enumerate("xy")}

    def nim(state, takes):
        pile, turn = state
        left, win = pile - takes[turn], 1 - 2 * turn
        yield (1, (left, 1 - turn), (0, 0)) if left else (1, None, (win, -win))

    game = from_rule(nim, (7, 0), actions, discount=0.9)
    values = dict(zip(game.state_names, solve(game).values[:, 0], strict=True))
    assert (game.name, game.action_counts, game.state_names[-1]) == ("nim", (2, 2), "end")
    assert "7_1" not in values
    assert [values[state] for state in ("7_0", "3_0", "1_0")] == pytest.approx([0.9**4, -0.9, 1])


def test_random_rewards_terminal_states_and_impossible_outcomes():
    def rule(state, _):
        return [(0.25, "won", [4]), (0.75, state, [-2]), (0, "never", [0])]

    game = from_rule(rule, "play", {"me": ["bet"]}, terminal=lambda state: state == "won")
    assert rows_by_name(game) == {
        ("play", "bet"): ([-0.5], {"play": 0.75, "won": 0.25}),
        ("won", "bet"): ([0], {"won": 1}),
    }
    assert game.terminal == (1,)
    assert game.outcomes.rewards[:2, 0].tolist() == [4, -2]


def test_states_that_print_alike_stay_apart():
    game = from_rule(lambda state, _: [(1, state, [0])], {1: 0.5, "1": 0.25, "1_2": 0.25}, {"me": [0]})
    assert game.state_names == ("1", "1_3", "1_2")


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda s, a: [(1, s + 1, [0])], "more than 50 states"),
        (lambda s, a: [(0.5, s, [0])], r"sum to 1:\n  state 0 \(0\), joint action 0 \(go\): the sum is 0.5"),
        (lambda s, a: [(2, s, [0]), (-1, s, [0])], "not be negative"),
        (lambda s, a: [(1, s, [np.nan])], "must be finite"),
        (lambda s, a: [], "the sum is 0"),
        (lambda s, a: [(1, s, [0, 0])], "2 rewards for 1 agents"),
        (lambda s, a: [(1, [s], [0])], "unhashable"),
        (lambda s, a: (s, [0]), r"In state 0, after \('go',\), the rule gave \[0, \[0\]\]"),
        (lambda s, a: None, "the rule gave None"),
    ],
)
def test_a_bad_rule_is_named(rule, words):
    with pytest.raises(ValueError, match=words):
        from_rule(rule, 0, {"me": ["go"]}, max_states=50)


def test_an_error_inside_the_rule_says_where():
    with pytest.raises(ZeroDivisionError) as caught:
        from_rule(lambda s, a: [(1, s - 1, [1 / s])], 2, {"me": ["go"]})
    assert "state 0" in caught.value.__notes__[0]


def value_iteration(table, discount):
    entries = [(s, a, *entry) for s in table for a in table[s] for entry in table[s][a]]
    s, a, p, after, reward, ended = map(np.array, zip(*entries, strict=True))
    values = np.zeros(len(table))
    for _ in range(round(30 / (1 - discount))):
        q = np.zeros((len(table), len(table[0])))
        np.add.at(q, (s, a), p * (reward + discount * ~ended * values[after]))
        values = q.max(axis=1)
    return values


def newest(name):
    return gymnasium.make(max(key for key in gymnasium.registry if key.startswith(f"{name}-v")))


@pytest.mark.parametrize(("name", "discount"), [("FrozenLake", 0.99), ("FrozenLake8x8", 0.95), ("Taxi", 0.9)])
def test_values_are_those_of_value_iteration(name, discount):
    env = newest(name)
    game = from_gymnasium(env, discount=discount)
    solution, expected = solve(game, tolerance=1e-9), value_iteration(env.unwrapped.P, discount)
    assert solution.status == "optimal"
    assert solution.values[: len(expected), 0] == pytest.approx(expected, abs=1e-7)
    assert game.initial[: len(expected)] == pytest.approx(env.unwrapped.initial_state_distrib)


def test_holes_are_terminal_and_can_be_labelled():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False)
    game = from_gymnasium(env, start=1, labels={"hole": lambda s: env.unwrapped.desc.flat[s] == b"H"})
    assert (game.n_states, game.terminal, game.initial[1]) == (16, (5, 7, 11, 12, 15), 1)
    solution = solve(game, Safety("hole"))
    assert (solution.error, solution.values[1, 0]) == pytest.approx((0, 0.99**4))


def test_envs_whose_table_is_not_the_truth_are_refused():
    with pytest.raises(TypeError, match="a table P"):
        from_gymnasium(gymnasium.make("Blackjack-v1"))
    with pytest.raises(ValueError, match="TransformReward changes"):
        from_gymnasium(gymnasium.wrappers.TransformReward(newest("FrozenLake"), abs))
    taxi = newest("Taxi")
    taxi.unwrapped.fickle_passenger = True
    with pytest.raises(ValueError, match="fickle"):
        from_gymnasium(taxi)
