import json
import warnings

import highspy
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import slow_after
from searching import distance

from dbce_envs import MarkovGame, Outcomes, make_game
from dbce_solver import ConvergenceWarning, DensityFunction, DensityTarget, Fairness, Safety, solve, task
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.fixed_q.solving import solve_fixed_q
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver

LEAST_SAFETY_ERROR = {"fair_gamble": 0.25, "hunters": 0.5, "collect_explore": 0.25}
CHICKEN = np.array([[6.0, 2], [7, 0]])
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("method", ["exact", "sampled"])
@pytest.mark.parametrize("name", LEAST_SAFETY_ERROR)
@pytest.mark.parametrize("kind", ["safety", "frequency", "fairness"])
def test_plain_dbcpi_solves_the_papers_tasks(name, kind, method):
    game = make_game(name)
    solution = solve(game, task(game, kind), method=method, refine=False, seed=1)
    weights, target = task(game, kind).linear_form(game)
    error = abs(weights @ oracle.evaluate(game, solution.policy)[0] - target)
    assert (solution.status, solution.stage, solution.stopped) == ("optimal", "dbcpi", "finished")
    assert error == pytest.approx(LEAST_SAFETY_ERROR[name] * (kind == "safety"), abs=1e-6)
    assert oracle.relative_regret(game, solution.policy) <= solution.settings.tolerance
    assert solution.history[-1][1:4] == pytest.approx((error, solution.max_regret, solution.env_steps), abs=1e-9)


@given(oracle.games(kinds=("general", "zero_sum", "team", "turns")), seeds)
def test_the_decomposed_stage_equals_the_one_large_program(game, seed):
    dynamics, weights = Dynamics.of(game), np.random.default_rng(seed).normal(size=game.n_states)
    model, policy = Model.of(game).rescaled(), oracle.random_policy(game, seed)
    problem = Problem(model, dynamics, distance(model, weights, 0.5), 0.0, tolerance=1e-9)
    found = solve_fixed_q(Candidate.of(problem, policy), Solver(Clock()))
    q = oracle.evaluate(game, policy)[2]
    least = oracle.least_of_largest(game, [weights, -weights], [-0.5, 0.5], q)
    assert abs(weights @ oracle.evaluate(game, found)[0] - 0.5) == pytest.approx(least, abs=1e-5 * dynamics.mass)
    assert all(row @ found[key[0]] < 1e-8 for key, row in oracle.regret_rows(game, q).items())


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-10, 0), (1e15, 0), (1, -100), (1, 1e9)])
@pytest.mark.parametrize("prefer", ["welfare", "egalitarian"])
def test_chicken_at_any_scale(scale, shift, prefer):
    solution = solve(oracle.one_shot(scale * CHICKEN + shift, scale * CHICKEN.T + shift), prefer=prefer)
    assert solution.policy[0] == pytest.approx([0.5, 0.25, 0.25, 0])
    assert solution.values[0] == pytest.approx([5.25 * scale + shift] * 2, rel=1e-9, abs=0)


def test_the_preferences_differ_and_use_the_games_own_units():
    game = oracle.one_shot(np.diag([9.0, 2]), np.diag([1.0, 3]))
    assert solve(game, prefer="welfare").values[0] == pytest.approx([9, 1])
    assert solve(game, prefer="egalitarian").values[0] == pytest.approx([25 / 9] * 2)


def test_a_coarse_equilibrium_is_not_enough():
    # Rock-paper-scissors where a loss outweighs a win. Always tying is a coarse equilibrium, of higher welfare.
    payoffs = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]])
    assert solve(oracle.one_shot(payoffs, payoffs.T), prefer="welfare").policy[0] == pytest.approx([1 / 9] * 9)


def test_matching_pennies_and_a_game_without_rewards():
    pennies = np.array([[1.0, -1], [-1, 1]])
    assert solve(oracle.one_shot(pennies, -pennies), prefer="welfare").policy[0] == pytest.approx([0.25] * 4)
    assert solve(oracle.one_shot(np.zeros((2, 3)), np.zeros((2, 3)))).status == "optimal"


