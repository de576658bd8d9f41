"""The examples of `dbce_solver.neural`, on few steps. Run by `make test-integration`."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("name", ["spread", "foraging"])
def test_two_trials_of_the_learned_policy_agree(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found, seen = runpy.run_path(str(EXAMPLES / f"neural_{name}.py"))["main"](max_steps=2000, episodes=5)
    ours, theirs = ([each.error_interval, *each.value_intervals] for each in (found, seen))
    for (low, high), (other_low, other_high) in zip(ours, theirs, strict=True):
        assert max(low, other_low) <= min(high, other_high)  # both hold the same true figure
    assert (tmp_path / f"neural-{name}.png").exists()
