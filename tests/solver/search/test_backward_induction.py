"""Games that never go back to a state that they have left."""

import generators
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from searching import seeds

from dbce_envs import MarkovGame, from_rule
from dbce_solver import solve
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.exact.backward_induction import backward_induction


def induced(game):
    model = Model.of(game).rescaled()
    return backward_induction(model, np.zeros(game.allowed.shape), Solver(Clock()))


@pytest.mark.parametrize("family", generators.ACYCLIC)
@settings(max_examples=4)
@given(seeds)
def test_it_gives_an_equilibrium(family, seed):
    game = family(np.random.default_rng(seed))
    assert oracle.is_equilibrium(game, induced(game))


@given(seeds)
def test_it_gives_an_equilibrium_where_every_state_can_repeat(seed):
    rng = np.random.default_rng(seed)
    stay = rng.choice([0, 0.5, 1], (4, 9, 1))
    transitions = stay * np.eye(4)[:, None] + (1 - stay) * np.eye(4)[[1, 2, 3, 3], None]
    game = MarkovGame(transitions, rng.normal(size=(4, 9, 2)), (3, 3), 0, 0.95)
    assert oracle.is_equilibrium(game, induced(game))


def test_a_game_that_can_go_back_is_told_from_one_that_cannot():
    assert not Model.of(oracle.random_game("general", 3, (2, 2), 0)).dynamics.is_acyclic
    assert Model.of(generators.ladder(np.random.default_rng(0))).dynamics.is_acyclic


def test_a_deep_centipede_unravels_to_its_first_move():
    depth = 300

    def actions(turn):
        return {f"agent{i}": ["take", "pass"] if i == turn % 2 else ["wait"] for i in (0, 1)}

    def rule(turn, moves):
        if "take" in moves:
            return [(1, None, np.roll([turn + 3, turn + 1], turn))]
        return [(1, turn + 1 if turn + 1 < depth else None, [0, 0])]

    game = from_rule(rule, 0, actions, discount=0.9999)
    solution = solve(game)
    assert solution.status == "optimal"
    for turn in range(depth):
        assert solution.values[game.state_index(str(turn))] == pytest.approx(np.roll([turn + 3, turn + 1], turn))
