"""The part of a game in which its equilibria lie."""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.problem.incentives import is_proved_best
from dbce_solver.problem.model import Model
from dbce_solver.search.exact import one_agent
from dbce_solver.search.part import Part, distinct, in_play
from dbce_solver.search.reductions.ruinous import without_ruinous
from dbce_solver.tolerances import LONGEST_PLAY


class Narrowed(NamedTuple):
    """A game without the actions that no equilibrium plays or needs, and without the states then out of reach."""

    model: Model  # packed and rescaled; obedient, if what is left cannot tempt anybody
    part: Part  # turns its policies into those of the whole game, and back
    inside: Bools  # (S,): the states that it has
    rules_out: bool  # whether some action was dropped that is no mere copy of another


def narrowed(model: Model, *other_dynamics: Dynamics, near_ties: bool = True, costs: Floats | None = None) -> Narrowed:
    """The model's seats must be its agents. What matters under the `other_dynamics` is kept too.

    Given the `costs` `(S,)` of the states, it also drops what would let a lone agent dawdle, and some equilibria too.
    """
    agent = lone_agent(model)
    if agent is None:
        usable = without_ruinous(model)
    else:
        usable = one_agent.optimal_actions(model, agent, near_ties)
        if costs is not None:
            usable = one_agent.without_dawdling(model, agent, usable, costs)
    rules_out = not np.array_equal(usable, model.dynamics.allowed)
    usable = distinct(model, usable, *other_dynamics)
    inside = in_play(usable, model.dynamics, *other_dynamics)
    part = Part(model, usable, np.flatnonzero(inside))
    packed = part.model() if agent is None else part.model().obedient()
    return Narrowed(packed.rescaled(), part, inside, rules_out)


def lone_agent(model: Model) -> int | None:
    """The agent who makes all the choices, if one does."""
    deciders = model.deciders
    return int(deciders[0]) if len(deciders) == 1 else None


def can_be_narrowed(model: Model) -> bool:
    """Whether a proof may rest on what is ruled out. Over very long play, a lone agent's best actions can be missed."""
    agent = lone_agent(model)
    if agent is None or model.dynamics.mass < LONGEST_PLAY:
        return True
    return is_proved_best(model.dynamics, model.rewards[:, :, agent], one_agent.best_policy(model, agent))
