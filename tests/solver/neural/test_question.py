"""A requirement, as a function of its quantities, is the error that a table's certificate gives."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dbce_solver import (
    AtLeast,
    AtMost,
    Budget,
    DensityFunction,
    DensityTarget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Requirement,
    Safety,
    certify,
)
from dbce_solver.neural.prices import onto_simplex
from dbce_solver.neural.question import Question

PARTS = [
    Safety("bad"),
    Safety(["bad", "other"], of="steps"),
    Frequency("bad", 0.3),
    Frequency("bad", 0.9999999),
    Frequency("other", 0.5, of="episodes"),
    Fairness("bad", "other"),
    Fairness("bad", "other", of="episodes"),
    AtMost("fuel", 0.2),
    AtLeast("other", 0.9, of="steps"),
    Budget(["fuel", "bad"], 1.0),
    Budget("fuel", 0.1, per="step"),
    DensityTarget("fuel", 2.0),
    DensityFunction(lambda x: (x[0] - 2 * x[1]) ** 2, ["bad", "fuel"], convex=True),
    Guarantee(1, 30.0),
    EqualReturns(within=0.01),
]


def game_with_names(seed, discount):
    game, rng = oracle.random_game("general", 4, (2, 1, 3), seed, discount), np.random.default_rng(seed)
    return game.replace(labels={"bad": [1, 0, 0, 1], "other": [0, 1, 0, 1]}, costs={"fuel": rng.random((4, 6))})


def quantities(question, game, policy):
    """By the oracle, from what each says that it counts."""
    found = list(game.initial @ oracle.evaluate(game, policy)[1])
    for quantity in question.quantities[game.n_agents :]:
        each = [
            (policy * game.costs[name]).sum(1) if name in game.costs else game.labels[name] for name in quantity.names
        ]
        weights = np.sum(each, axis=0) if quantity.is_summed else np.max(each, axis=0)
        if quantity.discount < 1:
            found.append(weights @ oracle.evaluate(game, policy)[0])
        else:
            found.append(oracle.share(game, policy, weights, "steps" if quantity.is_per_step else "episodes"))
    return np.array(found)


@given(st.lists(st.sampled_from(PARTS), min_size=1, max_size=4), st.integers(0, 999), st.sampled_from([0, 0.5, 0.99]))
def test_the_error_is_the_certificates(parts, seed, discount):
    game, asked = game_with_names(seed, discount), sum((k + 1) * part for k, part in enumerate(parts))
    policy, question = oracle.random_policy(game, seed), Question(asked, game.agent_ids, discount)
    error = question.error(quantities(question, game, policy))
    assert error == pytest.approx(certify(game, policy, asked).error, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("asked", PARTS, ids=str)
def test_each_piece_lies_below_the_error_and_one_touches_it(asked):
    (part,), rng = Question(asked, range(3), 0.9).parts, np.random.default_rng(0)
    for here, there in rng.random((20, 2, len(part.places))):
        slopes, levels = part.pieces(here)
        assert levels.max() == pytest.approx(part.error(here), abs=1e-5)
        assert (levels + slopes @ (there - here)).max() <= part.error(there) + 1e-5


def test_the_state_in_which_the_game_ends_counts_as_in_a_table():
    asked = Safety("a") + Safety("a", of="steps") + Safety("a", of="episodes") + Budget("a", 0, per="episode")
    readings, at_the_end = np.array([[1.0], [0.0], [1.0]]), np.array([[0.0], [1.0], [1.0]])
    signals, onward = Question(asked, ["only"], 0.75).counted(np.ones((3, 1)), readings, at_the_end, np.arange(3) > 0)
    assert signals.tolist() == [[1, 1, 1, 1, 1], [1, 3, 0, 1, 1], [1, 4, 1, 1, 2]]
    assert onward.tolist() == [[0.75, 0.75, 1, 0, 1], [0] * 5, [0] * 5]


class Own(Requirement):
    def terms(self, game, weight=1.0):
        return []


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        (Safety("bad") + Safety(3), "the Safety 'avoid state 3'.*labels or costs"),
        (DensityTarget([0, 1]), "DensityTarget.*name of a label"),
        (DensityFunction(max, convex=True), "DensityFunction.*list of labels"),
        (DensityFunction(max, ["bad"]), "DensityFunction.*convex=True"),
        (DensityFunction(max, list("abcdefghijklmnopq"), convex=True), "at most 16"),
        (Own(), "the Own .*not one of the built-in"),
        (Guarantee("cat", 1), "'cat'"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_name(asked, words):
    with pytest.raises(ValueError, match=words):
        Question(asked, ["ann", "bob"], 0.9)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=6))
def test_the_projection_is_the_nearest_point_of_the_simplex(point):
    nearest = onto_simplex(np.array(point))
    assert nearest.min() >= 0
    assert nearest.sum() == pytest.approx(1)
    assert ((np.eye(len(point)) - nearest) @ (point - nearest)).max() <= 1e-9  # no corner is at an acute angle
