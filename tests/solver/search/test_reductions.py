"""The chain of reductions."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from searching import distance, seeds

from dbce_envs import MarkovGame
from dbce_solver import Safety, certify, solve
from dbce_solver.chains.dynamics import distribution
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem, preferred_figure
from dbce_solver.search import bounds
from dbce_solver.search.narrowing import narrowed


def with_a_ruinous_action(game):
    """The first agent's last action, wherever it has another."""
    is_last = game.joint_actions[:, 0] == game.action_counts[0] - 1
    has_another = (game.allowed & ~is_last).any(axis=1, keepdims=True)
    rewards = game.rewards.copy()
    rewards[:, :, 0] -= 1e4 * (is_last & has_another)
    return game.replace(rewards=rewards)


@given(oracle.games(discounts=(0.5, 0.9)), seeds)
def test_a_policy_of_the_narrowed_problem_has_the_same_figures_in_the_whole(game, seed):
    game, rng = with_a_ruinous_action(game), np.random.default_rng(seed)
    model, costs = Model.of(game), rng.random(game.allowed.shape) if seed % 2 else rng.random((game.n_states, 1))
    small = narrowed(Problem(model, model.dynamics, distance(model, costs), 0.0, "welfare"))
    allowed = small.problem.dynamics.allowed
    here = Candidate.of(small.problem, distribution(rng.random(allowed.shape) * allowed))

    policy = small.lift(here.policy)
    density, values, _ = oracle.evaluate(game, policy)
    assert here.error.value == pytest.approx(density @ (policy * costs).sum(axis=1))
    assert preferred_figure(small.problem.model, "welfare", here.cost.value) == pytest.approx(
        game.initial @ values.sum(1)
    )
    assert np.delete(density, small.states) == pytest.approx(0, abs=1e-12)
    assert small.lower(policy) == pytest.approx(here.policy)


def test_each_reduction_passes_on_what_the_last_has_left():
    """A guard's third action is ruinous, and alone leads to the last state. The intruder's two actions are alike."""
    moves = np.eye(3)[[[0, 0, 1, 1, 2, 2]] * 3]
    rewards = np.tile([[1.0, 0], [1, 0], [0, 1], [0, 1], [-1e6, 0], [-1e6, 0]], (3, 1, 1))
    rewards[0, :2, 1], rewards[0, 0, 1] = 0.0, 0.5  # but not in the first state
    model = Model.of(MarkovGame(moves, rewards, (3, 2), initial=0, discount=0.5))
    small = narrowed(Problem.of_any_equilibrium(model, 1e-6))
    assert (small.rules_out, small.is_faithful, small.states.tolist()) == (True, True, [0, 1])
    assert small.problem.dynamics.allowed.sum(axis=1).tolist() == [4, 2]


def test_the_certificate_takes_the_searchs_proof_and_can_also_make_its_own(monkeypatch):
    proofs, prove = [], bounds.zero_sum.solve
    monkeypatch.setattr(bounds.zero_sum, "solve", lambda *given: proofs.append(given) or prove(*given))
    game = oracle.random_game("zero_sum", 4, (2, 3), 1)
    solution = solve(game, Safety(0))
    assert (solution.status, len(proofs)) == ("optimal", 1)
    assert solution.certificate.equilibrium_bound > solution.lower_bound + 0.01
    assert certify(game, solution.policy, Safety(0)).equilibrium_bound == pytest.approx(solution.error, abs=1e-6)
    assert len(proofs) == 2
