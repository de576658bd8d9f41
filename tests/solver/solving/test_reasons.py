"""What a run that falls short tells its user."""

import re

import oracle
import pytest

from dbce_envs import MarkovGame, parallel_env
from dbce_solver import AtMost, ConvergenceWarning, Safety, baselines, solve


@pytest.mark.parametrize("seed", range(8))
def test_an_unconverged_report_blames_one_state(seed):
    game = oracle.random_game("general", 8, (3, 3), seed).replace(state_names=[f"room{k}" for k in range(8)])
    with pytest.warns(ConvergenceWarning):
        solution = solve(game, Safety(0), refine=False, max_iterations=1)
    assert solution.status == "unconverged"
    assert len(set(re.findall(r"\bin\s+(room\d),", str(solution)))) == 1


def test_a_sampled_run_that_falls_short_points_to_the_table():
    env = parallel_env(oracle.random_game("zero_sum", 4, (3, 3), 0))
    with pytest.warns(ConvergenceWarning, match="--method exact"):
        solution = solve(env, Safety(0), max_steps=200)
    assert solution.status == "unconverged"
    assert "--method exact" in solution.reason
    assert solve(env, Safety(0), method="exact").solved


def test_an_exact_run_that_falls_short_does_not():
    with pytest.warns(ConvergenceWarning):
        solution = solve(oracle.random_game("general", 8, (3, 3), 0), Safety(0), refine=False, max_iterations=1)
    assert "--method exact" not in solution.reason


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
@pytest.mark.parametrize(
    ("limit", "remark"),
    [(AtMost("hot", 0.1), "The limits are not met"), (AtMost("cool", 0.1), "No policy can meet the limits")],
)
def test_the_q_learners_get_the_remarks_on_limits(limit, remark):
    # Play starts in `cool`, which so has a fifth of the steps at least. Each step into `hot` pays 1.
    game = MarkovGame([[[1, 0], [0, 1]]] * 2, [[[0], [1]]] * 2, (2,), 0, 0.8, state_names=["cool", "hot"])
    assert baselines.q_learners(game, limit, dual_rate=0, max_steps=2000).reason.startswith(remark)
