"""Budgets, requirements on returns, and costs in the place of labels, from a game's table."""

import json
import pickle
import warnings

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
import spending
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs import MarkovGame, from_payoffs, from_rule, make_game, parallel_env, with_horizon
from dbce_solver import (
    AtLeast,
    AtMost,
    Budget,
    DensityFunction,
    DensityTarget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Safety,
    baselines,
    certify,
    frontier,
    load,
    sample,
    save,
    solve,
    task,
)
from dbce_solver.requirements.parts import IdleRequirementWarning

CHICKEN = make_game("chicken")


def commute(traffic, rides):
    arrived = [float(traffic == "busy" and ride != "home") for ride in rides]
    return [(0.25, "busy", arrived), (0.75, "quiet", arrived)]


TOWN = from_rule(
    commute,
    "busy",
    {name: ["car", "bus", "home"] for name in ("ann", "bob")},
    discount=0.8,
    costs={
        "fuel": lambda _, rides: 4 * rides.count("car") + rides.count("bus"),
        "jam": lambda _, rides: "bus" not in rides,
    },
)
"""Both go to work on a busy day, by car or by bus alike. Busy days weigh 2 in all, of 5."""


@given(oracle.games(discounts=(0.5, 0.9)), st.integers(0, 1000), st.booleans())
def test_every_figure_is_as_defined(game, seed, has_horizon):
    rng = np.random.default_rng(seed)
    game = spending.with_costs(game.replace(labels={"bad": np.eye(game.n_states)[0]}), rng)
    game = with_horizon(game, 3) if has_horizon else game
    policy = oracle.random_policy(game, seed)
    fuel, clash = game.costs["fuel"], game.costs["clash"]
    total, returns = oracle.total(game, policy, fuel), game.initial @ oracle.evaluate(game, policy)[1]
    mean, clashes = oracle.share(game, policy, (policy * fuel).sum(axis=1), "steps"), oracle.total(game, policy, clash)
    either = np.maximum(clash, game.labels["bad"][:, None])
    cases = [
        (Budget("fuel", -1e5), total, total + 1e5),
        (Budget("fuel", -1e5, per="step"), mean, mean + 1e5),
        (Guarantee(0, 100), returns[0], 100 - returns[0]),
        (EqualReturns(within=0.01), np.ptp(returns), max(np.ptp(returns) - 0.01, 0)),
        (Safety("clash"), clashes * (1 - game.discount), clashes),
        (Safety("clash", of="episodes"), *[oracle.chance_of(game, policy, clash)] * 2),
        (Safety(["bad", "clash"], of="episodes"), *[oracle.chance_of(game, policy, either)] * 2),
        (Fairness("clash", "bad"), None, abs(oracle.total(game, policy, clash - game.labels["bad"][:, None]))),
        (DensityTarget("fuel", 3), None, abs(total - 3)),
        (DensityFunction(lambda x: x[0] - x[1], ["fuel", "clash"]), None, total - clashes),
    ]
    if has_horizon:
        in_all = oracle.total(game.replace(discount=1), policy, fuel)
        cases.append((Budget("fuel", -1e5, per="episode"), in_all, in_all + 1e5))
    for part, value, error in cases[: None if game.n_agents > 1 else 3]:
        (score,) = certify(game, policy, 2 * part).parts
        assert score.value == (None if value is None else pytest.approx(value, rel=1e-9, abs=1e-9)), part
        assert (score.error, score.weight) == pytest.approx((error, 2), rel=1e-9, abs=1e-9), part
        assert certify(game, policy, 2 * part).error == pytest.approx(2 * error, rel=1e-9, abs=1e-9)
    totals = certify(game, policy).cost_totals["fuel"]
    assert totals[:2] == pytest.approx((total, mean))
    assert totals.per_episode == (pytest.approx(in_all) if has_horizon else None)


@given(oracle.games(discounts=(0.5, 0.9)), st.integers(0, 1000))
def test_the_lower_bound_and_the_planner_are_those_of_the_linear_program(game, seed):
    rng = np.random.default_rng(seed)
    game = spending.with_costs(game.replace(labels={"bad": np.eye(game.n_states)[0]}), rng)
    game = game.replace(costs={"fuel": game.costs["fuel"] + 0.1, "clash": rng.random(game.allowed.shape) < 0.5})
    asked, terms = spending.on_totals(game, oracle.random_policy(game, seed), rng)
    least, richest = oracle.best_plan(game, terms)
    with warnings.catch_warnings(action="ignore", category=IdleRequirementWarning):
        plan = baselines.planner(game, asked)
    assert (plan.lower_bound, plan.error) == pytest.approx((least, least), rel=1e-6, abs=1e-5)
    assert plan.welfare == pytest.approx(richest, abs=1e-3)
    assert "No policy with as low an error has a higher welfare." in plan.reason


