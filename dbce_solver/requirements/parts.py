"""A requirement part by part: which parts a density meets, and which ask nothing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_solver.core.terms import Distance
from dbce_solver.requirements.kinds import Frequency, Requirement, Safety, WeightedSum, error_of
from dbce_solver.requirements.limits import Limit
from dbce_solver.requirements.states import state_weights


class IdleRequirementWarning(UserWarning):
    """A part of the requirement asks nothing."""


class Score(NamedTuple):
    """How a policy does on one part of a requirement.

    Attributes:
        error: the part's own, before its `weight`.
        met: whether that is as low as the part asks, to rounding. None for a function with no stated minimum.
        share: the discounted share of steps in the part's states, if it is about one set of them.
        missed_by: the error as a share of steps, and 0 if the part is met. None for a function.
    """

    requirement: Requirement
    weight: float
    error: float
    met: bool | None
    share: float | None
    missed_by: float | None


def parts_of(requirement: Requirement | None, weight: float = 1.0) -> Iterator[tuple[float, Requirement]]:
    """The `(weight, part)` pairs of a sum, however deep, or else the requirement itself."""
    if isinstance(requirement, WeightedSum):
        for own, part in requirement.parts:
            yield from parts_of(part, weight * own)
    elif requirement is not None:
        yield weight, requirement


def scores(game: MarkovGame, requirement: Requirement | None, density: Floats) -> Iterator[Score]:
    step = 1 - game.discount
    for weight, part in parts_of(requirement):
        error = error_of(game, part).near(density)
        value, share = error(density), None
        met = bool(value <= error.least + error.precision) if math.isfinite(error.least) else None
        if isinstance(part, Safety | Frequency | Limit):
            share = step * float(state_weights(game, part.states) @ density)
        yield Score(part, weight, value, met, share, step * value * (not met) if error.exact else None)


def slips(game: MarkovGame, requirement: Requirement | None) -> list[str]:
    """A sentence on each part that asks nothing, since that is nearly always a mistake."""
    return list(dict.fromkeys(words for _, part in parts_of(requirement) for words in _slips(game, part)))


def _slips(game: MarkovGame, part: Requirement) -> Iterator[str]:
    named = _names([getattr(part, field, None) for field in ("states", "first", "second", "weights")])
    if empty := [name for name in named if name in game.labels and not game.labels[name].any()]:
        yield from (f"The label {name!r} is zero in every state, so it asks nothing in '{part}'." for name in empty)
        return
    terms, mass = part.terms(game), 1 / (1 - game.discount)
    if len(terms) != 1 or not isinstance(term := terms[0], Distance):
        return
    if np.ptp(term.weights) == 0:
        why = "its two sets are the same" if hasattr(part, "second") and not term.target else "all states count alike"
        yield f"The requirement '{part}' asks nothing of the policy: {why}."
    elif term.one_sided and mass * term.weights.max() <= term.target:
        yield f"The requirement '{part}' asks nothing of the policy: any share meets it."


def _names(states: Any) -> list[str]:
    if isinstance(states, str):
        return [states]
    return [name for item in states for name in _names(item)] if isinstance(states, list | tuple) else []
