"""Rare outcomes and rare states."""

import numpy as np
import pytest
from scipy.stats import beta
from sealed import in_true_order, simulator

from dbce_envs import MarkovGame
from dbce_envs.importers.tally import Steps, Tally
from dbce_envs.outcomes import Outcomes
from dbce_solver import Safety, certify, load, save, solve
from dbce_solver.posing.request import Posed
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.sampling import audit, learning
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.intervals import error_interval


def game_of(outcomes, **details):
    """For one agent. `outcomes[state][action]` lists a chance, a next state and the rewards."""
    pairs = [pair for state in outcomes for pair in state]
    rows = [(k, *outcome) for k, pair in enumerate(pairs) for outcome in pair]
    columns = Outcomes._make(map(np.array, zip(*rows, strict=True)))
    return MarkovGame.from_outcomes(columns, len(outcomes), (2,), **details)


def plant(risk):
    """It runs until it breaks for good."""
    return MarkovGame([[[1 - risk, risk]], [[0, 1]]], np.zeros((2, 1, 1)), (1,), 0, 0.99, terminal=[1])


def experience_of(breaks, steps):
    times = np.array([steps - breaks, breaks])
    tally = Tally.exact(np.zeros(2, int), np.arange(2), times, np.zeros((2, 1))).where(times > 0)
    return Experience(plant(breaks / steps), tally, np.array([100.0, 0]))


@pytest.mark.parametrize("breaks", [0, 4, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 30))])
def test_the_interval_of_one_chance_is_clopper_and_pearson_s(breaks):
    """Learning has seen the plant break, whatever the trial shows."""
    seen, steps = experience_of(5, 20_000), 8000
    posed = Posed.of(seen.game, Safety(1))
    choice, played = Choice(seen, posed, np.ones((2, 1)), 0.02), experience_of(breaks, steps)
    intervals = [error_interval(choice, played, steps, np.random.default_rng(seed)) for seed in range(3)]
    risks = np.array(
        [beta.ppf(0.025, max(breaks, 1e-9), steps - breaks + 1), beta.ppf(0.975, breaks + 1, steps - breaks)]
    )
    assert np.mean(intervals, axis=0) == pytest.approx(100 - 1 / (1 - 0.99 * (1 - risks)), rel=0.2, abs=0.05)


def test_a_rare_jackpot_is_found():
    """The lottery pays 3.3 on average and the wage 1."""
    outcomes = [[[(1, 0, [1.0])], [(1 / 300, 0, [1000.0]), (299 / 300, 0, [0.0])]]]
    solution = solve(simulator(game_of(outcomes, discount=0.5)))
    assert solution.solved
    assert solution.policy.ravel() == pytest.approx([0, 1], abs=1e-6)
    assert solution.game.visits.min() >= 5000


def side_room(chance):
    """Now and then play passes through a room, where two tosses of a coin are all but equally good."""
    hall = [[(1 - chance, 2, [pay]), (chance, 1, [pay])] for pay in (0.0, 1.0)]
    room = [[(odds, 0, [1.0]), (1 - odds, 0, [0.0])] for odds in (0.5, 0.52)]
    yard = [[(1, 0, [0.0])]] * 2
    return game_of([hall, room, yard], initial=0, discount=0.5)


def test_a_rare_state_counts_as_often_as_play_can_reach_it(tmp_path):
    game = side_room(0.002)
    save(solution := solve(simulator(game), max_steps=20_000), tmp_path / "a.dbce")
    assert (solution.status, solution.evidence.everywhere) == ("optimal", False)
    assert solution.evidence.gain_bound < 0.002 < 0.1 < solution.regret_bound
    assert f"no agent gains more than {solution.evidence.gain_bound:.2g} from the start" in solution.reason
    assert load(tmp_path / "a.dbce").evidence == solution.evidence


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_gain_from_the_start_is_bounded_far_below_the_regret_of_a_rare_state(seed):
    game = side_room(0.002)
    solution = solve(simulator(game), max_steps=100_000, seed=seed)
    truth = certify(game, in_true_order(solution, game))
    assert truth.deviation_gains.max() <= solution.evidence.gain_bound < 0.002
    assert max(truth.max_regret, 0.05) < solution.regret_bound


@pytest.mark.parametrize(("tries_in_the_room", "stands"), [(1, False), (50, True)])
def test_sampling_goes_on_if_the_trial_finds_a_state_that_is_hardly_tried(tries_in_the_room, stands):
    """The policy is plainly no equilibrium, but its regret has no bound until both actions in the room are tried."""
    game = side_room(0.1)

    def choice(steps, evidence):
        pair, after, times, paid = np.array(steps).T
        tally = Tally.exact(pair, after, times, paid[:, None].astype(float))
        seen = Experience(game, tally, np.array([100.0, 0, 0]))
        return Choice(seen, Posed.of(game, None), np.tile([1.0, 0], (3, 1)), 0.02, evidence=evidence)

    before = [(0, 2, 200, 0), (1, 2, 200, 1), (4, 0, 200, 0), (5, 0, 200, 0)]  # pair, next state, times, reward
    after = sorted([*before, (0, 1, 100, 0), (2, 0, 100, 0), (3, 0, tries_in_the_room, 0)])
    assert learning._stands(choice(before, None), choice(after, Evidence(doubt="It is no equilibrium."))) == stands


@pytest.mark.parametrize(("chance", "is_content"), [(0.001, True), (0.5, False)])
def test_the_gain_from_the_start_weighs_a_state_by_how_often_disobeying_gets_there(chance, is_content):
    """Obeying never leaves the hall, and wins half its tosses there. In the room it would pass up a prize."""
    hall = [[(0.5, 0, [1.0]), (0.5, 1, [1.0])], [(0.5 - chance, 0, [1.0]), (0.5, 1, [1.0]), (chance, 2, [1.0])]]
    outcomes = [hall, [[(1, 0, [0.0])]] * 2, [[(1, 0, [0.0])], [(1, 0, [3.0])]]]
    model = Model.of(game_of(outcomes, initial=0, discount=0.9))
    incentives = Incentives(model, np.tile([1.0, 0], (3, 1)))
    assert incentives.breach(0.02) is not None
    assert incentives.is_content_from_the_start(0.02) == is_content


@pytest.mark.parametrize("seed", range(20))
def test_a_few_rare_events_raise_no_markov_alarm(seed):
    rng = np.random.default_rng(seed)
    pair, after = rng.integers(4, size=3000), (rng.random(3000) < 0.001).astype(int)
    steps = Steps(pair, after, np.zeros((3000, 1)), np.arange(3000) % 10, np.zeros(3000, bool))
    assert audit.hidden(steps, np.arange(3000) > 2000, np.array([False, True]), 4, None, rng) is None
