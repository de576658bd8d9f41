"""A small chance is judged, and made least, by its own size."""

import re

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs import MarkovGame, from_rule
from dbce_solver import AtLeast, AtMost, DensityFunction, Frequency, Safety, baselines, certify, solve
from dbce_solver.certificate.preference import on_preference

RARITIES = [1e-4, 1e-8, 1e-12]


def pump(least, discount=1.0, is_paid=False):
    """One shift at a setting. The faster, the likelier a leak; the last setting is reckless."""
    leaks = {"slow": least, "brisk": 3 * least, "fast": 50 * least, "reckless": 0.5}
    output = {"slow": 1, "brisk": 2, "fast": 3, "reckless": 3.1}

    def rule(state, moves):
        paid = [output[moves[0]] * is_paid]
        return [(leaks[moves[0]], "leak", paid), (1 - leaks[moves[0]], "fine", paid)]

    settings = {"pump": list(reversed(leaks))}
    return from_rule(rule, "shift", settings, terminal=lambda state: state != "shift", discount=discount)


def setting(name):
    return np.eye(4)[[["reckless", "fast", "brisk", "slow"].index(name), 0, 0]]


@pytest.mark.parametrize("least", RARITIES)
@pytest.mark.parametrize("method", [solve, baselines.planner])
@pytest.mark.parametrize(("of", "discount", "factor"), [("episodes", 1, 1), ("discounted", 0.9, 0.9)])
def test_a_small_chance_is_made_least(least, method, of, discount, factor):
    solution = method(pump(least, discount), Safety("leak", of=of))
    assert (solution.status, solution.parts[0].met) == ("optimal", False)
    assert solution.parts[0].share == pytest.approx(factor * least, rel=1e-3, abs=0)


@pytest.mark.parametrize("least", RARITIES)
def test_a_function_of_a_small_chance_is_made_least_too(least):
    asked = DensityFunction(lambda densities: densities[0], ["leak"], convex=True)
    assert not certify(pump(least), setting("brisk"), asked).meets_bound
    assert solve(pump(least), asked).error == pytest.approx(least, rel=1e-2, abs=0)


@pytest.mark.parametrize("least", RARITIES)
def test_obedience_is_not_said_to_meet_a_limit_that_nothing_does(least):
    solution = solve(pump(least, is_paid=True), AtMost("leak", least / 2, of="episodes"))
    assert (solution.error, "could be met" in solution.reason) == (pytest.approx(0.5, rel=1e-3), False)


@pytest.mark.parametrize("least", RARITIES)
def test_a_limit_is_judged_by_its_own_size(least):
    game, limit = pump(least), AtMost("leak", 2 * least, of="episodes")
    assert [certify(game, setting(name), limit).parts[0].met for name in ("slow", "brisk")] == [True, False]
    assert solve(game, limit).parts[0].share <= 2.001 * least
    assert solve(game, AtMost("leak", 0.9 * least, of="episodes")).reason.startswith("No policy can meet the limits")
    assert f"{300 * least:.2g}%" in str(certify(game, setting("brisk"), limit))


def test_a_report_does_not_round_a_small_chance_away():
    report = " ".join(str(certify(pump(1e-8), setting("brisk"), AtLeast("fine", 0.99999998, of="episodes"))).split())
    assert "at least 99.999998% of episodes reach fine >99.9% missed by 1e-06%" in report
    assert "fine (>99.9%), leak (<0.1%)" in report


@pytest.mark.parametrize("least", [1e-4, 1e-7, 1e-10])
def test_a_limit_on_success_is_judged_by_the_failures_that_it_allows(least):
    game, limit = pump(least), AtLeast("fine", 1 - 2 * least, of="episodes")
    assert [certify(game, setting(name), limit).parts[0].met for name in ("slow", "brisk")] == [True, False]
    assert solve(game, limit).certificate.share("leak", "episodes") <= 2.02 * least


@pytest.mark.parametrize("least", RARITIES)
@pytest.mark.parametrize(("of", "discount", "factor"), [("episodes", 1, 1), ("discounted", 0.9, 0.9)])
def test_the_planner_spends_all_of_a_small_limit(least, of, discount, factor):
    solution = baselines.planner(pump(least, discount, is_paid=True), AtMost("leak", factor * 2 * least, of=of))
    assert solution.parts[0].met
    assert solution.welfare == pytest.approx(1.5, abs=2e-3)  # half slow and half brisk


@pytest.mark.parametrize("least", RARITIES)
def test_a_small_frequency_is_hit(least):
    solution = solve(pump(least), Frequency("leak", 10 * least, of="episodes"))
    assert (solution.status, solution.parts[0].share) == ("optimal", pytest.approx(10 * least, rel=1e-3, abs=0))


@pytest.mark.parametrize("least", RARITIES)
def test_a_part_that_is_met_does_not_hide_a_small_one_that_is_missed(least):
    asked = AtMost("leak", 2 * least, of="episodes") + AtLeast("fine", 0.3, of="episodes")
    assert not certify(pump(least), setting("brisk"), asked).meets_bound
    assert [part.met for part in solve(pump(least), asked).parts] == [True, True]


