"""The lbforaging example learns an equilibrium whose interval holds in play. Run by `make test-integration`."""

import runpy
from pathlib import Path


def test_the_share_that_is_played_is_in_the_interval():
    found = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "safe_foraging.py"))
    solution, played = found["solution"], found["played"]
    noise = 3 * found["shares"].std() / len(found["shares"]) ** 0.5  # of the episodes, which the interval leaves out
    assert solution.solved
    assert found["low"] - noise <= found["shares"].mean() <= found["high"] + noise
    assert played.returns.sum(axis=1).mean() > 0.9  # they nearly always get the food
