"""The part of a game in which its equilibria lie."""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools
from dbce_solver.core.dynamics import Dynamics
from dbce_solver.core.model import Model
from dbce_solver.core.planning import without_ruinous
from dbce_solver.core.reduction import Part, distinct, in_play
from dbce_solver.search.exact import one_agent


class Narrowed(NamedTuple):
    """A game without the actions that no equilibrium plays or needs, and without the states then out of reach."""

    model: Model  # packed and rescaled
    part: Part  # turns its policies into those of the whole game, and back
    inside: Bools  # (S,): the states that it has
    whole: Model  # the whole game, with a lone agent's near ties made exact
    rules_out: bool  # whether some action was dropped that is no mere copy of another


def narrowed(model: Model, *other_dynamics: Dynamics, near_ties: bool = True) -> Narrowed:
    """The model's seats must be its agents. What matters under the `other_dynamics` is kept too."""
    deciders = model.deviations.deciders
    if len(deciders) == 1:
        usable, model = one_agent.optimal_actions(model, int(deciders[0]), near_ties)
    else:
        usable = without_ruinous(model)
    rules_out = not np.array_equal(usable, model.dynamics.allowed)
    usable = distinct(model, usable, *other_dynamics)
    inside = in_play(usable, model.dynamics, *other_dynamics)
    part = Part(model, usable, np.flatnonzero(inside))
    return Narrowed(part.model().rescaled(), part, inside, model, rules_out)
