"""The first few games of the soak, and every built-in task from rollouts."""

import generators
import oracle
import pytest
import soak

from dbce_envs import GAMES, make_game, parallel_env
from dbce_solver import solve, task

SMALLER = {"commons": {"levels": 4}}
"""At its full size it takes most of a minute."""

STAKE_ON_A_TIE = 283
"""Its first answer is an equilibrium of the narrowed game alone."""


def family_and_seed(seed):
    return f"{generators.family_of(seed).__name__}-{seed}"


@pytest.mark.parametrize("seed", [*range(2 * len(generators.FAMILIES)), STAKE_ON_A_TIE], ids=family_and_seed)
def test_a_generated_game_is_solved_from_its_table(seed):
    report = soak.examine(seed, "exact")
    assert report.outcome in ("optimal", "equilibrium"), report.details


@pytest.mark.parametrize("seed", range(3), ids=family_and_seed)
def test_a_generated_game_is_solved_from_rollouts(seed):
    report = soak.examine(seed, "sampled")
    assert report.outcome in ("optimal", "equilibrium"), report.details


@pytest.mark.parametrize(("name", "key"), [(name, key) for name in GAMES for key in [None, *make_game(name).tasks]])
def test_a_built_in_task_is_solved_from_rollouts_by_default(name, key):
    options = SMALLER.get(name, {})
    game = make_game(name, **options)
    solution = solve(parallel_env(name, **options), key and task(game, key))
    assert (solution.solved, solution.settings.method) == (True, "sampled")
    assert solution.env_steps > 0
    if game.n_states < 100:  # the oracle is too slow for more
        assert oracle.is_equilibrium(game, solution.policy, 1.01 * solution.settings.tolerance)
