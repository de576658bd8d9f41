"""When each stage applies. A round takes them in this order."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dbce_solver.fixed_q.one_round import is_wide
from dbce_solver.problem.candidate import Candidate
from dbce_solver.search.stages import (
    homotopy,
    interior_point,
    local_search,
    newton,
    primal_dual,
    restart,
    threat,
)
from dbce_solver.search.stages.attempt import Attempt, Survey

SMALL_NEWTON_WORK = 4e-3
"""A game is *small* if a step of the interior-point method takes less work, as it does up to about 25 states."""


class Situation(NamedTuple):
    """All that decides which stages apply."""

    has_equilibrium: bool
    seeks_nash: bool
    is_small: bool
    is_large: bool
    is_wide: bool  # a state has too many ways to disobey to list them all
    is_local: bool  # moves lead only to states nearby, so first-order steps spread news slowly
    takes_turns: bool  # at most one agent has a choice in each state
    has_certain_moves: bool
    starts_everywhere: bool
    has_more_states_than_moves: bool  # unlike a repeated game, whose state is the last joint action
    # Play never goes back, so gradients seldom beat backward induction, and the game is too large to try them anyway.
    is_solved_backwards: bool

    @classmethod
    def of(cls, survey: Survey, leader: Candidate) -> "Situation":
        dynamics = survey.model.dynamics
        is_small = survey.newton_work <= SMALL_NEWTON_WORK
        return cls(
            has_equilibrium=leader.is_equilibrium,
            seeks_nash=survey.seeks_nash,
            is_small=is_small,
            is_large=survey.is_large,
            is_wide=is_wide(survey.model.deviations),
            is_local=survey.newton_work < math.inf and survey.neighbourhoods.is_sparse,
            takes_turns=bool(survey.model.deviations.movers.sum(axis=1).max() <= 1),
            has_certain_moves=bool(np.diff(dynamics.transitions.indptr).max() <= 1),
            starts_everywhere=bool(dynamics.initial.all()),
            has_more_states_than_moves=dynamics.n_states > dynamics.n_actions,
            is_solved_backwards=leader.is_equilibrium and not is_small and dynamics.is_acyclic,
        )

    @property
    def is_like_a_grid(self) -> bool:
        """Such a game has many pure equilibria."""
        return self.has_certain_moves and self.has_more_states_than_moves and not self.is_small

    @property
    def suits_restarts(self) -> bool:
        """Whether Newton steps and gradients are costly beside DBCPI, as a way to a first equilibrium."""
        return self.is_wide or (self.seeks_nash and not self.is_small)


class Stage(NamedTuple):
    name: str
    run: Callable[[Attempt], Iterator[Candidate]]
    forecast: Callable[[Survey], float]  # of one attempt's work
    applies: Callable[[Situation], bool]


STAGES = (
    Stage("threat", threat.run, threat.forecast, lambda now: not now.starts_everywhere),
    Stage(
        "restart",
        restart.run,
        restart.forecast,
        lambda now: now.is_like_a_grid or (now.suits_restarts and not now.has_equilibrium),
    ),
    Stage("homotopy", homotopy.run, homotopy.forecast, lambda now: now.is_local and not now.has_equilibrium),
    Stage(
        "primal_dual",
        primal_dual.run,
        primal_dual.forecast,
        lambda now: not now.is_solved_backwards and (now.has_equilibrium or not now.takes_turns),
    ),
    Stage(
        "local_search",
        local_search.run,
        local_search.forecast,
        lambda now: now.takes_turns or (now.has_certain_moves and now.is_small),
    ),
    Stage("homotopy", homotopy.run, homotopy.forecast, lambda now: not (now.is_local or now.has_equilibrium)),
    Stage(
        "interior_point",
        interior_point.run,
        interior_point.forecast,
        lambda now: now.is_small or not now.has_equilibrium,
    ),
)
"""A gradient is the surest way to a low error. A first equilibrium comes sooner from restarts in a game that is wide,
like a grid or without a mediator, from the homotopy in a local game, and from the walks or the homotopy in a game of
turns."""

NASH_STAGES = (*STAGES[:2], Stage("newton", newton.run, newton.forecast, lambda now: True), *STAGES[2:])
"""An attempt's random numbers follow from its place, so a row in the one table would change every seed's answer."""

POLISHES = (
    Stage(
        "primal_dual",
        primal_dual.polish,
        primal_dual.forecast,
        lambda now: not (now.is_small or now.is_large),
    ),
    Stage("interior_point", interior_point.polish, interior_point.forecast, lambda now: True),
)
"""If the search was given a start, the first of these that applies makes one attempt from it, before the rounds."""
