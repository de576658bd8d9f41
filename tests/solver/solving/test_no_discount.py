"""Games with a discount of 1: who decides how long they last, and play that ends late or never."""

import json

import gymnasium
import numpy as np
import pytest

from dbce_envs import MarkovGame, from_gymnasium, from_rule, parallel_env
from dbce_solver import (
    AtLeast,
    ConvergenceWarning,
    DensityFunction,
    DensityTarget,
    Frequency,
    Safety,
    baselines,
    bench,
    certify,
    frontier,
    load,
    save,
    solve,
)
from dbce_solver.search.stages.table import STAGES


def toy_text(name, **options):
    env = gymnasium.make(next(key for key in gymnasium.registry if key.startswith(f"{name}-v")), **options)
    desc = getattr(env.unwrapped, "desc", None)
    return from_gymnasium(env, discount=1, labels={} if desc is None else {"hole": lambda s: desc.flat[s] == b"H"})


def pie(second_share):
    """Both must agree to go on to a second round. Each round shares out 1."""

    def rule(state, moves):
        first = 0.5 if state == "first" else 1 - second_share
        return [(1, "second" if state == "first" and all(moves) else None, [first, 1 - first])]

    return from_rule(rule, "first", {"ann": [0, 1], "bob": [0, 1]}, discount=1)


def test_a_constant_sum_is_not_zero_sum_if_the_agents_decide_how_long_it_lasts():
    game = pie(0.6)
    assert certify(game, np.eye(4)[[0, 0, 0]], AtLeast("second", 1, of="episodes")).equilibrium_bound == 0
    assert solve(game, prefer="welfare").welfare == pytest.approx(2)
    assert solve(game, Safety("second", of="episodes")).welfare == pytest.approx(1)


@pytest.mark.parametrize("method", [solve, baselines.planner, baselines.utilitarian])
@pytest.mark.parametrize(
    ("name", "options", "value"),
    [("CliffWalking", {}, -13), ("FrozenLake", {}, 14 / 17), ("FrozenLake", {"map_name": "8x8"}, 1)],
)
def test_the_textbook_mdps_get_their_textbook_values(name, options, value, method):
    solution = method(toy_text(name, **options), None)
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(value, abs=1e-9))
    assert method is solve or "has a higher welfare" in solution.reason


def test_such_a_game_is_solved_from_its_steps_too():
    solution = solve(parallel_env(toy_text("CliffWalking")))
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(-13))


def test_staying_safe_for_ever_is_no_equilibrium_where_a_prize_waits():
    solution = solve(toy_text("FrozenLake"), Safety("hole", of="episodes"))
    assert solution.solved
    assert (solution.welfare, solution.error) == pytest.approx((14 / 17, 3 / 17))


@pytest.mark.parametrize("of", ["episodes", "steps"])
@pytest.mark.parametrize("shunned", ["state_1", "state_4", "state_6", "state_8", "state_9"])
def test_a_detour_that_costs_nothing_is_taken(shunned, of):
    solution = solve(toy_text("FrozenLake", is_slippery=False), Safety(shunned, of=of))
    assert (solution.status, solution.error, solution.welfare) == ("optimal", 0, pytest.approx(1))
    assert solution.density.sum() == pytest.approx(7)  # the six steps of a shortest way, and the goal


def test_the_agent_dawdles_where_that_is_asked_and_costs_nothing():
    solution = solve(toy_text("FrozenLake", is_slippery=False), Frequency("state_0", 0.5, of="steps"))
    assert (solution.status, solution.parts[0].met, solution.welfare) == ("optimal", True, pytest.approx(1))


def waiting_room(waiting, leaving):
    def rule(state, moves):
        return [(1, state, [waiting])] if moves[0] == "wait" else [(1, None, [leaving])]

    return from_rule(rule, "room", {"guest": ["wait", "leave"]}, discount=1)


WAITS, LEAVES = np.eye(2)[[0, 0]], np.eye(2)[[1, 0]]


def test_a_gain_that_no_single_step_shows_is_seen():
    game = waiting_room(0, -1)
    proof = certify(game, LEAVES)
    assert (proof.max_regret, proof.deviation_gains[0], proof.is_equilibrium()) == (0, 1, False)
    solution = solve(game, Safety("room", of="steps"))
    assert (solution.solved, solution.welfare, solution.density[0]) == (True, 0, np.inf)


