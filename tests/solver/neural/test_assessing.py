"""`neural.assess` against games whose tables give the truth."""

from contextlib import closing

import habits
import numpy as np
import oracle
import pytest
import sealed
import torch
import veiled
from marks import slow_after

from dbce_envs import MarkovGame, Simulator
from dbce_envs.importers.reader import Reader
from dbce_solver import (
    AtMost,
    Budget,
    DensityFunction,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Safety,
    certify,
    neural,
    solve,
)
from dbce_solver.neural.copies import has_independent_copies

SMALL = {"settings": neural.Settings(width=32, updates=300, batch_size=64, learning_rate=0.01), "max_steps": 8000}
HASTY = {"settings": neural.Settings(width=8, updates=1, batch_size=8), "max_steps": 5000}


def always(action):
    return lambda seen: np.full(len(seen), action)


def holds(interval, truth):
    return interval[0] - 1e-9 <= truth <= interval[1] + 1e-9


def assert_holds_the_truth(seen, proof):
    assert holds(seen.error_interval, proof.error)
    assert all(map(holds, seen.value_intervals, proof.start_values))
    for part, score in zip(seen.parts, proof.parts, strict=True):
        assert holds(part.error_interval, score.error), part
        assert part.value is None or holds(part.value_interval, score.value), part


def test_defecting_against_saints_gains_one_on_every_step():
    seen = neural.assess(veiled.simulator(veiled.dilemma()), [always(0)] * 2, Safety("war"), **SMALL)
    assert seen.values == pytest.approx([10, 10])
    assert seen.gains == pytest.approx([5, 5], abs=0.05)
    assert all(2 < low <= 5 <= high for low, high in seen.gain_intervals)
    assert (seen.error, seen.error_interval[0]) == (0, 0)
    assert seen.env_steps <= 8000
    assert [own.tolist() for own in seen.action_shares] == [[1, 0], [1, 0]]
    report = str(seen).lower()
    assert "can gain at least" in report
    assert f"{seen.deviation_steps[0]:,}" in report
    assert "equilibri" not in report
    assert "optimal" not in report


def test_a_fine_is_taken_off_the_gain():
    seen = neural.assess(veiled.dilemma(), [always(0)] * 2, fine={"ann": 0.6, "bob": 1.5}, **SMALL)
    assert seen.gains == pytest.approx([2, 0], abs=0.05)
    assert seen.gain_intervals[1, 0] == 0


class Grudge:
    """Cooperates until it has once seen the other defect."""

    def __init__(self, betrayals):
        self.betrayals = betrayals

    def reset(self):
        self.is_betrayed = False

    def __call__(self, seen):
        (point,) = seen
        self.is_betrayed |= point.argmax() in self.betrayals
        return [int(self.is_betrayed)]


def test_a_policy_with_memory_can_deter_and_forgets_between_episodes():
    source = veiled.simulator(veiled.dilemma())
    seen = neural.assess(source, {"ann": Grudge((1, 3)), "bob": always(0)}, **SMALL)
    assert seen.values == pytest.approx([10, 10])  # though bob has defected in every env before the trial
    assert seen.gains == pytest.approx([5, 0], abs=0.05)


def test_a_deviation_uses_its_own_observation_and_not_the_state():
    """Both are paid for naming a coin. The state shows it, but only ann observes it."""

    class OneSided(veiled.Veiled):
        def _seen(self, *result):
            observations, *rest = super()._seen(*result)
            return observations | {"bob": self._rng.random(2)}, *rest

    pay = [[[a == s, b == s] for a in (0, 1) for b in (0, 1)] for s in (0, 1)]
    game = MarkovGame(np.full((2, 4, 2), 0.5), np.array(pay, float), (2, 2), None, 0.5, agent_names=["ann", "bob"])
    source = Simulator(lambda: OneSided(game, veiled.Veil(2)), state=lambda _, seen: seen["ann"], discount=0.5)
    seen = neural.assess(source, always(0), **SMALL)
    assert holds(seen.gain_intervals[0], 1)
    assert seen.gain_intervals[0, 0] > 0.5
    assert seen.gain_intervals[1, 0] == 0
    assert seen.gains[1] < 0.25


def test_a_deviation_hears_its_advice():
    """Both are told the same, and ann is paid for doing the other thing. Without her advice she would gain half."""
    game = oracle.one_shot(1 - np.eye(2), np.zeros((2, 2)))
    seen = neural.assess(game, [[0.5, 0, 0, 0.5]], **SMALL | {"max_steps": 3000})
    assert seen.gains.tolist() == [1, 0]


