"""A requirement part by part: which parts a policy meets, and which ask nothing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_solver.chains.dynamics import Chain, terminal_mask
from dbce_solver.chains.state_reduction import unbounded
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.terms import Distance
from dbce_solver.requirements.amounts import Amount, Budget, EqualReturns, Guarantee
from dbce_solver.requirements.counting import (
    Of,
    Per,
    check_ends,
    is_an_amount,
    longest_episode,
    mass_of,
    resolved,
    share_of,
)
from dbce_solver.requirements.kinds import Fairness, Frequency, Requirement, Safety, WeightedSum, error_of
from dbce_solver.requirements.limits import ShareLimit
from dbce_solver.requirements.states import costs_among
from dbce_solver.tolerances import LONGEST_PLAY

COUNTED: dict[Per, Of] = {None: "discounted", "step": "steps", "episode": "episodes"}


class IdleRequirementWarning(UserWarning):
    """A part of the requirement asks nothing."""


class _Scored(NamedTuple):
    requirement: Requirement
    weight: float
    error: float
    met: bool | None
    share: float | None
    missed_by: float | None


class Score(_Scored):
    """How a policy does on one part of a requirement. It unpacks into all of its attributes but the last.

    Attributes:
        requirement, weight: the part, and what multiplies its error.
        error: the part's own, before its `weight`.
        met: whether that is as low as the part asks, to rounding. None for a function with no stated minimum.
        share: the share of play in the part's states, in its own measure, if it is about one set of them.
        missed_by: the error as a share in that measure, and 0 if the part is met. None for a part that is not about
            shares, and for a `DensityTarget` with a discount of 1.
        value: the figure that the part sets a limit on, or a target for. That is a budget's cost, a guarantee's
            return, the widest gap between returns, or else the `share`.
    """

    value: float | None = None

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"value": self.value}


def parts_of(requirement: Requirement | None, weight: float = 1.0) -> Iterator[tuple[float, Requirement]]:
    """The `(weight, part)` pairs of a sum, however deep, or else the requirement itself."""
    if isinstance(requirement, WeightedSum):
        for own, part in requirement.parts:
            yield from parts_of(part, weight * own)
    elif requirement is not None:
        yield weight, requirement


def of_part(game: MarkovGame, part: Requirement) -> Of:
    """What the part counts in this game. Only a budget and the kinds that are about shares have a choice."""
    if isinstance(part, Budget):
        return COUNTED[part.per]
    return resolved(game, part.of) if isinstance(part, Safety | Frequency | Fairness | ShareLimit) else "discounted"


def has_units(game: MarkovGame, part: Requirement) -> bool:
    """Whether the part is about returns, a budget or a cost other than 0 and 1. Such figures are no shares."""
    return isinstance(part, Amount) or is_an_amount(game, names_in(part))


def costs_in(game: MarkovGame, requirement: Requirement | None) -> list[str]:
    """Those of the game that any part names."""
    return list(dict.fromkeys(name for _, part in parts_of(requirement) for name in costs_among(game, names_in(part))))


def is_about_returns(requirement: Requirement | None) -> bool:
    return any(isinstance(part, Guarantee | EqualReturns) for _, part in parts_of(requirement))


def reads_steps(game: MarkovGame, requirement: Requirement | None) -> bool:
    """Whether it is about what is done in the states, and not only about where play goes."""
    return bool(costs_in(game, requirement)) or is_about_returns(requirement)


def counts_endless_play(game: MarkovGame, requirement: Requirement | None) -> bool:
    """Whether a part is about a total with no discount, in a game that need not end."""
    return (game.discount == 1 or _is_per_episode(requirement)) and longest_episode(game) == LONGEST_PLAY


def check_totals(game: MarkovGame, requirement: Requirement | None) -> None:
    """Of a game that is taken for the truth. One that is being learned may seem endless only for want of steps."""
    if _is_per_episode(requirement):
        check_ends(game)


def _is_per_episode(requirement: Requirement | None) -> bool:
    return any(isinstance(part, Budget) and part.per == "episode" for _, part in parts_of(requirement))


def with_infinity(game: MarkovGame, requirement: Requirement | None, figure: float) -> float:
    """A figure of the requirement's, which endless play can make infinite."""
    return float(unbounded(figure)) if counts_endless_play(game, requirement) else figure


def error_per_share(game: MarkovGame, requirement: Requirement | None) -> float | None:
    """The error that stands for missing by 100%. None if its parts differ in that, or are not all about shares."""
    if any(isinstance(part, Amount) for _, part in parts_of(requirement)):
        return None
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
        error, whole = error_of(game, part).at(play), error_per_share(game, part)
        own = with_infinity(game, part, error.value)
        met = bool(own <= error.least + error.precision) if math.isfinite(error.least) else None
        share = (
            share_of(game, part.of, part.states, play) if isinstance(part, Safety | Frequency | ShareLimit) else None
        )
        score = Score(part, weight, own, met, share, None if whole is None else own * (not met) / whole)
        score.value = with_infinity(game, part, part.amount(game, play)) if isinstance(part, Amount) else share
        yield score


def slips(game: MarkovGame, requirement: Requirement | None) -> list[str]:
    """A sentence on each part that asks nothing, since that is nearly always a mistake."""
    return list(dict.fromkeys(words for _, part in parts_of(requirement) for words in _slips(game, part)))


def names_in(part: Requirement) -> list[str]:
    """The labels, costs and state names that a part has."""
    return _names([getattr(part, field, None) for field in ("states", "first", "second", "weights", "cost")])


def _slips(game: MarkovGame, part: Requirement) -> Iterator[str]:
    if empty := list(_empty_names(game, part)):
        yield from (f"{words}, so it asks nothing in '{part}'." for words in empty)
        return
    terms, of = part.terms(game), of_part(game, part)
    if len(terms) != 1 or not isinstance(term := terms[0], Distance):
        return
    weights = np.concatenate(list(term.weights.values()))
    if of == "steps" and weights.any() and not weights.reshape(game.n_states, -1)[~terminal_mask(game)].any():
        field, value = ("per", "episode") if isinstance(part, Budget) else ("of", "episodes")
        yield (
            f"No step is played in a terminal state, so '{part}' asks nothing of the policy. "
            f'For the chance of ending there, give {field}="{value}", or on the command line --{field} {value}.'
        )
    elif isinstance(part, Amount):  # a loose limit is no slip, since people try a range of them
        return
    elif np.ptp(weights) == 0 and (game.discount < 1 or of != "discounted"):
        alike = "all steps count alike" if costs_in(game, part) else "all states count alike"
        why = "its two sets are the same" if hasattr(part, "second") and not term.target else alike
        yield f"The requirement '{part}' asks nothing of the policy: {why}."
    elif term.one_sided and term.quantities.measures[0].total(mass_of(game)) * weights.max() <= term.target:
        yield f"The requirement '{part}' asks nothing of the policy: any share meets it."


def _empty_names(game: MarkovGame, part: Requirement) -> Iterator[str]:
    for name in names_in(part):
        if name in game.labels and not game.labels[name].any():
            yield f"The label {name!r} is zero in every state"
        elif name in game.costs and not game.costs[name].any():
            yield f"The cost {name!r} is zero on every step"


def _names(states: Any) -> list[str]:
    if isinstance(states, str):
        return [states]
    return [name for item in states for name in _names(item)] if isinstance(states, list | tuple) else []