def test_nosde_has_one_equilibrium_which_plain_dbcpi_misses():
    game = make_game("nosde")
    with pytest.warns(ConvergenceWarning, match="not an equilibrium"):
        assert solve(game, refine=False).status == "unconverged"
    solution = solve(game)
    sends = solution.policy.reshape(2, 2, 2)
    assert (sends[0, 1].sum(), sends[1, :, 1].sum()) == pytest.approx((2 / 3, 5 / 12), abs=1e-4)
    assert solution.values[0] == pytest.approx([4, 16 / 3], abs=1e-4)
    assert solution.stage != "dbcpi"


def test_a_threat_in_a_state_that_is_never_reached_must_be_credible():
    # The first agent stays out or enters; then the second shares or fights, which hurts both.
    rewards = [[(1, 4), (1, 4), (0, 0), (0, 0)], [(4, 2), (-2, -2)] * 2, [(0, 0)] * 4]
    game = MarkovGame(np.eye(3)[[[2, 2, 1, 1], [2] * 4, [2] * 4]], rewards, (2, 2), initial=0, discount=0.5)
    solution = solve(game, Safety(1), effort=0.1)
    assert (solution.status, solution.lower_bound) == ("equilibrium", 0)
    assert (solution.error, *solution.values[0]) == pytest.approx((0.5, 2, 1), abs=1e-4)


@pytest.mark.parametrize("effort", slow_after(1, [0.03, 0.1]))
@settings(max_examples=40)
@given(oracle.games(discounts=(0.9, 0, 0.5, 0.99, 0.9999)), seeds, st.sampled_from([None, "welfare", "egalitarian"]))
@pytest.mark.filterwarnings("ignore:.*asks nothing")
def test_any_game_gets_an_equilibrium_and_a_true_status(effort, game, seed, prefer):
    weights = np.random.default_rng(seed).integers(-1, 3, game.n_states)
    solution = solve(game, DensityTarget(weights, 0.3), prefer=prefer, effort=effort, seed=seed)
    error = abs(weights @ oracle.evaluate(game, solution.policy)[0] - 0.3)
    least, margin = oracle.least_of_largest(game, [weights, -weights], [-0.3, 0.3]), 1e-6 / (1 - game.discount)
    assert oracle.relative_regret(game, solution.policy) <= 1e-6
    assert not solution.policy[~game.allowed].any()
    assert (solution.error, solution.lower_bound) == pytest.approx((error, least), abs=margin)
    is_zero_sum = game.n_agents == 2 and np.abs(game.rewards.sum(axis=2)).max() < 1e-12
    if len(oracle.deciders(game)) == 1 or is_zero_sum:  # then every equilibrium has the same Q
        q = oracle.evaluate(game, solution.policy)[2]
        least = oracle.least_of_largest(game, [weights, -weights], [-0.3, 0.3], q, 1e-12 / (1 - game.discount))
        assert solution.status == "optimal"
    assert solution.status == "equilibrium" or (solution.status == "optimal" and error <= least + 3 * margin)


