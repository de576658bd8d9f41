"""What chance does before the first decision, and what a position's text hides."""

import random

import numpy as np
import pyspiel
import pytest

from dbce_envs import from_open_spiel
from dbce_envs.importers.open_spiel import comparison
from dbce_solver import certify, solve


class Scripted(pyspiel.Game):
    """A game of one player. `script(history)` gives the text, the return so far, and what comes next.

    That is a number of actions, a list of chance's probabilities, or None at the end.
    """

    def __init__(self, script):
        kinds = pyspiel.GameType
        kind = kinds(
            "scripted",
            "Scripted",
            kinds.Dynamics.SEQUENTIAL,
            kinds.ChanceMode.EXPLICIT_STOCHASTIC,
            kinds.Information.PERFECT_INFORMATION,
            kinds.Utility.GENERAL_SUM,
            kinds.RewardModel.REWARDS,
            1,
            1,
            *[False] * 4,
        )
        super().__init__(kind, pyspiel.GameInfo(9, 9, 1, -99.0, 99.0, None, 1000), {})
        self.script = script

    def new_initial_state(self):
        return Position(self)


class Position(pyspiel.State):
    def __init__(self, game):
        super().__init__(game)
        self.script = game.script

    def _now(self):
        return self.script(tuple(self.history()))

    def __str__(self):
        return self._now()[0]

    def returns(self):
        return [float(self._now()[1])]

    def is_terminal(self):
        return self._now()[2] is None

    def current_player(self):
        if self.is_terminal():
            return pyspiel.PlayerId.TERMINAL
        return pyspiel.PlayerId.CHANCE if isinstance(self._now()[2], list) else 0

    def chance_outcomes(self):
        return list(enumerate(self._now()[2]))

    def _legal_actions(self, player):
        return list(range(self._now()[2]))

    def _apply_action(self, action):
        pass

    def _action_to_string(self, player, action):
        return str(action)


def advised_state(game, **options):
    """The function whose text ends the warning."""
    with pytest.warns(UserWarning, match="not Markov") as caught:
        from_open_spiel(game, **options)
    text = str(caught[0].message).partition("Use state=")[2]
    return eval(text, {"my_state": options.get("state")}), text


def random_play_value(model):
    policy = model.allowed / model.allowed.sum(axis=1, keepdims=True)
    return model.initial @ certify(model, policy).values


def played_returns(game, discount, episodes):
    """`(episodes, N)`: the discounted returns of random play in OpenSpiel itself, with simultaneous moves."""
    rng = random.Random(0)
    players = range(game.num_players())
    totals = np.zeros((episodes, len(players)))
    for total in totals:
        position = game.new_initial_state()
        weight = 1.0
        while not position.is_terminal() and weight > 1e-4:
            before = position.returns()
            position.apply_actions([rng.choice(position.legal_actions(player)) for player in players])
            while position.is_chance_node():
                moves, odds = zip(*position.chance_outcomes(), strict=True)
                position.apply_action(rng.choices(moves, odds)[0])
            total += weight * np.subtract(position.returns(), before)
            weight *= discount
    return totals


def test_chance_may_end_the_game_or_pay_before_anyone_moves():
    def script(history):
        if not history:
            return "deal", 0, [0.1, 0.2, 0.3, 0.4]
        dealt = [10, -20, 5, 0][history[0]]
        if history[0] < 2:
            return "over", dealt, None
        return "room", dealt + sum(history[1:]), 2  # action 1 pays 1, for ever

    labels = {"inside": lambda position: str(position) == "room"}
    game = from_open_spiel(Scripted(script), discount=0.5, labels=labels, max_states=2)
    assert game.state_names == ("over_at_start", "room (start)", "room", "end")
    assert game.initial == pytest.approx([0.3, 0.3, 0.4, 0])
    assert game.labels["inside"].tolist() == [0, 1, 1, 0]
    assert game.outcomes.rewards[:2, 0].tolist() == [10, -20]
    solution = solve(game)
    assert solution.values[:, 0] == pytest.approx([-10, 5 + 2, 2, 0])
    assert solution.density == pytest.approx([0.3, 0.3, 0.4 + 0.7, 0.3])