def test_endless_play_has_infinite_figures(tmp_path):
    game = waiting_room(-1, -5)
    proof = certify(game, WAITS, DensityTarget("room", 2))
    assert (proof.welfare, proof.density[0], proof.error) == (-np.inf, np.inf, np.inf)
    assert (proof.deviation_gains[0], proof.is_equilibrium()) == (np.inf, False)
    assert "guest gains inf" in str(proof)
    (run,) = bench.compare({"room": (game, None)}, {"wait": lambda *_: WAITS}, 1, jobs=1, path=tmp_path / "runs.jsonl")
    assert (run.status, run.welfare) == ("unconverged", None)


def test_visits_can_be_asked_for_where_they_could_be_endless():
    solution = solve(waiting_room(0, 1), DensityTarget("room", 3))
    assert (solution.status, solution.density[0]) == ("optimal", pytest.approx(3))


@pytest.mark.parametrize("stays", [0.999, 1 - 1e-8, 1])
def test_a_function_is_judged_by_the_play_in_hand_and_not_by_the_longest(stays):
    game = MarkovGame([[[stays, 1 - stays], [0, 1]], [[0, 1]] * 2], np.zeros((2, 2, 1)), (2,), 0, 1, terminal=[1])
    asked = DensityFunction(lambda visits: (visits[0] - 1.02) ** 2, [0], convex=True, minimum=0)
    assert not certify(game, LEAVES, asked).meets_bound
    solution = solve(game, asked, effort=0.1)
    assert solution.status == "equilibrium" or solution.density[0] == pytest.approx(1.02, abs=1e-3)


def test_a_frontier_may_rest():
    (point,) = frontier(waiting_room(0, -1), Safety("end", of="episodes"))
    assert (point.error, point.welfare) == (0, 0)


def test_a_solution_that_rests_is_plain_data_and_can_be_saved(tmp_path):
    solution = solve(waiting_room(0, -1))
    assert json.loads(json.dumps(solution.to_dict(), allow_nan=False))["density"] == [None, 0]
    save(solution, tmp_path / "room.dbce")
    assert load(tmp_path / "room.dbce").status == "optimal"


def tower(rungs, doors, agents=1):
    """Each door in the hall is a chance of the left stair, or a sum to leave with. Only the left stair pays at its top.

    Every rung is slippery, and a slip leads back to the hall.
    """

    def rule(at, moves):
        if at:
            return [(0.5, at + np.sign(at), [float(at == 1 - rungs)] * agents), (0.5, 0, [0] * agents)]
        kind, number = doors[moves[0]]
        if kind == "leave":
            return [(1, None, [number] * agents)]
        return [(number, -1, [0] * agents), (1 - number, 1, [0] * agents)]

    def actions(at):
        return {f"agent{k}": [0] if at else list(range(len(doors))) for k in range(agents)}

    return from_rule(rule, 0, actions, discount=1, terminal=lambda at: abs(at) == rungs)


@pytest.mark.parametrize("rungs", [10, 35, 60, 400])
def test_values_and_visits_are_true_however_long_play_lasts(rungs):
    game = tower(rungs, [("stairs", 0.25), ("stairs", 0.75)])
    proof = certify(game, "random")
    assert proof.welfare == pytest.approx(0.5, rel=1e-12)
    assert proof.density[game.state_index("0")] == pytest.approx(2.0 ** (rungs - 1), rel=1e-12)


def test_values_that_floats_cannot_follow_come_with_a_warning():
    proof = certify(tower(1100, [("stairs", 1.0), ("stairs", 1.0)]), "random")
    assert not proof.is_equilibrium()
    with pytest.warns(RuntimeWarning, match="too long for its values to be computed"):
        assert proof.values.shape == (1101, 1)


@pytest.mark.parametrize("rungs", [10, 40, 70])
def test_a_gain_at_the_end_of_very_long_play_is_not_overlooked(rungs):
    game = tower(rungs, [("leave", 0.5), ("stairs", 0.75)])
    leaves = np.tile([1.0, 0], (game.n_states, 1))
    assert not certify(game, leaves).is_equilibrium()


def test_long_play_hides_nothing_where_every_end_pays_the_same():
    solution = solve(tower(70, [("leave", 1.0), ("stairs", 1.0)]))
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(1))


