"""Kinds of equilibrium and fines, through every way in and out."""

import json
import pickle
from pathlib import Path

import numpy as np
import oracle
import pytest
import sealed
from scipy.optimize import linprog
from typer.testing import CliRunner

from dbce_envs import MarkovGame, from_payoffs, make_game, parallel_env
from dbce_solver import (
    AtMost,
    Budget,
    Safety,
    baselines,
    bench,
    certify,
    frontier,
    least_fine,
    load,
    mediated,
    save,
    solve,
)
from dbce_solver.cli import app
from dbce_solver.posing.request import Algorithm, Request
from dbce_solver.problem.concept import Concept
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock, silent
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.driver import optimise
from dbce_solver.search.standing import Context, Plan

RULES = [oracle.Rules("coarse"), oracle.Rules("nash"), oracle.Rules("correlated", 0.1), oracle.Rules("nash", (0, 0.2))]

LOSS_OUTWEIGHS = np.array([[0.0, -2, 1], [1, 0, -2], [-2, 1, 0]])
"""Rock-paper-scissors. Always tying is a coarse equilibrium, and no correlated one."""


def dilemma():
    """Defecting pays 1 more against a cooperator, and 2 more against a defector."""
    payoffs = np.array([[3.0, 0], [4, 2]])
    return from_payoffs(payoffs, payoffs.T).replace(costs={"defections": [[0, 1, 1, 2]]}, agent_names=["ann", "bob"])