@pytest.mark.parametrize(
    ("asked", "error"),
    [
        (Safety("fuel"), 4),
        (Budget("fuel", 3), 1),
        (Budget("fuel", 5), 0),
        (Budget("fuel", 0.3, per="step"), 0.2),
        (Frequency("jam", 0.5), 0),
        (AtMost("jam", 0, of="steps") + 0.1 * Budget("fuel", 0, per="step"), 0.125),
    ],
    ids=str,
)
def test_actions_that_differ_only_in_cost_are_told_apart(asked, error):
    solution = solve(TOWN, asked, effort=0.1)
    assert solution.error == pytest.approx(error, abs=1e-5)
    assert oracle.is_equilibrium(TOWN, solution.policy)


@pytest.mark.parametrize("discount", [0.8, 1])
def test_a_budget_for_an_episode_has_no_discount(discount):
    week = with_horizon(TOWN, 5).replace(discount=discount)
    assert solve(week, Budget("fuel", 1, per="episode"), effort=0.1).error == pytest.approx(2 * (1 + 4 / 4) - 1)


def test_a_harm_on_the_last_step_counts():
    game = with_horizon(CHICKEN, 1)
    assert certify(game, np.array([[0.5, 0, 0.25, 0.25], [1, 0, 0, 0]])).share("crashes", of="episodes") == 0.25


def test_the_chance_of_a_harm_is_exact_where_play_never_ends():
    """The risk is tiny on each step, and play escapes it as rarely."""
    moves = np.array([[[1, 0], [0, 1], [1, 0]], [[0, 1]] * 3])
    game = MarkovGame(moves, np.zeros((2, 3, 1)), (3,), 0, costs={"harm": [[0, 0, 1], [0, 0, 0]]})
    policy = np.array([[1 - 4e-14, 3e-14, 1e-14], [1, 0, 0]])
    assert certify(game, policy).share("harm", of="episodes") == pytest.approx(0.25)
    assert solve(game, Frequency("harm", 0.3, of="episodes"), effort=0.1).error < 1e-6


def test_actions_with_one_mean_cost_may_differ_in_its_chance():
    """Either has a harm on half of its steps, and ends the game on half. In the second the two come together."""
    chances = sp.csr_array([[0.5, 0], [0, 0.5], [0, 0], [0, 0]])
    moves, costs = np.array([[[0.5, 0.5]] * 2, [[0, 1]] * 2]), {"harm": [[0.5, 0.5], [0, 0]]}
    game = MarkovGame(moves, np.zeros((2, 2, 1)), (2,), 0, terminal=[1], costs=costs, cost_chances={"harm": chances})
    assert solve(game, Safety("harm", of="episodes")).error == pytest.approx(0.5)
    assert solve(game, AtLeast("harm", 1, of="episodes")).error == pytest.approx(0, abs=1e-9)
    twice = game.replace(costs=dict.fromkeys("ab", costs["harm"]), cost_chances=dict.fromkeys("ab", chances))
    with pytest.raises(ValueError, match="how often they come together"):
        solve(twice, Safety(["a", "b"], of="episodes"))


def test_returns_in_a_game_of_one_round():
    assert solve(CHICKEN, Guarantee("driver_0", 9)).error == pytest.approx(2)
    fair = solve(CHICKEN, EqualReturns(), prefer="welfare")
    assert (fair.status, *fair.certificate.start_values) == ("optimal", pytest.approx(5.25), pytest.approx(5.25))
    uneven = from_payoffs([[[3.0]]], [[[1.0]]], [[[-4.0]]])
    assert solve(uneven, EqualReturns(within=2)).error == pytest.approx(5)
    assert solve(uneven, EqualReturns([0, "agent_1"], 0.5)).error == pytest.approx(1.5)


def test_a_budget_takes_a_label_with_weights():
    game = make_game("hunters")
    proof = certify(game, "random", Budget("others_out", 0.25, per="step"))
    assert (proof.parts[0].value, proof.error) == pytest.approx((1, 0.75))


