import numpy as np
import pytest

from dbce_envs import MarkovGame, make_game, parallel_env
from dbce_solver import Frequency, Safety, baselines, bench

pytestmark = pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")


def tempted():
    """One agent, who is paid 1 for each step into `hot`. So its value is the density there, over the discount."""
    return MarkovGame([np.eye(2)] * 2, [[[0], [1]]] * 2, (2,), 0, 0.8, state_names=["cool", "hot"])


@pytest.mark.parametrize(("bound", "error"), [(None, 0), (2, 2), (10, 4)])
def test_a_lone_learner_solves_the_constrained_mdp(bound, error):
    solution = baselines.q_learners(tempted(), Safety("hot"), bound, max_steps=20_000)
    assert (solution.error, solution.values[0, 0]) == pytest.approx((error, error / 0.8), abs=0.25)
    assert solution.env_steps == 20_000


def test_a_target_is_met_from_both_sides():
    assert baselines.q_learners(tempted(), Frequency("hot", 0.3), max_steps=20_000).error < 0.25


def test_the_penalty_of_a_terminal_state_lasts():
    game = MarkovGame([np.eye(2), [[0, 1]] * 2], [[[0], [1]], [[0], [0]]], (2,), 0, 0.8, terminal=[1])
    errors = [baselines.q_learners(game, Safety(1), dual_rate=rate, max_steps=4000).error for rate in (0, 1)]
    assert errors == pytest.approx([4, 0], abs=0.01)


def test_each_agent_learns_its_own_best_reply():
    dilemma = make_game("chicken").replace(rewards=[[(3, 3), (0, 4), (4, 0), (1, 1)]])
    solution = baselines.q_learners(parallel_env(dilemma), max_steps=5000)
    assert (solution.status, solution.policy.tolist()) == ("optimal", [[0, 0, 0, 1]])


def test_they_run_by_name_with_masks_and_repeat():
    tasks = bench.tasks_of(make_game("price_competition", prices=4))
    methods = {name: bench.method(name, max_steps=1001) for name in ("iql", "iql-3")}
    first, second = (bench.compare(tasks, methods, 1, jobs=1) for _ in range(2))
    assert first == second
    assert [run.env_steps for run in first] == [1001] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "exact"}, "own steps"), ({"dual_rate": -1}, "dual_rate"), ({"requirement": max}, "need a `bound`")],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        baselines.q_learners(tempted(), **options)