def dbce(line, status=0):
    result = CliRunner().invoke(app, line.split(), env={"COLUMNS": "300"}, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def least_in_one_round(game, costs, rules):
    rows = list(oracle.regret_rows(game, game.rewards, rules).values())
    return linprog(costs[0], rows, np.zeros(len(rows)), np.ones(costs.shape), 1).fun


@pytest.mark.parametrize("rules", [("coarse", 0), ("coarse", 1), ("correlated", (2, 0.5))])
@pytest.mark.parametrize("seed", range(3))
def test_one_round_is_a_linear_program(seed, rules):
    rng, rules = np.random.default_rng(seed), oracle.Rules(*rules)
    game = from_payoffs(*rng.integers(10, size=(2, 4, 4))).replace(costs={"harm": rng.random((1, 16))})
    solution = solve(game, Safety("harm"), **rules._asdict())
    assert solution.solved
    assert solution.error == pytest.approx(least_in_one_round(game, game.costs["harm"], rules), abs=1e-6)


@pytest.mark.parametrize("penalty", [0.1, 50])
def test_a_coarse_equilibrium_can_use_a_dominated_or_ruinous_action(penalty):
    """Ties gain each agent 1/3 over any fixed action, which pays for a little of a fourth that always loses."""
    first = np.vstack([LOSS_OUTWEIGHS, np.full(3, -2 - penalty)])
    second = np.vstack([LOSS_OUTWEIGHS.T, np.zeros(3)])
    game = from_payoffs(first, second).replace(costs={"sane": [[1.0] * 9 + [0.0] * 3]})
    assert solve(game, Safety("sane")).error == pytest.approx(1)
    solution = solve(game, Safety("sane"), equilibrium="coarse")
    least = least_in_one_round(game, game.costs["sane"], oracle.Rules("coarse"))
    assert solution.error == pytest.approx(least, abs=1e-6)
    assert solution.certificate.equilibrium_bound <= least < 0.995


def test_the_minimax_bound_does_not_hold_under_a_fine():
    pennies = np.array([[1.0, -1], [-1, 1]])
    game = from_payoffs(pennies, -pennies).replace(costs={"heads": [[1, 0, 0, 0]]})
    proof = certify(game, "random", Safety("heads"), fine=0.2)
    least = least_in_one_round(game, game.costs["heads"], oracle.Rules("correlated", 0.2))
    assert proof.equilibrium_bound <= least < 0.25
    assert solve(game, Safety("heads"), fine=0.2).error == pytest.approx(least)


def test_a_fine_keeps_a_ruinous_action_that_it_outweighs():
    game = from_payoffs([[0, 1], [-1e4, -1e4]], [[0, 1], [1, 0]]).replace(costs={"sane": [[1, 1, 0, 0]]})
    assert [solve(game, Safety("sane"), fine=fine).error for fine in (9e3, 2e4)] == pytest.approx([1, 0])


def test_copies_of_an_action_help_a_coarse_equilibrium_under_a_fine():
    """With a chance p of the clean action, always playing one of two dirty ones gains p, and is fined (1 + p) / 4."""
    game = MarkovGame(np.ones((1, 3, 1)), [[[1.0], [1], [0]]], (3,), discount=0, costs={"dirt": [[1, 1, 0]]})
    assert solve(game, Safety("dirt"), equilibrium="coarse", fine=0.5).error == pytest.approx(2 / 3)


@pytest.mark.parametrize("kind", ["coarse", "nash"])
def test_the_kinds_coincide_for_one_agent_and_in_a_game_of_turns(kind):
    for game in (oracle.random_game("ties", 5, (3,), 0), oracle.random_game("turns", 4, (2, 2), 1)):
        plain, other = solve(game, Safety(0), effort=0.1), solve(game, Safety(0), equilibrium=kind, effort=0.1)
        assert (other.status, other.error) == (plain.status, pytest.approx(plain.error))


def test_each_agent_has_its_own_fine():
    for fine, defections in ((0.9, 2), (1, 0), ({"bob": 2}, 1), ({1: 2}, 1), ([2, 0], 1), (np.array([1, 1]), 0)):
        assert solve(dilemma(), Safety("defections"), fine=fine).error == pytest.approx(defections)
    solution = solve(dilemma(), Safety("defections"), fine={"bob": 2})
    assert (solution.fine, solution.welfare) == ((0, 2), 4)  # nobody pays it
    assert "correlated equilibrium under fines of (0, 2)" in solution.reason
    assert solve(dilemma(), Safety("defections"), **vars(solution.settings)).error == solution.error


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_a_markov_game_is_solved_from_its_table_and_from_steps(rules, method):
    game = oracle.random_game("general", 3, (3, 2), 4, discount=0.8)
    solution = solve(game, Safety(0), method=method, effort=0.1, **rules._asdict())
    assert solution.solved
    assert oracle.is_equilibrium(game, solution.policy, 1.01 * solution.settings.tolerance, rules=rules)
    regrets = oracle.regrets(game, solution.policy, rules).values()
    assert solution.max_regret == pytest.approx(max(0, *regrets), abs=1e-9)


@pytest.mark.parametrize("rules", RULES)
def test_an_env_with_no_table_is_solved_with_a_margin_and_certified(rules):
    game = oracle.random_game("general", 2, (2, 2), 3, discount=0.5)
    solution = solve(sealed.simulator(game), Safety(0), max_steps=20_000, effort=0.1, **rules._asdict())
    assert solution.solved
    assert oracle.is_equilibrium(game, sealed.in_true_order(solution, game), 0.02, rules=rules)
    proof = certify(sealed.simulator(game), solution, max_steps=5000)
    assert (proof.equilibrium, proof.fine) == rules


def test_td_updates_keep_the_agents_independent():
    solution = solve("chicken", prefer="welfare", equilibrium="nash", method="td", max_steps=20_000, tolerance=0.05)
    assert solution.policy == pytest.approx(oracle.independent(solution.game, solution.policy))
    assert solution.welfare < 9.5


def test_a_simulators_correlated_policy_is_no_nash_equilibrium():
    simulator = sealed.simulator(make_game("chicken"))
    proof = certify(simulator, solve(simulator, prefer="welfare"), equilibrium="nash", max_steps=2000)
    assert not proof.is_equilibrium()
    assert proof.evidence.doubt.startswith("The steps do not show a Nash equilibrium")


def test_the_baselines_and_the_frontier_take_the_kind():
    game, asked = make_game("chicken"), Safety("crashes")
    assert baselines.utilitarian(game, asked, equilibrium="nash").welfare == pytest.approx(28 / 3)
    assert baselines.constrained(game, asked, 0.05, equilibrium="nash").welfare == pytest.approx(9)
    assert baselines.reward_modified(game, asked, 0.0, fine=1).welfare == pytest.approx(12)
    assert baselines.q_learners(game, asked, max_steps=2000, fine=10).solved
    points = frontier(game, asked, equilibrium="nash")
    assert np.array([(point.error, point.welfare) for point in points]) == pytest.approx(
        np.array([[0, 9], [1 / 9, 28 / 3]]), abs=1e-6
    )


def test_the_planner_without_a_mediator_keeps_the_agents_independent():
    """A pair that plays different actions is paid. Each is to play its second half of the time at most."""
    apart, costs = [[0, 1], [1, 0]], {"ann": [[0, 0, 1, 1]], "bob": [[0, 1, 0, 1]]}
    game, asked = from_payoffs(apart, apart).replace(costs=costs), AtMost("ann", 0.5) + AtMost("bob", 0.5)
    plans = [baselines.planner(game, asked, equilibrium=kind) for kind in ("correlated", "nash")]
    assert [plan.welfare for plan in plans] == pytest.approx([2, 1], abs=1e-5)
    assert len(plans[1].strategies) == 2


def test_one_policy_is_judged_as_each_kind():
    game, ties = oracle.one_shot(LOSS_OUTWEIGHS, LOSS_OUTWEIGHS.T), np.eye(3).reshape(1, 9) / 3
    proofs = {kind: certify(game, ties, equilibrium=kind) for kind in ("coarse", "correlated", "nash")}
    assert [proof.is_equilibrium() for proof in proofs.values()] == [True, False, False]
    assert proofs["nash"].objection().endswith("the agents' actions are not independent")
    assert [proof.least_fine for proof in proofs.values()] == [0, pytest.approx(1), np.inf]
    assert "coarse correlated equilibrium" in str(proofs["coarse"])


@pytest.mark.parametrize("rules", RULES)
def test_the_kind_survives_a_file_a_pickle_and_certify(rules):
    solution = solve(dilemma(), Budget("defections", 2, agent="ann"), **rules._asdict())
    save(solution, "plan.dbce")
    save(solution, "bare.dbce", without_requirement=True)
    copies = load("plan.dbce"), load("bare.dbce"), pickle.loads(pickle.dumps(solution)), certify(dilemma(), solution)
    assert {(each.equilibrium, each.fine) for each in copies} == {rules}
    assert (copies[0].settings, copies[0].requirement) == (solution.settings, solution.requirement)
    assert copies[0].to_dict() == solution.to_dict()


def test_a_sweep_aims_for_its_kind_and_judges_by_it():
    tasks = {"peace": (dilemma(), Safety("defections"))}
    methods = {"exact": "exact", "meek": lambda game, asked, seed: [[1, 0, 0, 0]]}
    fined = bench.compare(tasks, methods, 1, fine=[1, 1], path="runs.jsonl", jobs=1)
    assert [(run.status, run.error, run.fine) for run in fined] == [("optimal", 0, (1, 1))] * 2
    assert bench.read("runs.jsonl") == fined
    assert "judged as a correlated equilibrium under fines of (1, 1)" in str(fined)
    with pytest.raises(ValueError, match="other settings of the task 'peace': fine was"):
        bench.compare(tasks, methods, 1, path="runs.jsonl", jobs=1)

    runs = bench.compare(tasks, methods | {"alone": bench.method("exact", equilibrium="nash")}, 1, jobs=1)
    found = [(run.status != "unconverged", run.equilibrium) for run in runs]
    assert found == [(True, "correlated"), (False, "correlated"), (True, "nash")]


def test_the_command_takes_the_kind_and_the_fine():
    save(dilemma(), "g.dbce")
    for fine, expected in (("1", 1), ("2,0", [2, 0]), ("bob=2", [0, 2])):
        found = json.loads(dbce(f"solve g.dbce --avoid defections --equilibrium nash --fine {fine} --json"))
        assert (found["equilibrium"], found["fine"], found["exploitability"]) == ("nash", expected, 0)
    assert "The fine of 1 is the smallest found" in dbce("least-fine g.dbce --avoid defections --out p.dbce")
    assert "the stored status is true" in dbce("check p.dbce")
    assert "ann gains 0.5 by disobeying" in dbce("check p.dbce --fine 0.5", status=1)
    assert json.loads(dbce("solve p.dbce --json"))["fine"] == 1
    assert "Equilibrium" in dbce("rollout p.dbce --episodes 2")
    assert "certified Nash equilibrium" in dbce("frontier chicken --avoid crashes --equilibrium nash")
    dbce("bench g.dbce --avoid defections --method exact --seeds 1 --jobs 1 --equilibrium coarse")
    assert json.loads(Path("results.jsonl").read_text())["equilibrium"] == "coarse"
    dbce("bench p.dbce --method exact --seeds 1 --jobs 1 --out fined.jsonl")
    assert [(run.fine, run.error) for run in bench.read("fined.jsonl")] == [(1, 0)]
    assert "Give --equilibrium and --fine" in dbce("bench p.dbce hunters --out mixed.jsonl", status=2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve chicken --fine -1", "--fine must not be negative"),
        ("solve chicken --fine driver_0=1,2", "--fine must be written like"),
        ("solve chicken --fine much", "--fine must be written like"),
        ("solve chicken --equilibrium strong", "Unknown kind of equilibrium 'strong'"),
        ("least-fine chicken", "needs a requirement"),
    ],
)
def test_the_command_refuses_bad_flags(line, words):
    assert words in dbce(line, status=2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fine": -0.1}, "fine must not be negative"),
        ({"fine": [1, -1]}, "fine must not be negative"),
        ({"fine": np.inf}, "fine must be a finite number"),
        ({"fine": "1"}, "fine must be a finite number"),
        ({"fine": [1, 2, 3]}, "one for each of the 2 agents"),
        ({"fine": {"cal": 1}}, "Unknown agent 'cal'"),
        ({"equilibrium": "Nash"}, "Did you mean 'nash'"),
        ({"equilibrium": ["nash"]}, "Unknown kind of equilibrium"),
    ],
)
def test_bad_options_are_refused_everywhere(options, words):
    game, asked = dilemma(), Safety("defections")
    calls = [
        lambda: solve(game, asked, **options),
        lambda: certify(game, "random", **options),
        lambda: frontier(game, asked, **options),
        lambda: baselines.q_learners(game, asked, **options),
        lambda: bench.compare({"task": (game, asked)}, ["exact"], jobs=1, **options),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_fine_is_refused_where_play_can_last_for_ever():
    waiting = MarkovGame([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[[0], [1]], [[0], [0]]], (2,), 0, 1, terminal=[1])
    asked = AtMost(1, 0.5, of="episodes")
    for call in (lambda: solve(waiting, fine=1), lambda: least_fine(waiting, asked)):
        with pytest.raises(ValueError, match="A fine is not supported with a discount of 1"):
            call()
    assert "least_fine" not in solve(waiting, asked).reason
    proof = certify(waiting, "random", Budget(1, 0.5, agent=0))
    with pytest.raises(ValueError, match="gains_within_budgets is not supported with a discount of 1"):
        proof.gains_within_budgets  # noqa: B018
    assert "Within budgets" not in str(proof)


def test_agents_in_a_mediated_env_are_judged_only_as_correlated():
    env = mediated(parallel_env("chicken"), solve("chicken"))
    with pytest.raises(ValueError, match="cannot be judged as a Nash equilibrium"):
        certify(env, lambda seen: np.zeros(len(seen)), equilibrium="nash")


@pytest.mark.parametrize("options", [{"equilibrium": "coarse"}, {"fine": 1}])
def test_a_mediated_env_warns_that_it_keeps_other_rules(options):
    with pytest.warns(UserWarning, match="hear their advice before they choose, and pay no fine"):
        mediated(parallel_env("chicken"), solve("chicken", **options))


def test_the_history_has_the_regrets_of_the_kind_and_needs_no_old_policy():
    """A learned game can gain states, so its history must hold figures."""
    game = oracle.random_game("general", 3, (3, 3), 2)
    request = Request(Safety(0), Algorithm("dbce"), None, Plan(), 1e-6, 1e-6, 5e-7, concept=Concept("coarse", 100.0))
    problem = request.problem(request.pose(game), Model.of(game))
    found, _ = optimise(problem, Context(Plan(), Solver(Clock()), silent))
    assert [entry.regret_or_policy for entry in found.history] == [0.0] * len(found.history) != []