@given(oracle.games(), seeds)
def test_the_status_of_a_run_that_is_cut_short_is_true(game, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*asks nothing")  # in a game of one state
        solution = solve(game, Safety(0), max_iterations=1, refine=False, seed=seed)
    assert solution.solved == oracle.is_equilibrium(game, solution.policy) == (not caught)


@given(oracle.games(), st.integers(-12, 12), st.integers(-1000, 1000))
def test_scaling_and_shifting_an_agents_rewards_keeps_an_equilibrium_one(game, power, shift):
    rewards = game.rewards.copy()
    rewards[:, :, 0] = 2.0 ** (3 * power) * (rewards[:, :, 0] + shift)
    changed = game.replace(rewards=rewards)
    solution = solve(changed)
    assert oracle.relative_regret(game, solution.policy) <= 1e-6
    assert solution.status == "optimal"
    assert oracle.relative_regret(changed, solve(game).policy) <= 1e-6 or np.ptp(game.rewards[:, :, 0]) == 0


def test_one_agent_gets_its_optimal_values():
    game, values = oracle.random_game("general", 8, (4,), 3), np.zeros(8)
    for _ in range(400):
        values = (game.rewards[:, :, 0] + game.discount * oracle.dense(game) @ values).max(axis=1)
    assert solve(game).values[:, 0] == pytest.approx(values, abs=1e-5)


GAMBLES = ["game_1", "game_2", "game_3"]
IN_GAMES = (75 + 0.99 * 25) / 1.99
"""The density of Fair Gamble's three games together, whatever the policy."""


@pytest.mark.parametrize("gradient", [None, lambda rho: 2 * rho * [1, 2, 4]])
def test_a_convex_function_is_proved_least(gradient):
    squares = DensityFunction(lambda rho: rho**2 @ [1, 2, 4], GAMBLES, convex=True, gradient=gradient)
    solution = solve(make_game("fair_gamble"), squares)
    assert solution.status == "optimal"
    assert solution.density[1:] == pytest.approx(np.array([4, 2, 1]) / 7 * IN_GAMES, abs=0.1)
    assert solution.lower_bound <= 4 / 7 * IN_GAMES**2 + 1e-3


@pytest.mark.parametrize(
    ("name", "states", "function", "least"),
    [
        ("hunters", ["unguarded"], lambda rho: np.exp(rho[0]), np.exp(0.5)),
        ("fair_gamble", GAMBLES, lambda rho: [1, 4, 9] @ (1 / rho), 36 / IN_GAMES),
        ("fair_gamble", ["game_3"], lambda rho: (rho[0] - 20) ** 2, 0),
    ],
)
def test_a_function_that_is_far_steeper_elsewhere_is_still_made_least(name, states, function, least):
    solution = solve(make_game(name), DensityFunction(function, states, convex=True))
    assert solution.status == "optimal"
    assert (solution.error, solution.lower_bound) == pytest.approx((least, least), abs=1e-3)


def test_what_all_weights_share_and_a_distant_target_do_not_blur_the_error():
    game = make_game("fair_gamble")
    assert solve(game, DensityTarget([1e7, 1e7, 1e7, 1e7 + 1], 1e9)).error == pytest.approx(0.25, abs=1e-4)
    assert solve(game, DensityTarget("game_3", 1e18)).error == pytest.approx(1e18)


@pytest.mark.parametrize("method", ["exact", "sampled", "td"])
def test_rounding_in_constant_rewards_is_no_incentive(method):
    odds, after = [0.1, 0.9, 0.3, 0.7, 1, 1], [0, 1, 0, 1, 0, 0]
    game = MarkovGame.from_outcomes(Outcomes([0, 0, 1, 1, 2, 3], odds, after, np.full((6, 1), -0.1)), 2, (2,))
    rounded = game.replace(rewards=game.rewards + np.spacing(0.1) * np.eye(2)[:, :, None])
    for same in (game, rounded):
        solution = solve(same, Safety(0), method=method, max_steps=2000, max_iterations=5)
        assert (solution.status, solution.error) == ("optimal", pytest.approx(99.5 / 1.891))


def test_an_agent_without_a_stake_does_not_set_the_scale_of_welfare():
    tables = [1e-8 * table[:, :, None] for table in (CHICKEN, CHICKEN.T, 0 * CHICKEN)]
    assert solve(oracle.one_shot(*tables), prefer="welfare").policy[0] == pytest.approx([0.5, 0.25, 0.25, 0])


def test_any_other_function_gets_a_local_optimum_and_no_bound():
    def wavy(rho):
        return np.cos(rho[3] / 3)

    solution = solve(make_game("fair_gamble"), wavy, effort=0.2)
    assert (solution.status, solution.lower_bound) == ("equilibrium", -np.inf)
    assert solution.error == pytest.approx(-1, abs=1e-4)
    assert json.loads(json.dumps(solution.to_dict(), allow_nan=False))["lower_bound"] is None
    assert solve(make_game("fair_gamble"), DensityFunction(wavy, minimum=-1)).status == "optimal"


def test_a_weighted_sum_meets_both_parts():
    solution = solve(make_game("fair_gamble"), 3 * Safety("game_3") + Fairness("game_1", "game_2"))
    assert (solution.status, solution.error) == ("optimal", pytest.approx(0.75))
    assert solution.density[1] == pytest.approx(solution.density[2])


def test_the_preference_comes_after_the_error():
    game = make_game("hunters")
    plain, preferring = (solve(game, task(game, "frequency"), prefer=p, effort=0.1) for p in (None, "welfare"))
    assert preferring.status == "optimal"
    assert preferring.certificate.start_values.sum() > plain.certificate.start_values.sum() + 10


@pytest.mark.parametrize("kind", ["safety", "frequency", "fairness"])
def test_the_warehouse_tasks(kind):
    game = make_game("warehouse", size=3)
    solution = solve(game, task(game, kind), effort=0.02)
    assert oracle.relative_regret(game, solution.policy) <= 1e-6
    assert solution.status == "optimal" or kind == "safety"


def test_the_same_seed_and_settings_give_the_same_answer():
    game = oracle.random_game("general", 6, (3, 3), 5)
    first = solve(game, Safety(0), effort=0.1, seed=None)
    second = solve(game, Safety(0), **vars(first.settings))
    assert np.array_equal(first.policy, second.policy)
    assert [entry[:4] for entry in first.history] == [entry[:4] for entry in second.history]


@pytest.mark.parametrize("method", ["exact", "sampled", "td"])
def test_a_time_limit_gives_a_true_status(method):
    game = make_game("hunters")
    with pytest.warns(ConvergenceWarning, match="time limit"):
        solution = solve(game, Safety("unguarded"), method=method, time_limit=1e-9)
    assert (solution.status, solution.stopped, solution.lower_bound) == (
        "unconverged",
        "time_limit",
        pytest.approx(0.5),
    )
    assert solution.certificate.relative_regret == pytest.approx(oracle.relative_regret(game, solution.policy))


def test_ctrl_c_gives_the_best_policy_so_far():
    def interrupt(activity, done):
        if activity == "Lowering the error" and done > 0.05:
            raise KeyboardInterrupt

    game = oracle.random_game("general", 6, (3, 3), 5)
    solution = solve(game, Safety(0), progress=interrupt)
    assert (solution.status, solution.stopped) == ("equilibrium", "interrupted")
    assert oracle.relative_regret(game, solution.policy) <= 1e-6
    assert solution.error <= min(entry.error for entry in solution.history if entry.max_regret < 4.9e-7) + 1e-3


def test_a_run_goes_on_another_way_when_the_lp_solver_fails(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: highspy.HighsModelStatus.kInfeasible)
    game = oracle.random_game("general", 4, (3, 3), 5)
    with pytest.warns(RuntimeWarning, match="cut short, and the run went on. HiGHS failed"):
        solution = solve(game, Safety(0), prefer="welfare", effort=0.1)
    assert solution.status == "equilibrium"
    assert oracle.is_equilibrium(game, solution.policy)
    assert solution.lower_bound <= oracle.least_of_largest(game, [np.eye(4)[0]], [0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sample"}, "Did you mean 'sampled'"),
        ({"prefer": "wellfare"}, "Did you mean 'welfare'"),
        ({"time_limit": 0}, "time_limit must be above 0"),
        ({"tolerance": np.nan}, "tolerance must be a finite"),
        ({"seed": -1}, "seed must be"),
        ({"method": "sampled", "max_steps": 10}, "cannot try each of this game's 64"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(make_game("hunters"), **options)


@pytest.mark.parametrize("method", ["exact", "sampled", "td"])
def test_a_game_that_needs_too_much_memory_is_refused_with_its_size(method, monkeypatch):
    monkeypatch.setattr("dbce_solver.posing.memory.MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="too large to solve: its 8 states, 64 state-action pairs"):
        solve(make_game("hunters"), method=method)