@pytest.mark.parametrize("asked", [Budget("fuel", 0.3, per="step"), Budget("fuel", 1.5, per="episode")], ids=str)
def test_the_planner_proves_its_welfare_with_no_discount(asked):
    plan = baselines.planner(with_horizon(TOWN, 5).replace(discount=1), asked)
    assert plan.welfare == pytest.approx(1.5, abs=1e-5)  # a unit of fuel takes one of them to work
    assert "No policy with as low an error has a higher welfare." in plan.reason


def test_the_baselines_take_costs_and_returns():
    assert baselines.constrained(TOWN, Budget("fuel", 0), 4.5, method="exact").error <= 4.5 + 1e-6
    assert baselines.reward_modified(TOWN, Budget("fuel", 0), 0.1).error == pytest.approx(4)
    assert baselines.reward_modified(TOWN, Safety("fuel"), 0.1, method="td", max_steps=25_000, tolerance=0.5).error < 6
    with pytest.warns(UserWarning, match="not an equilibrium"):
        assert baselines.reward_modified(TOWN, Budget("fuel", 0), 2).error == 0
    with pytest.warns(UserWarning, match="not an equilibrium"):
        assert baselines.reward_modified(CHICKEN, EqualReturns(), 1).certificate.start_values.tolist() == [6, 6]
    assert baselines.reward_modified(CHICKEN, Guarantee(0, 7), 100).error == 0
    learners = baselines.q_learners(TOWN, Budget("fuel", 4), max_steps=20_000, tolerance=1)
    assert learners.parts[0].value < 6  # at random it is 16.7, and by car 16


def test_a_frontier_shows_the_budget_s_own_figure():
    front = frontier(from_payoffs([1.0, 3.0], discount=0).replace(costs={"fuel": [[1, 2]]}), Budget("fuel", 1))
    assert [point.parts[0].value for point in front] == [2]
    assert "2 missed" in str(front)


@pytest.mark.parametrize("seed", range(2))
def test_noise_in_the_moves_does_not_choose_between_like_actions(seed):
    solution = solve(parallel_env(TOWN), Safety("fuel"), seed=seed)
    assert (solution.solved, solution.error) == (True, pytest.approx(4))


def test_a_report_speaks_in_the_cost_s_units():
    solution = solve(TOWN, Budget("fuel", 0.3, per="step"), effort=0.1)
    assert "misses 'a budget of 0.3 for fuel per step' by 0.2." in solution.reason
    report = " ".join(str(solution).split())
    assert "a budget of 0.3 for fuel per step 0.5 missed by 0.2" in report
    assert "in units of fuel per step" in report
    assert "share" not in report.lower()
    assert "by 0.3 per step" in solve(TOWN, AtMost("fuel", 0.5)).reason
    assert json.loads(json.dumps(solution.to_dict()))["parts"][0]["value"] == pytest.approx(0.5)


def test_a_score_unpacks_as_it_always_has():
    score = pickle.loads(pickle.dumps(certify(TOWN, "random", Guarantee("ann", 9)).parts[0]))
    _, weight, error, met, share, missed_by = score
    assert (weight, error, met, share, missed_by) == (1, pytest.approx(9 - 4 / 3), False, None, None)
    assert score.value == pytest.approx(4 / 3)


def test_tasks_and_saved_files_hold_them(tmp_path):
    terms = {"budget": {"fuel": 2, "jam": 1}, "per": {"jam": "step"}, "at_most": {"jam": 0.5}, "of": "steps"}
    game = TOWN.replace(tasks={"all": terms | {"guarantee": {"bob": 1}, "equal_returns": True, "within": 0.5}})
    asked = Budget("fuel", 2) + Budget("jam", 1, per="step") + AtMost("jam", 0.5, of="steps")
    asked += Guarantee("bob", 1) + EqualReturns(within=0.5)
    assert task(game, "all") == asked
    save(solution := solve(game, asked + EqualReturns(["ann", 1]), refine=False), tmp_path / "town.dbce")
    found = load(tmp_path / "town.dbce")
    assert (found.requirement, found.error) == (solution.requirement, solution.error)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: AtMost("fuel", 1.5), r"use Budget\(cost, limit\)"),
        (lambda: Budget("fuel", np.inf), "limit must be a finite number"),
        (lambda: Budget("fuel", 1, per="steps"), "per must be 'step' or 'episode'"),
        (lambda: Budget("fule", 1), "Did you mean 'fuel'"),
        (lambda: Budget("fuel", 1, per="episode"), "from the state 'busy' play can go on for ever"),
        (lambda: Safety("fuel", of="episodes"), "this cost has weights, such as 8"),
        (lambda: Guarantee("anne", 1), "Unknown agent 'anne'. Did you mean 'ann'"),
        (lambda: Guarantee(2, 1), "agent is too large"),
        (lambda: Guarantee(0.5, 1), "An agent is a name or an index"),
        (lambda: Guarantee("ann", np.nan), "at_least must be a finite number"),
        (lambda: EqualReturns("ann"), "two or more different agents"),
        (lambda: EqualReturns(["ann", 0]), "has only ann"),
        (lambda: EqualReturns(["ann", "cy"]), "Unknown agent 'cy'"),
        (lambda: EqualReturns(within=-1), "within must not be negative"),
        (lambda: task(TOWN.replace(tasks={"t": {"avoid": "jam", "per": "step"}}), "t"), "no part has a period"),
    ],
)
def test_a_bad_question_is_refused(ask, words):
    with pytest.raises(ValueError, match=words):
        solve(TOWN, ask())


