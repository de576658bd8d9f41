"""Solving for each measure, by every method."""

import measured
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import slow_after
from searching import seeds

from dbce_envs import Simulator, make_game, parallel_env, with_horizon
from dbce_solver import (
    AtLeast,
    AtMost,
    ConvergenceWarning,
    DensityTarget,
    Fairness,
    Frequency,
    Safety,
    baselines,
    bench,
    certify,
    frontier,
    solve,
    task,
)

CHAINS = st.sampled_from([("steps", True), ("steps", False), ("episodes", True)])


@settings(max_examples=15)
@given(seeds, CHAINS, st.booleans())
def test_where_every_policy_is_an_equilibrium_the_answer_is_the_lps(seed, chain, wants_most):
    (of, ends), sign = chain, -1 if wants_most else 1
    game = measured.random_game(seed, ends=ends)
    solution = solve(game, AtLeast("bad", 1, of=of) if wants_most else Safety("bad", of=of))
    assert solution.status == "optimal"
    assert solution.parts[0].share == pytest.approx(measured.extreme_share(game, "bad", of, sign), abs=1e-6)
    assert solution.lower_bound == pytest.approx(solution.error, abs=1e-6)


@settings(max_examples=10)
@given(seeds, CHAINS, st.floats(0.05, 0.95))
def test_any_share_between_the_extremes_is_met(seed, chain, way):
    of, ends = chain
    game = measured.random_game(seed, ends=ends)
    least, most = (measured.extreme_share(game, "bad", of, sign) for sign in (1, -1))
    solution = solve(game, Frequency("bad", wanted := least + way * (most - least), of=of))
    assert solution.status == "optimal"
    assert oracle.share(game, solution.policy, game.labels["bad"], of) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_sum_of_three_measures_that_some_policy_meets_is_met(seed):
    game = measured.random_game(seed)
    some = certify(game, oracle.random_policy(game, seed))
    parts = [
        Frequency(state, some.share(state, of), of=of) for state, of in enumerate(["episodes", "steps", "discounted"])
    ]
    assert [part.met for part in solve(game, sum(parts)).parts] == [True] * 3


@pytest.mark.parametrize("steps", [20, None])
@pytest.mark.parametrize("prefer", [None, "welfare"])
def test_a_tenth_of_the_steps_is_a_tenth_in_every_run(steps, prefer):
    game = measured.patrol(steps)
    solution = solve(game, Frequency("charger", 0.1, of="steps"), prefer=prefer)
    assert (solution.status, len(solution.certificate.recurrent_classes)) == ("optimal", 1)
    assert oracle.share(game, solution.policy, game.labels["charger"], "steps") == pytest.approx(0.1, abs=1e-6)


def test_a_game_that_never_ends_can_avoid_a_state_for_ever_and_an_unproved_bound_is_not_claimed():
    game = measured.patrol(None)
    assert solve(game, Safety("charger", of="episodes")).error == 0
    # Any chance of going there adds up to 1, and none to 0.
    half = solve(game, Frequency("charger", 0.5, of="episodes"), effort=0.1)
    assert (half.status, half.error, half.lower_bound) == ("equilibrium", pytest.approx(0.5), 0)


def test_two_chances_are_balanced():
    game = measured.random_game(2)
    solution = solve(game, Fairness(0, 1, of="episodes"))
    first, second = (oracle.share(game, solution.policy, np.eye(6)[state], "episodes") for state in (0, 1))
    assert (solution.status, first) == ("optimal", pytest.approx(second, abs=1e-6))


@pytest.mark.parametrize("effort", slow_after(1, [0.1, 1]))
@pytest.mark.parametrize(("of", "ends"), slow_after(1, [("steps", True), ("steps", False), ("episodes", True)]))
def test_with_incentives_no_equilibrium_of_a_baseline_has_a_lower_share(of, ends, effort):
    game, asked = measured.random_game(3, (3, 3), ends, paid=True), Safety("bad", of=of)
    solution = solve(game, asked, effort=effort)
    assert oracle.is_equilibrium(game, solution.policy)
    rivals = solve(game, Safety("bad"), effort=effort), baselines.utilitarian(game, effort=effort)
    assert solution.error <= min(certify(game, rival.policy, asked).error for rival in rivals) + 1e-4
    assert solution.lower_bound == pytest.approx(measured.extreme_share(game, "bad", of), abs=1e-6)


@pytest.mark.parametrize("method", ["exact", "sampled", "td"])
@pytest.mark.parametrize("discount", [0.99, 1])
def test_every_method_meets_a_share_of_steps(method, discount):
    game = measured.patrol(5).replace(discount=discount)
    asked = Frequency("charger", 0.2, of="steps") + AtMost("charger", 0.6, of="episodes")
    solution = solve(game, asked, method=method, **({"max_steps": 2000, "max_iterations": 5} if method == "td" else {}))
    assert (solution.status, solution.parts[0].share) == ("optimal", pytest.approx(0.2, abs=1e-6))


