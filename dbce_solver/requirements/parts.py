"""A requirement part by part: which parts a policy meets, and which ask nothing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_solver.chains.dynamics import Chain, terminal_mask
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.terms import Distance
from dbce_solver.requirements.counting import Of, mass_of, measure_of, resolved
from dbce_solver.requirements.kinds import Fairness, Frequency, Requirement, Safety, WeightedSum, error_of
from dbce_solver.requirements.limits import Limit
from dbce_solver.requirements.states import state_weights


class IdleRequirementWarning(UserWarning):
    """A part of the requirement asks nothing."""


class Score(NamedTuple):
    """How a policy does on one part of a requirement.

    Attributes:
        error: the part's own, before its `weight`.
        met: whether that is as low as the part asks, to rounding. None for a function with no stated minimum.
        share: the share of play in the part's states, in its own measure, if it is about one set of them.
        missed_by: the error as a share in that measure, and 0 if the part is met. None for a function, and for a
            `DensityTarget` with a discount of 1.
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


def of_part(game: MarkovGame, part: Requirement) -> Of:
    """What the part counts in this game. Only the kinds that are about shares have a choice."""
    return resolved(game, part.of) if isinstance(part, Safety | Frequency | Fairness | Limit) else "discounted"


def error_per_share(game: MarkovGame, requirement: Requirement | None) -> float | None:
    """The error that stands for missing by 100%. None if its parts differ in that, or are not all about shares."""
    terms = [] if requirement is None else requirement.terms(game)
    if not all(isinstance(term, Distance) for term in terms):
        return None
    measures = {of_part(game, part) for _, part in parts_of(requirement)}
    if "discounted" not in measures:
        return 1.0
    return mass_of(game) if len(measures) == 1 and game.discount < 1 else None


def scores(game: MarkovGame, requirement: Requirement | None, chain: Chain) -> Iterator[Score]:
    """`chain` is the policy's own in this game."""
    play = Occupancies(chain.dynamics, chain.policy, chain)
    for weight, part in parts_of(requirement):
        error = error_of(game, part).at(play)
        value, share, whole = error.value, None, error_per_share(game, part)
        met = bool(value <= error.least + error.precision) if math.isfinite(error.least) else None
        if isinstance(part, Safety | Frequency | Limit):
            weights = state_weights(game, part.states)
            measure = measure_of(game, part.of, weights)
            share = float(weights @ play.chain(measure).exact_density) / measure.total(mass_of(game))
        yield Score(part, weight, value, met, share, None if whole is None else value * (not met) / whole)


def slips(game: MarkovGame, requirement: Requirement | None) -> list[str]:
    """A sentence on each part that asks nothing, since that is nearly always a mistake."""
    return list(dict.fromkeys(words for _, part in parts_of(requirement) for words in _slips(game, part)))


def names_in(part: Requirement) -> list[str]:
    """The labels and state names that a part has."""
    return _names([getattr(part, field, None) for field in ("states", "first", "second", "weights")])


def _slips(game: MarkovGame, part: Requirement) -> Iterator[str]:
    if empty := [name for name in names_in(part) if name in game.labels and not game.labels[name].any()]:
        yield from (f"The label {name!r} is zero in every state, so it asks nothing in '{part}'." for name in empty)
        return
    terms, of = part.terms(game), of_part(game, part)
    if len(terms) != 1 or not isinstance(term := terms[0], Distance):
        return
    weights = np.concatenate(list(term.weights.values()))
    if of == "steps" and weights.any() and not weights[~terminal_mask(game)].any():
        yield (
            f"No step is played in a terminal state, so '{part}' asks nothing of the policy. "
            'For the chance of ending there, give of="episodes", or on the command line --of episodes.'
        )
    elif np.ptp(weights) == 0 and (game.discount < 1 or of != "discounted"):
        why = "its two sets are the same" if hasattr(part, "second") and not term.target else "all states count alike"
        yield f"The requirement '{part}' asks nothing of the policy: {why}."
    elif term.one_sided and term.quantities.measures[0].total(mass_of(game)) * weights.max() <= term.target:
        yield f"The requirement '{part}' asks nothing of the policy: any share meets it."


def _names(states: Any) -> list[str]:
    if isinstance(states, str):
        return [states]
    return [name for item in states for name in _names(item)] if isinstance(states, list | tuple) else []
