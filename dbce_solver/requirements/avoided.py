"""What a penalty would be put on, in place of a requirement. The baseline of reward modification does that."""

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_solver.requirements.amounts import Budget, EqualReturns, Guarantee, seats_of
from dbce_solver.requirements.kinds import Asked, LinearRequirement, Requirement
from dbce_solver.requirements.parts import parts_of
from dbce_solver.requirements.states import by_step, summed_weights


def avoided_weights(game: MarkovGame, requirement: Asked) -> Floats | None:
    """`(S, A)` or `(S, 1)`: what each step adds to something that should be low. None if a part asks for more."""
    if not isinstance(requirement, Requirement):
        return None
    total = np.zeros((game.n_states, 1))
    for weight, part in parts_of(requirement):
        if (own := _avoided(game, part)) is None:
            return None
        total = total + weight * by_step(own)
    return total


def _avoided(game: MarkovGame, part: Requirement) -> Floats | None:
    match part:
        case Budget():
            return summed_weights(game, part.cost)
        case Guarantee():
            return -game.rewards[:, :, seats_of(game, part)[0]]
        case EqualReturns():
            return np.asarray(np.ptp(game.rewards[:, :, seats_of(game, part)], axis=2))
        case LinearRequirement():
            weights, target = part.linear_form(game)
            return weights if target == 0 and weights.min() >= 0 else None
    return None
