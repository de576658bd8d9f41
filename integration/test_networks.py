"""The examples of `dbce_solver.neural`, on few steps. Run by `make test-integration`."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("name", ["spread", "foraging"])
def test_two_trials_of_the_learned_policy_agree(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found, seen = runpy.run_path(str(EXAMPLES / f"neural_{name}.py"))["main"](max_steps=2000, episodes=5)
    assert seen.error_interval[0] <= found.error <= seen.error_interval[1]
    assert ((seen.value_intervals[:, 0] <= found.values) & (found.values <= seen.value_intervals[:, 1])).all()
    assert (tmp_path / f"neural-{name}.png").exists()
