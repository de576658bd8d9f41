"""When each stage applies. A round takes them in this order."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from dbce_solver.core.goal import Candidate
from dbce_solver.search.stages import (
    homotopy,
    interior_point,
    local_search,
    primal_dual,
    repair,
    restart,
    threat,
    tightening,
)
from dbce_solver.search.stages.attempt import Attempt, Search

SMALL_NEWTON_WORK = 4e-3
"""A game is *small* if a step of the interior-point method takes less work, as it does up to about 25 states."""

LARGE_NEWTON_WORK = 0.08
"""It is *large* if a step takes more, as it does from about 200 states that have no structure."""

QUICK_WORK, QUICK_ROUNDS = 1.0, 8
"""See `first_round`."""


class Stage(NamedTuple):
    name: str
    run: Callable[[Attempt], Iterator[Candidate]]
    forecast: Callable[[Search], float]  # of one attempt's work
    applies: Callable[[Search, Candidate], bool]  # given the best policy so far


def first_round(stage: Stage, search: Search, leader: Candidate) -> int:
    """Where moves are certain, a few quick restarts nearly always find an equilibrium, so the slow stages wait."""
    waits = not leader.is_equilibrium and search.has_certain_moves and stage.forecast(search) > QUICK_WORK
    return QUICK_ROUNDS if waits else 0


def always(search: Search, leader: Candidate) -> bool:
    return True


def without_an_equilibrium(search: Search, leader: Candidate) -> bool:
    return not leader.is_equilibrium


def with_a_threat(search: Search, leader: Candidate) -> bool:
    """It takes an equilibrium to fall back on, and states in which play does not start."""
    return leader.is_equilibrium and not search.model.dynamics.initial.all()


def with_pure_structure(search: Search, leader: Candidate) -> bool:
    """In games of turns, and in small ones whose moves are certain, the good equilibria are nearly pure."""
    return search.takes_turns or (search.has_certain_moves and not beyond_small(search, leader))


def with_cycles(search: Search, leader: Candidate) -> bool:
    """Where play never goes back, the smooth methods seldom beat backward induction. A small game tries them."""
    is_settled = leader.is_equilibrium and search.model.dynamics.is_acyclic
    return not (is_settled and beyond_small(search, leader))


def with_joint_moves(search: Search, leader: Candidate) -> bool:
    """First-order steps diverge in games of turns."""
    return not search.takes_turns and with_cycles(search, leader)


def with_joint_moves_and_not_large(search: Search, leader: Candidate) -> bool:
    return with_joint_moves(search, leader) and search.newton_work <= LARGE_NEWTON_WORK


def with_joint_moves_and_large(search: Search, leader: Candidate) -> bool:
    return with_joint_moves(search, leader) and search.newton_work > LARGE_NEWTON_WORK


def beyond_small(search: Search, leader: Candidate) -> bool:
    return search.newton_work > SMALL_NEWTON_WORK


def with_joint_moves_and_mid_sized(search: Search, leader: Candidate) -> bool:
    return not search.takes_turns and SMALL_NEWTON_WORK < search.newton_work <= LARGE_NEWTON_WORK


STAGES = (
    Stage("repair", repair.run, repair.forecast, without_an_equilibrium),
    Stage("threat", threat.run, threat.forecast, with_a_threat),
    Stage("local_search", local_search.run, local_search.forecast, with_pure_structure),
    Stage("primal_dual", primal_dual.run, primal_dual.forecast, with_joint_moves_and_not_large),
    Stage("tightening", tightening.run, tightening.forecast, with_joint_moves_and_large),
    Stage("restart", restart.run, restart.forecast, beyond_small),
    Stage("homotopy", homotopy.run, homotopy.forecast, without_an_equilibrium),
    Stage("interior_point", interior_point.run, interior_point.forecast, with_cycles),
)

POLISHES = (
    Stage("primal_dual", primal_dual.polish, primal_dual.forecast, with_joint_moves_and_mid_sized),
    Stage("interior_point", interior_point.polish, interior_point.forecast, always),
)
"""If the search was given a start, the first of these that applies makes one attempt from it, before the rounds."""
