"""Nash equilibria, against the enumeration of supports and the definition."""

import itertools

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from marks import slow_after
from searching import attempt_at, distance, seeds

from dbce_envs import MarkovGame, from_payoffs, make_game
from dbce_solver import AtMost, Frequency, Safety, joint_policy, solve, task
from dbce_solver.fixed_q.polytopes import Equilibria
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.concept import Concept
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.narrowing import narrowed
from dbce_solver.search.stages import interior_point, newton, primal_dual

NASH = oracle.Rules("nash")


def equilibria_of(first, second):
    """All those of a game of two agents that has no ties, as joint policies."""
    for size in range(1, min(first.shape) + 1):
        for rows, columns in itertools.product(*(itertools.combinations(range(n), size) for n in first.shape)):
            mine, theirs = leaving_indifferent(second.T, columns, rows), leaving_indifferent(first, rows, columns)
            if mine is not None and theirs is not None:
                yield np.outer(mine, theirs).ravel()


def leaving_indifferent(payoffs, best, used):
    """The other's strategy on `used` to which all of `best` are best replies, if there is one."""
    system = np.block([[payoffs[np.ix_(best, used)], -np.ones((len(best), 1))], [np.ones(len(used)), 0]])
    *chances, value = np.linalg.solve(system, np.eye(len(used) + 1)[-1])
    strategy = np.bincount(used, chances, payoffs.shape[1])
    return strategy if min(chances) >= 0 and (payoffs @ strategy).max() <= value + 1e-9 else None


def problem_of(game, costs, fine=0.0):
    model = Model.of(game, Concept("nash", fine).kind)
    return Problem(model, model.dynamics, distance(model, costs), 0.0, tolerance=5e-7)


@pytest.mark.parametrize("seed", slow_after(4, range(20)))
def test_the_cheapest_equilibrium_of_one_round_is_found(seed):
    rng = np.random.default_rng(seed)
    payoffs, harm = rng.random((2, 4, 4)), rng.random((1, 16))
    solution = solve(from_payoffs(*payoffs).replace(costs={"harm": harm}), Safety("harm"), equilibrium="nash")
    assert solution.solved
    assert solution.error == pytest.approx(min(harm[0] @ each for each in equilibria_of(*payoffs)), abs=1e-5)


@settings(max_examples=30)
@given(oracle.games(discounts=(0,)), seeds)
def test_each_state_moves_to_an_equilibrium_of_its_one_round_game(game, seed):
    start = oracle.independent(game, oracle.random_policy(game, seed))
    estimate = Estimate.of(Model.of(game, Concept("nash").kind), start)
    policy = Equilibria(estimate, Solver(Clock())).nearest()
    assert oracle.is_equilibrium(game, policy, rules=NASH)
    assert not policy[~game.allowed].any()


