"""A part that asks nothing gets a warning and a remark, and is still solved."""

import pytest
from marks import slow_after

from dbce_envs import make_game
from dbce_solver import AtLeast, AtMost, DensityFunction, DensityTarget, Fairness, Frequency, Safety, frontier, solve

GAME = make_game("fair_gamble").replace(labels={"never": [0] * 4, "always": [1] * 4, "third": ["game_3"]}, tasks={})


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (Safety("never"), "'never' is zero in every state"),
        (Safety(["game_1", "never"]), "'never' is zero in every state"),
        (Frequency("never", 0.1), "'never' is zero in every state"),
        (Fairness("game_1", "never"), "'never' is zero in every state"),
        (AtMost("never", 0.1), "'never' is zero in every state"),
        (DensityFunction(sum, ["never"], convex=True), "'never' is zero in every state"),
        (Fairness("third", "game_3"), "two sets are the same"),
        (Fairness([1, 2], ["game_2", "game_1"]), "two sets are the same"),
        (Safety("always"), "all states count alike"),
        (DensityTarget([0, 0, 0, 0]), "all states count alike"),
        (AtMost("third", 1), "any share meets it"),
        (AtLeast("third", 0), "any share meets it"),
    ],
)
@pytest.mark.parametrize("effort", slow_after(1, [0.05, 1]))
@pytest.mark.parametrize("in_a_sum", [False, True])
def test_it_is_warned_of_and_remarked_on(part, words, in_a_sum, effort):
    with pytest.warns(UserWarning, match=words) as said:
        solution = solve(GAME, Safety("game_2") + 2 * part if in_a_sum else part, effort=effort)
    assert [warning.filename for warning in said] == [__file__]
    assert solution.solved
    assert words in solution.reason


def test_a_real_requirement_gets_no_remark():
    assert "asks nothing" not in solve(GAME, AtMost("third", 0) + AtLeast("game_1", 1) + Fairness(1, [1, 2])).reason


def test_a_frontier_warns_once():
    with pytest.warns(UserWarning, match="asks nothing") as said:
        frontier(GAME, Safety("never"))
    assert len(said) == 1
