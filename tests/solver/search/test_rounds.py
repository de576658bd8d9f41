"""The search as a whole."""

import generators
import numpy as np
import oracle
import pytest

from dbce_envs import MarkovGame
from dbce_solver import DensityTarget, Safety, solve
from dbce_solver.search import rounds, workers
from dbce_solver.search.numerics import assembly
from dbce_solver.search.stages.table import Stage


def deterrence():
    """An intruder enters for 1 unless the guard, who does not care, then punishes at least 5 times in 8."""
    rewards = [[(0, 0), (0, 0), (1, 0), (1, 0)], [(0, 0), (-4, 0)] * 2, [(0, 0)] * 4]
    return MarkovGame(np.eye(3)[[[2, 2, 1, 1], [2] * 4, [2] * 4]], rewards, (2, 2), initial=0, discount=0.4)


def test_the_later_stages_see_that_play_in_one_state_changes_incentives_in_another():
    plain, refined = (solve(deterrence(), Safety(1), refine=refine) for refine in (False, True))
    assert (plain.status, plain.error) == ("equilibrium", pytest.approx(0.4))
    assert (refined.status, refined.error) == ("optimal", pytest.approx(0, abs=1e-6))
    assert refined.policy[1, 1::2].sum() >= 0.625 - 1e-5


def test_a_game_too_large_for_newton_steps_is_left_to_the_other_stages(monkeypatch):
    """Those start at random, and the default effort leaves about one seed in twenty without a hit."""
    monkeypatch.setattr(assembly, "MOST_ENTRIES", 0)
    solution = solve(deterrence(), Safety(1), effort=5)
    assert (solution.status, solution.error) == ("optimal", pytest.approx(0, abs=1e-6))
    assert not {"interior_point", "homotopy"} & {entry.stage for entry in solution.history}


@pytest.mark.slow
def test_without_newton_steps_the_default_effort_is_enough_for_most_seeds(monkeypatch):
    """If one seed in twenty misses, more than 8 of 60 do so three times in a thousand."""
    monkeypatch.setattr(assembly, "MOST_ENTRIES", 0)
    solutions = [solve(deterrence(), Safety(1), seed=seed) for seed in range(60)]
    assert all(oracle.is_equilibrium(solution.game, solution.policy) for solution in solutions)
    hits = [solution.status == "optimal" and solution.error <= 1e-6 for solution in solutions]
    assert sum(hits) >= 52


def test_a_costly_attempt_that_gets_close_to_the_bound_does_not_end_the_search(monkeypatch):
    def attempt(given):
        """Equilibria in which the intruder is indifferent. It enters rarely in the first round, and then never."""
        given.solver.clock.charge(5.0)
        enters = 0.01 if given.round == 0 else 0.0
        # The search has dropped the actions that make no difference.
        yield given.survey.scored(np.array([[1 - enters, enters], [0.375, 0.625], [1, 0]]))

    monkeypatch.setattr(rounds, "STAGES", (Stage("costly", attempt, lambda _: 1.0, lambda _: True),))
    solution = solve(deterrence(), Safety(1))
    assert [entry.error for entry in solution.history if entry.stage == "costly"] == pytest.approx([0.004, 0])


def test_one_agent_gets_the_least_error_among_its_optimal_policies():
    # Both roads home pay the same, and a third that avoids the ford altogether pays less.
    moves = [[[0, 1, 0], [0, 0.5, 0.5], [0, 0, 1]], [[0, 0, 1]] * 3, [[0, 0, 1]] * 3]
    game = MarkovGame(moves, np.array([[1, 1, 0.9], [0, 0, 0], [0, 0, 0]])[..., None], (3,), 0, 0.5)
    solution = solve(game, Safety(1))
    assert (solution.status, solution.error, solution.lower_bound) == ("optimal", pytest.approx(0.25), 0)
    assert solution.certificate.equilibrium_bound == pytest.approx(0.25)


@pytest.mark.usefixtures("quick_workers")
def test_any_number_of_jobs_gives_the_same_answer(monkeypatch):
    started, cores = [], workers.cores
    monkeypatch.setattr(workers, "ALONE", 0.02)
    monkeypatch.setattr(workers, "cores", lambda jobs: started.append(jobs) or cores(jobs))
    game = oracle.random_game("general", 4, (3, 3), 5)
    one, two = (solve(game, DensityTarget(np.arange(4), 0), effort=0.2, jobs=jobs) for jobs in (1, 2))
    assert started == [2]
    assert np.array_equal(one.policy, two.policy)
    assert [entry[:3] for entry in one.history] == [entry[:3] for entry in two.history]
    assert one.history[-1].stage != "dbcpi"


@pytest.mark.slow
def test_restarts_find_an_equilibrium_of_a_grid_game_in_which_dbcpi_finds_none():
    game = generators.crossing(np.random.default_rng(1))
    solution = solve(game, prefer="welfare", effort=0.2)
    assert (game.n_states, solution.stage) == (553, "restart")
    assert min(entry.max_regret for entry in solution.history if entry.stage == "dbcpi") > 1e-3
    assert oracle.relative_regret(game, solution.policy) < 1e-9


@pytest.mark.slow
def test_a_local_game_gets_its_first_equilibrium_from_the_homotopy():
    game = generators.race(np.random.default_rng(4))
    solution = solve(game, Safety("bad"), effort=0.2)
    assert next(entry.stage for entry in solution.history if entry.stage != "dbcpi") == "homotopy"
    assert oracle.relative_regret(game, solution.policy) < 1e-6


def test_more_effort_makes_more_attempts():
    game = oracle.random_game("general", 4, (3, 3), 5)
    little, much = (solve(game, Safety(0), effort=effort) for effort in (0.05, 0.4))
    assert len(little.history) < len(much.history)
    assert much.error <= little.error + 1e-4