def test_play_that_is_nearly_an_equilibrium_under_a_fine_stays_near():
    """Against even odds each action is worth the same, so a fine of 0.2 allows odds of 45 to 55."""
    pennies = np.array([[1.0, -1], [-1, 1]])
    game, start = from_payoffs(pennies, -pennies), np.outer([0.551, 0.449], [0.53, 0.47]).reshape(1, 4)
    policy = Equilibria(Estimate.of(Model.of(game, Concept("nash", 0.2).kind), start), Solver(Clock())).nearest()
    assert policy == pytest.approx(np.outer([0.55, 0.45], [0.53, 0.47]).reshape(1, 4), abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_newtons_method_comes_back_to_an_equilibrium_of_a_markov_game(seed):
    """Narrowing seats the agents anew where their actions differ from state to state."""
    game = oracle.random_game("general", 5, (3, 3, 2), seed, gaps=True)
    reduced = narrowed(problem_of(game, np.ones(5)))
    policy = reduced.lower(solve(game, equilibrium="nash").policy)
    uniform = Candidate.of(reduced.problem, reduced.problem.dynamics.uniform_policy())
    (root,) = newton.roots(attempt_at(uniform), [0.999 * policy + 0.001 * uniform.policy])
    assert root.policy == pytest.approx(policy, abs=1e-4)
    assert max(oracle.regrets(game, reduced.lift(root.policy)).values()) < 1e-11


@pytest.mark.parametrize("stage", [primal_dual, interior_point])
def test_the_gradient_stages_find_the_edge_that_a_fine_allows(stage):
    """A fine of 0.2 lets each play heads with a chance of 0.45 to 0.55, and two heads cost 1."""
    pennies = np.array([[1.0, -1], [-1, 1]])
    problem = problem_of(from_payoffs(pennies, -pennies), np.array([[1.0, 0, 0, 0]]), fine=0.2)
    *_, end = stage.run(attempt_at(Candidate.of(problem, np.full((1, 4), 0.25))))
    assert end.is_equilibrium
    assert end.error.value == pytest.approx(0.45**2, abs=1e-5)


@pytest.mark.parametrize("seed", slow_after(2, range(8)))
def test_no_pure_equilibrium_has_a_lower_error(seed):
    game, weights = oracle.random_game("team", 4, (2, 2), seed), np.array([1.0, 0, 0, 0])
    pure = [np.eye(4)[list(choices)] for choices in itertools.product(range(4), repeat=4)]
    stable = [each for each in pure if max(oracle.regrets(game, each).values()) < 1e-9]
    solution = solve(game, Safety(0), equilibrium="nash", effort=0.3)
    assert oracle.is_equilibrium(game, solution.policy, rules=NASH)
    assert solution.error <= min(weights @ oracle.evaluate(game, each)[0] for each in stable) + 1e-6


def test_chicken_is_worth_less_without_a_mediator():
    """Each swerves two times in three, and gets 14/3. The mediator's 10.5 is still a bound."""
    solution = solve("chicken", prefer="welfare", equilibrium="nash")
    assert np.ravel(solution.strategies) == pytest.approx([2 / 3, 1 / 3] * 2)
    assert solution.welfare == pytest.approx(28 / 3)
    assert "not proved the highest" in solution.reason
    assert "no such equilibrium has over 10.5." in solution.reason
    assert joint_policy(solution.game, solution.strategies) == pytest.approx(solution.policy)


def test_a_policy_that_needs_its_mediator_has_no_strategies():
    with pytest.raises(ValueError, match="In road this policy needs a mediator"):
        solve("chicken", prefer="welfare").strategies  # noqa: B018


@pytest.mark.parametrize("of", ["discounted", "steps"])
def test_indifferent_agents_mix_to_meet_a_frequency(of):
    solution = solve("fair_gamble", Frequency("game_3", 0.1, of=of), equilibrium="nash")
    assert (solution.status, solution.parts[0].met) == ("optimal", True)
    assert oracle.is_equilibrium(solution.game, solution.policy, rules=NASH)


def test_what_only_a_mediator_can_do_is_not_called_optimal():
    """Nobody cares. Each is to be out half of the time, but never together, which needs a mediator."""
    costs = {"ann": [[0, 0, 1, 1]], "bob": [[0, 1, 0, 1]], "both": [[0, 0, 0, 1]]}
    game = MarkovGame(np.ones((1, 4, 1)), np.zeros((1, 4, 2)), (2, 2), discount=0, costs=costs)
    asked = Frequency("ann", 0.5) + Frequency("bob", 0.5) + AtMost("both", 0)
    alone = solve(game, asked, equilibrium="nash")
    assert (alone.status, solve(game, asked).status) == ("equilibrium", "optimal")
    assert alone.error == pytest.approx(0.25, abs=1e-5)


def test_the_minimax_bound_holds_without_a_mediator():
    game = make_game("soccer", rows=2, columns=4)
    mediated, alone = (solve(game, task(game, "safety"), equilibrium=kind) for kind in ("correlated", "nash"))
    assert (alone.status, alone.stage) == ("optimal", "minimax")
    assert alone.error == pytest.approx(mediated.error)


@pytest.mark.parametrize("seed", range(3))
def test_a_dense_random_game_is_solved(seed):
    rng = np.random.default_rng(seed)
    game = MarkovGame(rng.dirichlet(np.ones(30), (30, 16)), rng.random((30, 16, 2)), (4, 4), discount=0.95)
    assert oracle.is_equilibrium(game, solve(game, equilibrium="nash").policy, rules=NASH)