def plant(least, discount):
    """Each shift is run fast or slow, and hot or cold. Fast pays 1 and leaks 41 times as often; hot pays 1 too."""

    def rule(state, moves):
        is_fast, is_hot = divmod(moves[0], 2)
        leak = least * (41 if is_fast else 1)
        return [(leak, "leak", [is_fast + is_hot]), (1 - leak, "hot" if is_hot else "cold", [is_fast + is_hot])]

    return from_rule(rule, "cold", {"operator": range(4)}, discount=discount)


@pytest.mark.parametrize(("least", "discount"), [(1e-9, 0.9), (1e-12, 0.99), (1e-12, 0.9999)])
def test_the_planner_spends_a_small_limit_beside_a_large_one(least, discount):
    solution = baselines.planner(plant(least, discount), AtMost("leak", 11 * least * discount) + AtMost("hot", 0.3))
    assert [part.met for part in solution.parts] == [True, True]
    assert (1 - discount) * solution.welfare == pytest.approx(0.25 + 0.3 / discount, rel=1e-3)


@pytest.mark.parametrize(("least", "discount"), [(1e-12, 0.9999), (1e-10, 0.999999)])
def test_a_limit_on_nearly_all_of_a_patient_game_keeps_its_digits(least, discount):
    game, limit = plant(least, discount), AtLeast(["hot", "cold"], 1 - 2 * least)
    assert [certify(game, np.eye(4)[[joint] * 3], limit).parts[0].met for joint in (0, 2)] == [True, False]


@pytest.mark.parametrize("chance", [1e-10, 1e-13, 1e-20])
def test_endless_play_makes_the_rarest_move_in_the_end(chance):
    game = MarkovGame(np.eye(2)[[[0, 1], [1, 1]]], np.zeros((2, 2, 1)), (2,), 0, terminal=[1])
    assert certify(game, [[1 - chance, chance], [1, 0]]).share(1, "episodes") == 1
    assert solve(game, Safety(1, of="episodes")).policy[0, 1] == 0


def test_a_small_density_keeps_its_digits_in_a_large_chain():
    size, rng = 1500, np.random.default_rng(0)
    links = np.arange(size).repeat(4), rng.integers(size - 2, size=4 * size)  # the last two states are never reached
    moves = sp.lil_array(sp.csr_array((np.full(4 * size, 0.25), links), shape=(size, size)))
    moves[0, size - 2] = 1e-12
    proof = certify(MarkovGame(moves.tocsr(), np.zeros((size, 1, 1)), (1,), 0, 0.95), "random")
    assert proof.density[-2] == pytest.approx(0.95e-12 * proof.density[0], rel=1e-4, abs=0)
    assert proof.density[-1] < 1e-17


def with_a_rare_alarm(game, chance):
    """From the first two states an alarm may go off, which costs one step. Its density is `chance` times theirs."""
    size = game.n_states
    moves = np.pad(oracle.dense(game), ((0, 1), (0, 0), (0, 1)))
    moves[size, :, 0], moves[:2, :, size] = 1, chance
    rewards = np.pad(game.rewards, ((0, 1), (0, 0), (0, 0)))
    return MarkovGame(moves, rewards, game.action_counts, np.append(game.initial, 0), game.discount)


@given(st.integers(0, 10**6), st.sampled_from([1e-8, 1e-12]))
def test_the_lower_bound_of_a_small_chance_is_that_of_the_linear_program(seed, chance):
    game = oracle.random_game("general", 5, (3, 2), seed)
    least = oracle.least_of_largest(game, [np.arange(5) < 2] * np.ones(5), [0])
    found = certify(with_a_rare_alarm(game, chance), "random", Safety(5)).lower_bound
    assert found == pytest.approx(0.9 * chance * least, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 5, 6])
def test_the_stages_lower_a_small_chance_as_they_do_a_large_one(seed):
    game = oracle.random_game("general", 6, (3, 3), seed)
    small = solve(with_a_rare_alarm(game, 1e-9), Safety(6))
    assert small.solved
    assert small.error <= 1.01 * 0.9e-9 * solve(game, Safety([0, 1])).error


@pytest.mark.parametrize("least", [1e-5, 1e-9])
def test_a_small_chance_of_a_prize_is_not_said_to_be_the_highest_welfare(least):
    """The clerk has nothing at stake. One of its forms gives the client three times the chance that the other does."""

    def rule(state, moves):
        if state == "won":
            return [(1, None, [0, 1])]
        return [(moves[0] * least, "won", [0, 0]), (1 - moves[0] * least, None, [0, 0])]

    game = from_rule(rule, "desk", lambda state: {"clerk": [1, 3] if state == "desk" else [1], "client": [0]})
    reason = on_preference(certify(game, np.tile([1.0, 0], (3, 1))), "welfare", np.inf)
    assert float(re.search(r"has over (\S+)\.$", reason)[1]) == pytest.approx(0.99 * 3 * least, rel=2e-3, abs=0)
