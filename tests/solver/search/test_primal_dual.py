"""The compiled first-order steps, and the stage that takes them."""

import subprocess
import sys

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from searching import attempt_at, packed, scored, seeds

from dbce_solver import Safety, solve
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import silent
from dbce_solver.search.numerics import steps
from dbce_solver.search.numerics.lagrangian import Lagrangian
from dbce_solver.search.numerics.lanes import LANES
from dbce_solver.search.stages import attempt, primal_dual


@pytest.fixture(params=["interior_point", "tightening"])
def either_finish(request, monkeypatch):
    if request.param == "tightening":
        monkeypatch.setattr(attempt, "LARGE_NEWTON_WORK", 0.0)


def regret_weights(estimate):
    """`(S, K)`: 1 over the size by which a step divides each regret."""
    deviations = estimate.deviations
    row_seat, told = deviations.entries.seat[deviations.row_starts], deviations.entries.told
    gain_sizes = deviations.by_row(estimate.gains**2) @ (0.5 / np.array(deviations.counts)[row_seat])
    odds = deviations.by_row(estimate.policy[:, told])
    return 1 / (steps.LEAST_SIZE + steps.SIZE_OF_GAINS * gain_sizes[:, None] + steps.SIZE_OF_ODDS * odds**2)


@settings(max_examples=10)
@given(st.sampled_from(["general", "turns"]), st.sampled_from([(3, 3), (2, 2, 2)]), seeds, st.sampled_from([1, LANES]))
def test_a_step_follows_the_true_gradient_in_every_lane(kind, counts, seed, count):
    model, pace = packed(oracle.random_game(kind, 4, counts, seed, discount=0.5))[1], 1e-4
    rng, allowed = np.random.default_rng(seed), model.dynamics.allowed
    odds, weights = (1 + rng.random((count, *allowed.shape))) * allowed, rng.random(4)
    starts = [scored(model, policy, weights) for policy in odds / odds.sum(axis=2, keepdims=True)]
    penalties = rng.uniform(1, 10, count)
    lanes = Lagrangian(starts, silent)
    lanes.penalty[:] = penalties
    lanes.adjoint_rate[:] = 0.5
    lanes.advance(400, 1.0)  # at a pace of 0 the adjoint settles while the policy stands still
    lanes.pace[:] = pace
    lanes.advance(1, 1.0)

    def merit(lane, policy):
        there = scored(model, policy, weights)
        squares = regret_weights(starts[lane].estimate) * np.maximum(there.estimate.row_regrets, 0) ** 2
        return len(policy) * there.cost.value / there.cost.unit + penalties[lane] / 2 * squares.sum()

    for lane, start in enumerate(starts):
        gradient = (start.policy - lanes.policy(lane)) * penalties[lane] / (pace * steps.STRIDE)
        move = rng.normal(size=allowed.shape) * allowed
        move -= start.policy * move.sum(axis=1, keepdims=True)
        slope = (merit(lane, start.policy + 1e-6 * move) - merit(lane, start.policy - 1e-6 * move)) / 2e-6
        assert (gradient * move).sum() == pytest.approx(slope, rel=1e-4)


@pytest.mark.usefixtures("either_finish")
def test_the_stage_comes_close_to_the_equilibrium_that_the_whole_search_finds():
    game, weights = oracle.random_game("general", 5, (2, 2), 3), np.eye(5)[0]
    part, model = packed(game)
    *_, end = primal_dual.run(attempt_at(scored(model, model.dynamics.uniform_policy(), weights)))
    assert oracle.is_equilibrium(game, part.lift(end.policy))
    assert end.error.value == pytest.approx(solve(game, Safety(0), effort=0.3).error, rel=0.01)


@pytest.mark.usefixtures("either_finish")
@pytest.mark.parametrize(("prefer", "values"), [("welfare", [9, 1]), ("egalitarian", [25 / 9] * 2)])
def test_the_stage_serves_a_preference(prefer, values):
    game = oracle.one_shot(np.diag([9.0, 2]), np.diag([1.0, 3]))
    model = Model.of(game).rescaled()
    *_, end = primal_dual.run(attempt_at(scored(model, np.full((1, 4), 0.25), np.zeros(1), prefer)))
    assert end.policy[0] @ game.rewards[0] == pytest.approx(values, abs=1e-3)


def test_the_papers_tasks_are_solved_without_importing_numba():
    program = """
import sys
from dbce_envs import make_game
from dbce_solver import solve, task

for game in map(make_game, ["fair_gamble", "hunters", "collect_explore"]):
    for name in ("safety", "frequency", "fairness"):
        assert solve(game, task(game, name)).solved
        if "numba" in sys.modules:
            sys.exit(f"{game.name}, {name}")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