@pytest.mark.parametrize("agents", [1, 2])
def test_the_search_stops_where_nothing_can_be_certified(agents):
    game = tower(36, [("stairs", 0.25), ("stairs", 0.75)], agents)
    with pytest.warns(ConvergenceWarning, match="play lasts so long"):
        solution = solve(game)
    assert solution.welfare == pytest.approx(0.75 * agents)
    assert not {stage.name for stage in STAGES} & {entry.stage for entry in solution.history}


def test_a_long_way_round_that_rounding_hides_gives_no_bound():
    rare = 2.0**-52
    moves = np.array([[[0, 0.5, 0.5], [1 - rare, rare / 4, 3 * rare / 4]], [[0, 1, 0]] * 2, [[0, 0, 1]] * 2])
    game = MarkovGame(moves, np.zeros((3, 2, 1)), (2,), 0, 1, terminal=[1, 2])
    for asked in (DensityTarget([0, 1, 0]), Safety(1, of="episodes")):
        assert certify(game, np.eye(2)[[1, 0, 0]], asked).error == pytest.approx(0.25)
        assert certify(game, np.eye(2)[[0, 0, 0]], asked).lower_bound <= 0.25


def test_a_prize_that_rounding_hides_does_not_rule_out_the_way_to_it():
    """The hall seems to be worth 1, and so less than home. But its stairs lead to 100 in the end."""

    def rule(at, moves):
        if at == "street":
            return [(1, "home", [2])] if moves[0] else [(1, 0, [0])]
        if at == 0:
            return [(1, 1, [0])] if moves[0] else [(1, None, [1])]
        return [(0.5, at + 1, [100 * (at == 69)]), (0.5, 0, [0])]

    def actions(at):
        return {"climber": [0, 1] if at in ("street", 0) else [0]}

    game = from_rule(rule, "street", actions, discount=1, terminal=lambda at: at in ("home", 70))
    goes_home = np.tile([1.0, 0], (game.n_states, 1))
    goes_home[game.state_index("street")] = 0, 1
    assert certify(game, goes_home, Safety("home", of="episodes")).equilibrium_bound == 0


def test_a_policy_that_loses_without_end_is_not_what_stands_in_the_way():
    solution = solve(waiting_room(-1, 0), Safety("end", of="episodes"))
    assert (solution.status, solution.error, solution.obstacle) == ("optimal", 1, None)
    assert baselines.planner(solution.game, solution.requirement).welfare == -np.inf


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_prize_before_the_end_leaves_no_room_for_a_hidden_gain(is_terminal):
    """Walking the wrong way takes some 4 ** 30 steps, and costs nothing."""

    def rule(at, moves):
        if at == "desk":
            return [(1, None if is_terminal else at, [0])]
        steps = (0.8, at + moves[0]), (0.2, at - moves[0])
        return [(chance, "desk" if to == 30 else max(to, 0), [float(to == 30)]) for chance, to in steps]

    solution = solve(from_rule(rule, 0, {"walker": [-1, 1]}, discount=1))
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(1))


@pytest.mark.parametrize(("signs", "asked"), [([-1, -1], DensityTarget("0")), ([-1, 1], Safety("0", of="steps"))])
def test_a_long_policy_that_nobody_would_play_costs_no_proof(signs, asked):
    def rule(at, moves):
        onwards = (0.9 if moves[0] else 0.1) - 0.05 * moves[1]
        return [(onwards, at + 1, signs), (1 - onwards, max(at - 1, 0), signs)]

    game = from_rule(rule, 0, {"ann": [0, 1], "bob": [0, 1]}, discount=1, terminal=lambda at: at == 25)
    assert solve(game, asked, effort=0.1).status == "optimal"


def test_a_choice_in_a_terminal_state_makes_nobody_a_chooser():
    rewards = np.zeros((2, 4, 2))
    rewards[0, 2:] = -1, 5
    menus = {0: [["wait", "leave"], ["watch"]]}
    game = MarkovGame(np.eye(2)[[[0, 0, 1, 1], [1] * 4]], rewards, (2, 2), 0, 1, terminal=[1], state_actions=menus)
    solution = solve(game)
    assert (solution.status, solution.certificate.deviation_gains.tolist()) == ("optimal", [0, 0])


def test_a_function_of_endless_visits_may_be_infinite():
    solution = solve(waiting_room(0, -1), DensityFunction(lambda visits: visits @ visits, convex=True), effort=0.1)
    assert (solution.solved, solution.error) == (True, np.inf)