ENDING = Safety("bad", of="episodes") + Frequency("bad", 0.5, of="steps") + Budget("bad", 0.1, per="episode")
ENDLESS = 2 * AtMost("bad", 0.1) + Guarantee(0, 9) + DensityFunction(lambda x: x[0] ** 2, ["bad"], convex=True)
NONSENSE = frozenset({"no pay", "no mask", "nowhere", "dead first"})


@pytest.mark.parametrize(
    ("form", "ends", "limit"),
    slow_after(
        2,
        [
            ("turns", True, None),
            ("parallel", False, 6),
            ("parts", True, None),
            ("alone", False, None),
            ("turns", False, 9),
            ("parallel", True, 3),
        ],
    ),
)
def test_intervals_hold_whatever_the_envs_habits(form, ends, limit):
    game = oracle.random_game("turns" if form == "turns" else "general", 4, (2, 3), 1, 0.8, gaps=form != "turns")
    game = game.replace(labels={"bad": [0, 1, 0, 0]})
    game = habits.with_an_end(game, np.random.default_rng(0)) if ends else game
    own = habits.Habits(form, limit, NONSENSE)
    asked = ENDLESS + ENDING if ends else ENDLESS
    seen = neural.assess(habits.simulator(game, own), "random", asked, **HASTY)
    assert_holds_the_truth(seen, certify(habits.as_played(game, own), "random", asked))
    assert any("ends_on_truncation" in remark for remark in seen.remarks) == (limit is not None)


def test_estimates_are_close_as_well_as_covered():
    game = veiled.crossing(0.5)
    asked = Fairness("ann_ahead", "bob_ahead") + Budget("fuel", 1) + EqualReturns() + AtMost("jam", 0.1, of="steps")
    policies = [lambda seen: np.tile([0.2, 0.8], (len(seen), 1)), lambda seen: np.full((len(seen), 2), 0.5)]
    seen = neural.assess(veiled.simulator(game), policies, asked, **HASTY | {"max_steps": 20_000})
    assert_holds_the_truth(seen, certify(game, policies, asked))
    assert "only if play settles" in seen.remarks[-1]
    seen = neural.assess(veiled.simulator(game), policies, Budget("fuel", 1), **HASTY | {"max_steps": 20_000})
    assert seen.error == pytest.approx(1.6, abs=0.1)
    assert np.ptp(seen.error_interval) < 0.3


@pytest.mark.parametrize("pay", [1.0, -1.0])
def test_intervals_allow_that_the_game_ends_after_every_cut(pay):
    """It lasts 60 steps, and no episode is played for more than 40."""
    moves = np.eye(61)[np.minimum(np.arange(61) + 1, 60)]
    toll = 1.0 * (np.arange(61) < 60)[:, None]
    game = MarkovGame(moves, pay * toll[:, :, None], (1,), 0, 0.99, terminal=[60], costs={"toll": toll})
    seen = neural.assess(sealed.simulator(game, episode_steps=40), "random", Budget("toll", 90), **HASTY)
    assert holds(seen.value_intervals[0], pay * (1 - 0.99**60) / 0.01)
    assert holds(seen.error_interval, 0)


