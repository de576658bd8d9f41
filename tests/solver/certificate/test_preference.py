"""What the reason says of a preference."""

import itertools
import re

import numpy as np
import oracle
import pytest
from marks import slow_after

from dbce_solver import solve


@pytest.mark.parametrize(
    ("prefer", "subject"), [("welfare", "welfare"), ("egalitarian", "value for the agent who is worst off")]
)
def test_the_best_equilibrium_of_chicken_is_proved_the_best(prefer, subject):
    paid = np.array([[6.0, 2], [7, 0]])
    solution = solve(oracle.one_shot(paid, paid.T), prefer=prefer)
    assert solution.values[0] == pytest.approx([5.25, 5.25])
    assert f"No equilibrium has a higher {subject}." in solution.reason


@pytest.mark.parametrize("effort", slow_after(1, [0.03, 0.1]))
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("prefer", "figure"), [("welfare", np.sum), ("egalitarian", np.min)])
def test_no_pure_equilibrium_passes_the_stated_bound(prefer, figure, seed, effort):
    game = oracle.random_game("general", 3, (2, 2), seed)
    solution = solve(game, prefer=prefer, effort=effort)
    own = figure(solution.certificate.start_values)
    if stated := re.search(
        r"is not proved the highest\. It is proved only that no equilibrium has over (\S+)\.", solution.reason
    ):
        bound = float(stated[1])
    else:
        assert "No equilibrium has a higher" in solution.reason
        bound = own

    policies = [np.eye(4)[list(choice)] for choice in itertools.product(range(4), repeat=3)]
    figures = [figure(game.initial @ oracle.evaluate(game, policy)[1]) for policy in policies]
    rivals = [value for value, policy in zip(figures, policies, strict=True) if oracle.is_equilibrium(game, policy)]
    assert max([own, *rivals]) <= bound + 1e-3
    if stated and prefer == "welfare":  # no policy has more than the best pure one
        assert bound <= max(figures) + 1e-2