def test_chance_may_always_end_the_game():
    game = from_open_spiel(Scripted(lambda history: ("over", 4 * history[0], None) if history else ("", 0, [0.5, 0.5])))
    assert solve(game).values[:, 0] == pytest.approx([2, 0])


def test_2048_is_won_at_once_if_a_first_tile_is_large_enough():
    game = from_open_spiel("2048(max_tile=4)")
    assert game.initial[game.state_index("over_at_start")] == pytest.approx(1 - 0.9**2)


@pytest.mark.parametrize("odd_one", range(5))
def test_every_merged_position_is_compared(odd_one, monkeypatch):
    def script(history):
        if len(history) < 2:
            return f"step {len(history)}", 0, [5, 1][len(history)]
        return "over", history[0] == odd_one, None

    monkeypatch.setattr(comparison, "WALKS", 0)
    state, text = advised_state(Scripted(script))
    assert "history" in text
    assert random_play_value(from_open_spiel(Scripted(script), state=state, discount=0.5)) == pytest.approx(0.5 / 5)


def test_beyond_the_limit_every_merged_position_is_still_sampled(monkeypatch):
    def script(history):
        if len(history) < 2:
            return f"step {len(history)}", 0, 5
        return "over", history[0] == 2, None

    monkeypatch.setattr(comparison, "WALKS", 0)
    monkeypatch.setattr(comparison, "JOINT_ACTION_LIMIT", 1)
    advised_state(Scripted(script))
    from_open_spiel("nim(pile_sizes=2;2;3)", state=lambda position: tuple(sorted(str(position).split()[1:])))


def test_a_difference_that_shows_steps_later_is_found():
    def script(history):
        if len(history) < 6:
            return f"step {len(history)}", 0, 1 if history else 2
        return "over", history[0], None

    state, _ = advised_state(Scripted(script))
    assert solve(from_open_spiel(Scripted(script), state=state, discount=0.5)).values[0] == pytest.approx(0.5**5)


def hidden_actions(history):
    if len(history) < 2:
        return f"step {len(history)}", 0, 1 + history[0] if history else 2
    return "over", history[1], None


def doubled_stake(history):
    if len(history) < 2:
        return f"step {len(history)}", 1 + history[0] if history else 0, 1 if history else 2
    return "over", 2 * (1 + history[0]), None


@pytest.mark.parametrize(
    ("script", "code", "best"), [(hidden_actions, "legal_actions", 0.5), (doubled_stake, "round(r, 8)", 3)]
)
def test_the_advice_adds_what_differs(script, code, best):
    state, text = advised_state(Scripted(script))
    assert code in text
    assert solve(from_open_spiel(Scripted(script), state=state, discount=0.5)).values[0] == pytest.approx(best)


@pytest.mark.parametrize("horizon", [3, 1000])
def test_the_advice_makes_pathfinding_the_game_that_is_played(horizon, monkeypatch):
    monkeypatch.setattr(comparison, "WALKS", 20)
    game = pyspiel.load_game("pathfinding", {"grid": "aA.Bb", "horizon": horizon})
    state, _ = advised_state(game)
    value = random_play_value(from_open_spiel(game, state=state, discount=0.8))
    played = played_returns(game, 0.8, 1000)
    assert (np.abs(value - played.mean(axis=0)) < 4 * played.std(axis=0) / np.sqrt(len(played))).all()


@pytest.mark.parametrize(
    ("game", "options"),
    [
        ("cliff_walking(height=3,width=4,horizon=3)", {}),
        ("pig(winscore=4,diceoutcomes=3,horizon=4)", {}),
        ("nim(pile_sizes=2;2;3)", {"state": lambda position: sum(map(int, str(position).split()[1:]))}),
    ],
)
def test_the_advice_gives_the_values_of_the_whole_tree(game, options):
    state, _ = advised_state(game, **options)
    tree = from_open_spiel(game, state=lambda position: tuple(position.history()))
    assert random_play_value(from_open_spiel(game, state=state)) == pytest.approx(random_play_value(tree))


def test_advice_that_needs_more_states_says_so():
    with pytest.warns(UserWarning, match="more than 10 states.*labels will be given the whole tuple"):
        from_open_spiel("cliff_walking(height=3,width=4,horizon=8)", max_states=10, labels={"any": lambda _: 1})
