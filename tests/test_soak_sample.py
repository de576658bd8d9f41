"""The first few games of the soak, and every built-in task from rollouts."""

import edges
import generators
import oracle
import pytest
import soak

from dbce_envs import GAMES, make_game, parallel_env
from dbce_solver import solve, task

LITTLE = 0.02
"""An effort at which the stages still run, but soon give up on a lower error."""

SMALLER = {"commons": {"levels": 4}}
"""At its full size it takes most of a minute."""

SMALLEST = {
    "commons": {"n_agents": 2, "levels": 3},
    "price_competition": {"prices": 4},
    "soccer": {"rows": 2, "columns": 4},
    "warehouse": {"size": 3},
}
"""The games whose tasks take seconds by default."""

STAKE_ON_A_TIE = 283
"""Its first answer is an equilibrium of the narrowed game alone."""

TWO_OF_EACH_FAMILY = range(2 * len(generators.FAMILIES))
ONE_OF_EACH_FAMILY = range(10, 10 + len(generators.FAMILIES))
TASKS = [(name, key) for name in GAMES for key in [None, *make_game(name).tasks]]


def family_and_seed(seed):
    return f"{generators.family_of(seed).__name__}-{seed}"


def assert_solved(seed, method, **options):
    report = soak.examine(seed, method, **options)
    assert report.outcome in ("optimal", "equilibrium"), report.details


@pytest.mark.parametrize(
    "seed",
    [*(pytest.param(seed, marks=pytest.mark.slow) for seed in TWO_OF_EACH_FAMILY), STAKE_ON_A_TIE],
    ids=family_and_seed,
)
def test_a_generated_game_is_solved_from_its_table(seed):
    assert_solved(seed, "exact")


@pytest.mark.parametrize("seed", ONE_OF_EACH_FAMILY, ids=family_and_seed)
def test_a_generated_game_is_solved_from_its_table_with_little_effort(seed):
    assert_solved(seed, "exact", effort=LITTLE)


@pytest.mark.parametrize("seed", range(3), ids=family_and_seed)
def test_a_generated_game_is_solved_from_rollouts(seed):
    assert_solved(seed, "sampled")


@pytest.mark.parametrize(
    "seed",
    [seed if seed % 3 == 0 else pytest.param(seed, marks=pytest.mark.slow) for seed in ONE_OF_EACH_FAMILY],
    ids=family_and_seed,
)
def test_a_question_about_costs_or_returns_is_solved(seed):
    assert_solved(seed, "exact", has_costs=True, effort=LITTLE)


@pytest.mark.parametrize("seed", [seed for seed in range(14) if edges.family_of(seed) not in edges.LONG])
def test_no_claim_about_costs_at_the_edges_is_refuted(seed):
    assert_solved(seed, "edge", has_costs=True, effort=LITTLE)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
def test_the_interval_of_a_random_cost_holds(seed):
    report = soak.examine(seed, "env", has_costs=True, effort=LITTLE)
    assert (report.outcome, report.misses) == ("equilibrium", ())


@pytest.mark.parametrize(
    "seed",
    [seed if seed % 3 == 1 else pytest.param(seed, marks=pytest.mark.slow) for seed in ONE_OF_EACH_FAMILY],
    ids=family_and_seed,
)
def test_a_generated_game_is_solved_for_another_kind_of_equilibrium(seed):
    assert_solved(seed, "exact", has_kinds=True, effort=LITTLE)


@pytest.mark.parametrize("seed", [seed for seed in range(7) if edges.family_of(seed) not in edges.LONG])
def test_no_claim_about_another_kind_at_the_edges_is_refuted(seed):
    assert_solved(seed, "edge", has_kinds=True, effort=LITTLE)


QUICK_EDGES = [seed for seed in range(7, 14) if edges.family_of(seed) is not edges.long_chain]

ONCE_REFUTED = [34, 111, 187, 202, 1017, 3119, 3349, 3364]
"""Dust in a policy, infinite figures, rewards out of reach, a pivot, a planner that stopped at a local optimum, a
chance near 1 and an unbounded program."""


@pytest.mark.parametrize(
    "seed",
    [*QUICK_EDGES, *(pytest.param(seed, marks=pytest.mark.slow) for seed in [*range(14, 33), *ONCE_REFUTED])],
    ids=lambda seed: f"{edges.family_of(seed).__name__}-{seed}",
)
def test_no_claim_about_a_game_at_the_edges_is_refuted(seed):
    report = soak.examine(seed, "edge", effort=LITTLE if seed in QUICK_EDGES else 0.1)
    assert report.outcome in soak.SOUND, report.details


def assert_solved_from_rollouts(name, key, size, **options):
    game = make_game(name, **size)
    solution = solve(parallel_env(name, **size), key and task(game, key), **options)
    assert (solution.solved, solution.settings.method) == (True, "sampled")
    assert solution.env_steps > 0
    if game.n_states < 100:  # the oracle is too slow for more
        assert oracle.is_equilibrium(game, solution.policy, 1.01 * solution.settings.tolerance)


@pytest.mark.parametrize(
    ("name", "key"), [pytest.param(name, key, marks=[pytest.mark.slow] * (name in SMALLEST)) for name, key in TASKS]
)
def test_a_built_in_task_is_solved_from_rollouts_by_default(name, key):
    assert_solved_from_rollouts(name, key, SMALLER.get(name, {}))


@pytest.mark.parametrize(("name", "key"), [(name, key) for name, key in TASKS if name in SMALLEST])
def test_a_large_task_in_miniature_is_solved_from_rollouts(name, key):
    assert_solved_from_rollouts(name, key, SMALLEST[name], effort=LITTLE)
