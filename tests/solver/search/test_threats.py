"""Cooperation in a repeated prisoner's dilemma, whose state is the last joint action."""

import generators
import numpy as np
import oracle
import pytest

from dbce_solver import Safety, solve


def dilemma(discount):
    """Defecting once gains 2, and the punishment costs 2 in each later step. So it deters from a discount of 1/2."""
    payoffs = np.array([[(3.0, 3), (0, 5)], [(5, 0), (1, 1)]])
    return generators.repeated(payoffs, (0, 0), np.random.default_rng(0)).replace(discount=discount)


@pytest.mark.parametrize("discount", [0.51, 0.9, 0.999])
@pytest.mark.parametrize("asked", [{"requirement": Safety("bad")}, {"prefer": "welfare"}], ids=["error", "welfare"])
def test_patient_agents_keep_the_peace(discount, asked):
    game = dilemma(discount)
    solution = solve(game, **asked)
    assert oracle.is_equilibrium(game, solution.policy)
    assert (solution.status, solution.error) == ("optimal", pytest.approx(0, abs=1e-6))
    assert solution.values[0] == pytest.approx([3 / (1 - discount)] * 2)


def test_impatient_agents_cannot():
    solution = solve(dilemma(0.1), Safety("bad"), effort=0.2)
    assert solution.solved
    assert solution.policy[:, 3] == pytest.approx(1, abs=1e-5)


def test_the_threat_is_what_finds_the_grim_trigger():
    solution = solve(dilemma(0.51), Safety("bad"))
    assert solution.stage == "threat"
    assert solution.policy == pytest.approx(np.eye(4)[[0, 3, 3, 3]])