@pytest.mark.parametrize("seed", range(3))
def test_with_no_discount_one_agent_gets_the_value_of_backward_induction(seed):
    game, values = oracle.random_game("general", 4, (3,), seed), np.zeros(4)
    for _ in range(6):
        values = (game.rewards[:, :, 0] + oracle.dense(game) @ values).max(axis=1)
    assert solve(with_horizon(game, 6).replace(discount=1)).welfare == pytest.approx(values.mean())


@pytest.mark.parametrize(
    ("method", "effort", "tolerance"),
    slow_after(2, [("exact", 0.05, None), ("sampled", 0.05, 0.02), ("exact", 0.3, None), ("sampled", 0.3, None)]),
)
@pytest.mark.parametrize("shift", slow_after(1, [0, -2]))
def test_with_no_discount_a_game_with_cycles_is_solved(method, effort, tolerance, shift):
    game = measured.random_game(4, paid=True, discount=1)
    game = game.replace(rewards=game.rewards + shift * (np.arange(6) < 5)[:, None, None])
    solution = solve(game, Safety("bad"), method=method, prefer="welfare", effort=effort, tolerance=tolerance)
    assert solution.solved
    assert oracle.is_equilibrium(game, solution.policy, 1.01 * solution.settings.tolerance)
    assert solution.error == pytest.approx(oracle.share(game, solution.policy, game.labels["bad"], "steps"))
    assert solution.values == pytest.approx(oracle.evaluate(game, solution.policy)[1])


def test_with_no_discount_a_density_is_the_visits_in_an_episode():
    solution = solve(measured.patrol(5).replace(discount=1), DensityTarget("charger", 1.5))
    assert solution.certificate.share("charger") == pytest.approx(1.5 / 5)


def test_a_tasks_parts_take_one_measure_or_each_its_own():
    limits = {"at_most": {"fell": 0.01}, "at_least": {"0": 0.1}}
    game = measured.cliff().replace(
        tasks={"all": limits | {"of": "steps"}, "each": limits | {"of": {"fell": "episodes"}}}
    )
    assert task(game, "all") == AtMost("fell", 0.01, of="steps") + AtLeast("0", 0.1, of="steps")
    assert task(game, "each") == AtMost("fell", 0.01, of="episodes") + AtLeast("0", 0.1)
    with pytest.raises(ValueError, match="'fall', which no part names"):
        task(game.replace(tasks={"slip": limits | {"of": {"fall": "steps"}}}), "slip")


@pytest.mark.parametrize(("of", "discount"), slow_after(1, [("episodes", 0.9), ("steps", 0.9), ("steps", 1)]))
@pytest.mark.parametrize(("max_steps", "effort"), slow_after(1, [(10_000, 0.05), (30_000, 1)]))
def test_a_simulators_interval_covers_the_true_share(of, discount, max_steps, effort):
    game = measured.random_game(5, (3,), paid=True, discount=discount)
    env = Simulator(parallel_env(game), state=lambda env, _: env.unwrapped.state_index, discount=discount)
    solution = solve(env, Safety([0, 1], of=of), max_steps=max_steps, tolerance=0.2, effort=effort)
    policy = solution.policy[[solution.game.state_index(state) for state in range(6)]]
    low, high = solution.error_interval
    assert low <= oracle.share(game, policy, game.labels["bad"], of) <= high < low + 0.2
    assert solution.game.discount == discount


def test_a_simulator_that_need_not_end_cannot_do_without_a_discount():
    with pytest.warns(ConvergenceWarning, match="play can go on for ever from the state"):
        solution = solve(Simulator(parallel_env(measured.patrol(None)), discount=1), max_steps=2000)
    assert solution.status == "unconverged"


@pytest.mark.parametrize("effort", slow_after(1, [0.05, 1]))
def test_a_frontier_speaks_in_the_share_that_was_asked_for(effort):
    game, asked = with_horizon(make_game("hunters"), 4), AtMost("unguarded", 0.6, of="episodes")
    front = frontier(game, asked, points=3, effort=effort)
    assert f"{asked}" in " ".join(str(front).split())
    for point in front:
        assert point.parts[0].share == pytest.approx(
            oracle.share(game, point.policy, game.labels["unguarded"], "episodes")
        )


def test_a_sweep_scores_every_baseline_in_the_measure():
    game, asked = measured.cliff(), Safety("fell", of="episodes")
    methods = {name: bench.method(name, max_steps=4000) for name in ("exact", "utilitarian", "rm-20", "iql", "planner")}
    errors = {run.method: run.error for run in bench.compare({"cliff": (game, asked)}, methods, 1, jobs=1)}
    assert errors.pop("iql") < 1 - 0.9**5
    assert errors == pytest.approx({"exact": 1 - 0.9**5, "utilitarian": 1 - 0.9**5, "rm-20": 0, "planner": 0})