def test_a_cost_that_is_never_paid_gets_a_warning():
    with pytest.warns(IdleRequirementWarning, match="zero on every step"):
        solve(TOWN.replace(costs={"toll": np.zeros((2, 9))}), Budget("toll", 1))


@pytest.mark.parametrize("discount", [0.8, 1])
def test_played_episodes_bear_out_the_certificate(discount):
    game = with_horizon(TOWN, 4).replace(discount=discount)
    policy = oracle.random_policy(game, 0) ** 3
    policy /= policy.sum(axis=1, keepdims=True)
    run = sample(game, policy, episodes=20_000, steps=5)
    assert (run.costs["fuel"][:, 4] == 0).all()
    for part in (
        *(Budget("fuel", 1, per=per) for per in (None, "step", "episode")),
        Guarantee("ann", 3),
        EqualReturns(),
        AtMost("jam", 0.1, of="steps"),
        Safety(["jam", "quiet@1"], of="episodes"),
    ):
        assert run.distance(part)[:, -1].mean() == pytest.approx(certify(game, policy, part).error, rel=0.02, abs=0.02)
    assert run.share("fuel", "discounted") == pytest.approx(certify(game, policy).share("fuel"), rel=0.02)


def test_episodes_that_are_cut_short_stand_for_the_whole_discounted_total():
    run = sample("hunters", "random", episodes=400, steps=100)
    assert run.distance(Budget("hunts", 140))[:, -1].mean() == pytest.approx(10, abs=1.5)


def test_a_budget_on_several_costs_is_on_their_sum():
    policy = np.eye(9)[[0, 0]]
    asked = Budget(["fuel", "jam", "busy"], 1)
    assert certify(TOWN, policy, asked).parts[0].value == pytest.approx(8 * 5 + 5 + 2)
    assert sample(TOWN, policy, episodes=2000, steps=50).distance(asked)[0, -1] == pytest.approx(46, abs=0.1)


def test_a_cost_with_units_is_never_shown_in_per_cent():
    solution = solve(TOWN, AtMost("fuel", 0.25, of="steps") + Safety("fuel", of="steps"), effort=0.1)
    head = " ".join(str(solution).partition("Error ")[0].split())
    assert "at most 0.25 of fuel per step" in head
    assert "%" not in head
    assert "share" not in head


@pytest.mark.parametrize("length", [2**20, 2**29, 2**36])
def test_a_limit_is_judged_at_its_own_size_where_long_play_cancels(length):
    """Ann wins 1 and loses 1 by turns, and play can end only after a win."""
    moves = [[[0, 1 - 1 / length, 1 / length]], [[1, 0, 0]], [[0, 0, 1]]]
    rewards = np.array([[[1, 0]], [[-1, 0]], [[0, 0]]])
    game = MarkovGame(moves, rewards, (1, 1), 0, 1, terminal=[2], costs={"debt": rewards[:, :, 0]})
    for missed, met in [
        (Guarantee(0, 1.01), Guarantee(0, 1)),
        (Budget("debt", 0.99), Budget("debt", 1)),
        (EqualReturns(within=0.99), EqualReturns(within=1)),
    ]:
        proof = certify(game, "random", missed)
        assert (proof.parts[0].met, proof.error) == (False, pytest.approx(0.01, rel=0.01))
        assert certify(game, "random", met).parts[0].met
        assert certify(game, "random", missed + Budget(0, length)).error_precision < 0.01