def test_a_total_in_play_that_never_ends_has_no_upper_bound():
    seen = neural.assess(veiled.crossing(), "random", Budget("fuel", 5, per="episode"), **HASTY)
    assert seen.error_interval[1] == np.inf
    assert "cut before the game ended" in seen.remarks[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_such_a_total_keeps_a_bound_on_the_side_that_every_step_moves_it_away_from(sign):
    source = sealed.simulator(veiled.crossing(), costs={"toll": lambda *_: sign}, episode_steps=20)
    (part,) = neural.assess(source, "random", Budget("toll", 5, per="episode"), **HASTY).parts
    near, far = sorted(sign * np.array(part.value_interval))
    assert (10 < near <= 20, far) == (True, np.inf)


def test_a_solution_brings_its_requirement_and_fine():
    game = veiled.dilemma(0.5)
    solution = solve(sealed.simulator(game), Frequency("first", 1.0), fine=1.5, max_steps=2000)
    seen = neural.assess(sealed.simulator(game), solution, **HASTY)
    assert (seen.requirement, seen.fine, seen.error) == (solution.requirement, 1.5, pytest.approx(0, abs=1e-9))
    assert seen.values == pytest.approx([4, 4])


@pytest.mark.parametrize("kind", ["coarse", "correlated"])
def test_it_says_when_a_deviation_knows_more_than_the_equilibrium_allows(kind):
    game = veiled.dilemma(0.5)
    seen = neural.assess(game, solve(game, equilibrium=kind), **HASTY | {"max_steps": 1000})
    assert ("hears its advice" in str(seen)) == (kind == "coarse")


def test_a_seeded_env_with_little_luck_is_not_taken_for_one_whose_copies_share_it():
    """Its only luck is a coin at the start, so copies often agree by chance."""
    game = MarkovGame(np.eye(2), np.zeros((2, 1, 1)), (1,), None, 0.5)
    with closing(Reader(sealed.simulator(game))) as reader:
        assert all(has_independent_copies(reader, np.random.default_rng(seed))[0] for seed in range(40))


def test_copies_that_share_their_luck_are_not_taken_for_independent():
    game = oracle.random_game("general", 3, (2,), 0, 0.5)
    with pytest.warns(UserWarning, match="same random numbers"):
        seen = neural.assess(habits.simulator(game, habits.Habits(own_generator=True)), always(0), **HASTY)
    assert_holds_the_truth(seen, certify(game, always(0)))


class Coin:
    """Draws its own actions."""

    def __init__(self):
        self.rng = np.random.default_rng(5)

    def __call__(self, seen):
        return self.rng.integers(2, size=len(seen))


class CoinWithMemory(Coin):
    def reset(self):
        pass


@pytest.mark.parametrize("kind", ["with memory", "in other processes"])
def test_copies_of_a_policy_do_not_repeat_its_draws(kind, request):
    game = oracle.one_shot(np.eye(2), np.eye(2))
    if kind == "with memory":
        seen = neural.assess(game, CoinWithMemory(), **HASTY)
    else:
        seen = neural.assess(
            game, [Coin(), always(0)], scheduler=request.getfixturevalue("cluster").scheduler_address, **HASTY
        )
    assert seen.values == pytest.approx([0.5, 0.5], abs=0.06)
    assert seen.gain_intervals[1, 0] == 0


def test_a_prize_on_the_truncating_step_is_warned_of_and_allowed_for():
    game = MarkovGame(np.eye(3)[[1, 2, 2]], np.array([0, 0, 10.0])[:, None, None], (1,), 0, 0.5)
    with pytest.warns(RuntimeWarning, match="ends_on_truncation"):
        seen = neural.assess(habits.simulator(game, habits.Habits(limit=3)), "random", **HASTY | {"max_steps": 1000})
    assert holds(seen.value_intervals[0], 5)


def test_short_episodes_use_the_steps_however_long_they_may_be():
    game = MarkovGame(np.eye(2)[[1, 1]], np.array([1.0, 0])[:, None, None], (1,), 0, 1, terminal=[1])
    seen = neural.assess(veiled.simulator(game, episode_steps=10**6), "random", max_steps=1000)
    assert seen.episodes > 600


def test_a_game_may_be_asked_about_its_states():
    game = veiled.crossing(0.5)
    asked = Fairness(3, game.state_names[0]) + Safety([1, "jam"])
    policies = {"ann": [0, 1, 1, 0], "bob": lambda seen: np.full((len(seen), 2), 0.5)}
    assert_holds_the_truth(neural.assess(game, policies, asked, **HASTY), certify(game, policies, asked))


def test_a_label_that_never_turns_up_is_warned_of_and_not_ruled_out():
    with pytest.warns(UserWarning, match="had any 'ghost'"):
        seen = neural.assess(
            veiled.dilemma().replace(labels={"ghost": np.zeros(4)}), "random", Safety("ghost"), **HASTY
        )
    assert seen.error == 0 < seen.error_interval[1]


def test_ctrl_c_claims_nothing():
    def press(activity, done):
        if done > 0.5:
            raise KeyboardInterrupt

    seen = neural.assess(veiled.dilemma(), "random", Safety("war"), progress=press, **HASTY)
    assert (seen.stopped, seen.error_interval, seen.episodes) == ("interrupted", (0, np.inf), 0)
    assert seen.gain_intervals.tolist() == [[0, np.inf]] * 2
    assert "not measured" in str(seen)


def forgetful(seen):
    return [0]


forgetful.reset = lambda: None


class Recurrent(Grudge):
    def __init__(self):
        self.hidden = 2 * torch.ones(1, requires_grad=True)


@pytest.mark.parametrize(
    ("policies", "words"),
    [
        (lambda seen: np.full((len(seen), 2), 0.7), "must sum to 1"),
        (lambda seen: np.full((len(seen), 2), np.nan), "finite"),
        (always(2), "not an action"),
        (always(1), "mask forbids"),
        ([always(0)], "2 agents, but 1"),
        (forgetful, "cannot be copied"),
        (Recurrent(), r"of ann has memory.*call its reset\(\) first"),
        (Grudge(()).__call__, r"of ann is a method of an object that has reset\(\)"),
        (np.full((4, 4), 0.25), "does not number its states"),
    ],
)
def test_a_bad_policy_gets_a_clear_error(policies, words):
    game = veiled.dilemma().replace(state_actions={0: [["0", None], ["0", "1"]]})
    with pytest.raises((TypeError, ValueError), match=words):
        neural.assess(veiled.simulator(game), policies, **HASTY)
