"""Episodes that stop before their game is over, and truncations that are its end."""

from functools import partial

import gymnasium
import habits
import numpy as np
import pytest
from gymnasium import spaces
from habits import Habits
from marks import slow_after

from dbce_envs import MarkovGame, Simulator, from_rollouts
from dbce_envs.importers.tally import Tally
from dbce_solver import ConvergenceWarning, Safety, bench, certify, load, mediated, rollout, save, solve
from dbce_solver.sampling.experience import Experience

pytestmark = pytest.mark.usefixtures("short_rounds")


class Loan(gymnasium.Env):
    """Borrowing on the first step pays 1, and costs 50 when the loan is due. It shows the day, and the debt."""

    observation_space, action_space = spaces.MultiDiscrete([10**6, 2]), spaces.Discrete(2)

    def __init__(self, due):
        self.due = due

    def reset(self, seed=None, options=None):
        self.day = self.debt = 0
        return (0, 0), {}

    def step(self, action):
        borrowed = int(action) if self.day == 0 else 0
        self.day, self.debt = self.day + 1, self.debt + borrowed
        is_due = self.day == self.due
        return (self.day, self.debt), borrowed - 50.0 * self.debt * is_due, is_due, False, {}


def loan(due, **options):
    return Simulator(partial(Loan, due), labels={"ruin": lambda seen: seen == (due, 1)}, **options)


def borrow(seen):
    return np.ones(len(seen), int)


@pytest.mark.parametrize(("due", "discount"), slow_after(1, [(260, 1), (251, 0.99), (700, 0.999)]))
def test_play_goes_on_while_what_follows_can_matter(due, discount):
    solution = solve(loan(due, discount=discount))
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(0, abs=1e-4))
    found = certify(loan(due, discount=discount), borrow)
    assert found.regret_bound == found.evidence.gain_bound == pytest.approx(50 * discount ** (due - 1) - 1)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_workers")
def test_other_processes_play_on_too():
    solution = solve(loan(300, discount=1), jobs=2)
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(0, abs=1e-4))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_state_that_is_slow_to_leave_is_not_taken_for_a_dead_end(seed):
    class Slow(Loan):
        def reset(self, seed=None, options=None):
            gymnasium.Env.reset(self, seed=seed)
            return super().reset()

        def step(self, action):
            if self.day and self.np_random.random() > 0.05:
                return (self.day, self.debt), 0.0, False, False, {}
            return super().step(action)

    found = certify(Simulator(Slow(30), discount=0.999), borrow, max_steps=150_000, seed=seed)
    a_day = 0.999 * 0.05 / (1 - 0.999 * 0.95)
    assert found.welfare == pytest.approx(1 - 50 * a_day**29, rel=0.1)


