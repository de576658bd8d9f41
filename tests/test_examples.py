"""The examples that need no other library. `integration/` runs the rest."""

import runpy
from pathlib import Path

import oracle
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.slow
def test_the_junction_limits_the_chance_of_a_crash(capsys):
    example = runpy.run_path(str(EXAMPLES / "junction.py"))
    game = example["game"]
    free, limited, planned = example["solutions"].values()
    crashes = [oracle.share(game, each.policy, game.labels["crashed"], "episodes") for each in (free, limited, planned)]
    assert (free.status, limited.status, planned.status) == ("optimal", "optimal", "imposed")
    assert crashes[0] > 0.009 > 0.005 + 1e-6 > crashes[1]
    assert crashes[2] == pytest.approx(0.005, abs=1e-6)
    assert limited.welfare < planned.welfare < free.welfare
    assert f"{crashes[1]:.2%} of episodes" in capsys.readouterr().out


@pytest.mark.slow
def test_learners_come_to_obey_only_advice_that_is_an_equilibrium(capsys):
    example = runpy.run_path(str(EXAMPLES / "obey_the_mediator.py"), run_name="__main__")
    (fair, kind), (certificate, _) = example["habits"].values(), example["certificates"].values()
    assert fair == [[0, 1], [0, 1]]
    assert kind[0] == [1, 1]
    assert certificate.is_equilibrium()
    assert certificate.start_values == pytest.approx([5, 5])
    assert "Told to swerve, driver_0 will swerve." in capsys.readouterr().out
