"""The lbforaging examples, whose intervals hold in play. Run by `make test-integration`."""

import runpy
from pathlib import Path

import pytest

from dbce_solver import certify

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_share_that_is_played_is_in_the_interval():
    found = runpy.run_path(str(EXAMPLES / "safe_foraging.py"))
    solution, played = found["solution"], found["played"]
    noise = 3 * found["shares"].std() / len(found["shares"]) ** 0.5  # of the episodes, which the interval leaves out
    assert solution.solved
    assert found["low"] - noise <= found["shares"].mean() <= found["high"] + noise
    assert played.returns.sum(axis=1).mean() > 0.9  # they nearly always get the food


@pytest.mark.filterwarnings(
    "ignore:PettingZoo in TorchRL is tested using version", "ignore:Creating .* which inherits from WeightUpdaterBase"
)
def test_a_policy_from_torchrl_gets_its_row_beside_ours(capsys):
    found = runpy.run_path(str(EXAMPLES / "compare_trained.py"), run_name="__main__")
    ppo, ours = found["results"]
    assert (ppo.method, ours.method, ours.status) == ("ppo", "dbce", "equilibrium")
    assert ours.error_low <= ours.error <= ours.error_high < ppo.error_low <= ppo.error <= ppo.error_high
    assert ours.max_regret < 1e-6 < ppo.max_regret
    # What PPO learns depends on the processor. Its play may find a state so rare that the regret has no bound.
    assert all(run.regret_bound is None or run.max_regret <= run.regret_bound + 1e-9 for run in (ppo, ours))
    assert ppo.welfare > 2 * certify(found["tasks"]["foraging"][0], "random").welfare
    assert f"error {ppo.error_low:.2f} to {ppo.error_high:.2f}" in capsys.readouterr().out