@pytest.mark.slow
def test_a_late_label_matters_if_the_requirement_has_no_discount():
    found = certify(loan(260, discount=0.5), borrow, Safety("ruin", of="episodes"))
    assert found.error_interval == pytest.approx((1, 1), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The label 'ruin' is zero in every state")
@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.parametrize("limit", [{"episode_steps": 20}, {"max_states": 600}], ids=str)
def test_a_cut_that_matters_and_cannot_move_leaves_nothing_shown(discount, limit, tmp_path):
    source = loan(400, discount=discount, **limit)
    asked = Safety("ruin", of="episodes")
    with pytest.warns(ConvergenceWarning, match="episode_steps"):
        save(solve(source, asked, max_steps=4000), tmp_path / "a.dbce")
    solution, found = load(tmp_path / "a.dbce"), certify(source, borrow, asked, max_steps=4000)
    assert solution.status == "unconverged"
    for proof in (solution.certificate, found):
        assert (proof.regret_bound, proof.evidence.gain_bound, proof.error_interval) == (np.inf, np.inf, (0, np.inf))
        assert "not shown" in str(proof)
        assert "episode_steps" in str(proof)


def test_what_the_discount_makes_negligible_is_left_out_and_claimed_only_from_the_start():
    solution = solve(loan(400, discount=0.5, episode_steps=30), max_steps=2000)
    assert (solution.status, solution.welfare) == ("optimal", pytest.approx(1))
    assert (solution.evidence.everywhere, solution.regret_bound) == (False, np.inf)
    assert "cut after 30 steps, by episode_steps" in solution.reason


def test_a_pair_that_is_hardly_tried_matters_however_far_down_a_chain():
    length = 1500
    moves = np.eye(length + 1)[np.minimum(np.arange(length + 1) + 1, length), None]
    game = MarkovGame(moves, np.zeros((length + 1, 1, 1)), (1,), 0, 1, terminal=[length])
    pair = np.arange(length)
    tally = Tally.exact(pair, pair + 1, np.where(pair < length - 1, 10, 1), np.zeros((length, 1)))
    assert not Experience(game, tally, 10 * game.initial).is_sufficient


def test_an_estimate_alone_warns_of_a_cut_that_matters():
    moves = np.eye(6)[[[1] * 2, [2] * 2, [3] * 2, [4] * 2, [5] * 2, [5] * 2]]
    env = habits.Together(MarkovGame(moves, np.ones((6, 2, 1)), (2,), 0), Habits())
    with pytest.warns(RuntimeWarning, match="ends in 3, though the env would go on.*episode_steps"):
        assert from_rollouts(env, 100, episode_steps=3, discount=1).terminal == (3,)
    assert from_rollouts(env, 100, episode_steps=10).n_states == 6


QUIZ = MarkovGame(np.ones((1, 2, 1)), [[[0.0], [1.0]]], (2,), discount=0.99)
"""With a limit of 1 it is one question for one point."""


@pytest.mark.parametrize("form", habits.FORMS)
def test_a_truncation_can_be_the_end(form):
    game = MarkovGame(np.ones((1, 4, 1)), np.repeat([0.0, 0, 1, 1], 2).reshape(1, 4, 2), (2, 2), discount=0.99)
    with pytest.warns(RuntimeWarning, match="ends_on_truncation=True"):
        endless = solve(habits.simulator(game, Habits(form, limit=1)), max_steps=1000)
    assert endless.certificate.start_values[0] == pytest.approx(100, abs=0.01)
    assert "ends_on_truncation" in endless.reason

    source = habits.simulator(game, Habits(form, limit=1), ends_on_truncation=True)
    solution = solve(source, max_steps=1000)
    assert (solution.status, solution.certificate.start_values[0]) == ("optimal", pytest.approx(1, abs=1e-4))
    assert certify(source, solution, max_steps=1000).welfare == pytest.approx(solution.welfare)
    assert rollout(source, solution, episodes=2).terminated.all()


def test_certify_and_an_estimate_alone_warn_of_it_too():
    env = habits.Together(QUIZ, Habits(limit=1))
    with pytest.warns(RuntimeWarning, match="ends_on_truncation=True"):
        assert "ends_on_truncation" in str(certify(Simulator(env), borrow, max_steps=1000))
    with pytest.warns(RuntimeWarning, match="ends_on_truncation=True"):
        from_rollouts(env, 100)
    assert solve(from_rollouts(env, 100, ends_on_truncation=True)).welfare == pytest.approx(1)


def test_learners_who_hear_a_mediator_are_certified_up_to_the_truncation():
    source = Simulator(habits.Together(QUIZ, Habits(limit=1)), ends_on_truncation=True)
    advised = mediated(source, solve(source, max_steps=1000))
    advised.reset()
    seen, _, ended, cut, _ = advised.step({"agent_0": 1})
    assert (seen["agent_0"][-2:].tolist(), ended, cut) == ([0, 0], {"agent_0": True}, {"agent_0": False})
    assert certify(advised, lambda seen: seen[:, -2:], max_steps=1000).welfare == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_truncation_at_no_fixed_time_is_suspect():
    class Sudden(Loan):
        def step(self, action):
            return (0, 0), 1.0, False, self.np_random.random() < 0.2, {}

    with pytest.warns(RuntimeWarning, match="ends_on_truncation=True"):
        solve(Simulator(Sudden(0)), max_steps=1000)
    assert solve(Simulator(Sudden(0), ends_on_truncation=True, discount=1)).welfare == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(("limit", "is_said"), [(3, True), (100, False)])
def test_the_reason_says_if_most_of_a_value_lies_beyond_the_env_s_time_limit(limit, is_said):
    solution = solve(Simulator(habits.Together(QUIZ, Habits(limit=limit))), max_steps=1000)
    assert solution.welfare == pytest.approx(100, abs=0.01)
    assert (f"truncates episodes after {limit} steps" in solution.reason) == is_said
    assert ("ends_on_truncation" in solution.reason) == is_said


def test_an_end_at_a_fixed_time_needs_the_clock_in_the_state():
    env = habits.Together(QUIZ, Habits(limit=4))
    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="Simulator's state.*episode_steps"):
        solve(Simulator(env, ends_on_truncation=True), max_steps=2000)
    timed = Simulator(env, state=lambda env, _: env.table.age, ends_on_truncation=True, discount=1)
    assert solve(timed, max_steps=1000).welfare == pytest.approx(4, abs=1e-4)


def test_a_sweep_tells_simulators_apart_by_their_cuts():
    def digest(**options):
        return bench.identity.task_settings(bench.entries.Task(loan(5, **options), None))["game_digest"]

    assert len({digest(), digest(ends_on_truncation=True), digest(episode_steps=250)}) == 3
    assert digest() == digest(ends_on_truncation=False)


def test_ends_on_truncation_is_true_or_false():
    with pytest.raises(TypeError, match="True or False"):
        loan(5, ends_on_truncation="no")
