"""What a requirement's share is `of`: discounted steps, steps played or episodes. Each stands for a `Measure`."""

from typing import Any, Literal, NamedTuple, get_args
from weakref import WeakKeyDictionary

import numpy as np

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Dynamics, terminal_mask
from dbce_solver.problem.measures import DISCOUNTED, Episodes, Measure, Steps
from dbce_solver.problem.terms import Distance
from dbce_solver.tolerances import RELATIVE, TOLERANCE

Of = Literal["discounted", "steps", "episodes"]

WHOLES: dict[Of, str] = {"discounted": "steps", "steps": "undiscounted steps", "episodes": "episodes"}
"""What each is a share of, in words."""

_MASSES: WeakKeyDictionary[MarkovGame, float] = WeakKeyDictionary()


def checked_of(of: Any) -> Of:
    if not isinstance(of, str) or of not in get_args(Of):
        raise ValueError(names.unknown("measure", of, get_args(Of)))
    checked: Of = of  # type: ignore[assignment]
    return checked


def resolved(game: MarkovGame, of: Of) -> Of:
    """With a discount of 1, the discounted steps are the steps played."""
    return "steps" if of == "discounted" and game.discount == 1 else of


def mass_of(game: MarkovGame) -> float:
    """What the discounted densities sum to; with a discount of 1, at most. That takes a search, so it is kept."""
    if game not in _MASSES:
        _MASSES[game] = Dynamics.of(game).mass
    return _MASSES[game]


def measure_of(game: MarkovGame, of: Of, weights: Floats) -> Measure:
    """The measure for a share in the states with these `weights`."""
    match resolved(game, of):
        case "discounted":
            return DISCOUNTED
        case "steps":
            return Steps.until(terminal_mask(game))
        case "episodes":
            if not is_a_set(weights):
                odd = weights[~np.isin(weights, (0, 1))][0]
                raise ValueError(
                    f"A share of episodes is the chance of reaching a set of states, but this label has weights, such "
                    f"as {odd:g}. Give a label of zeros and ones, or ask for a share of steps."
                )
            return Episodes.until(terminal_mask(game) | (weights != 0))


def is_a_set(weights: Floats) -> bool:
    return bool(np.isin(weights, (0, 1)).all())


def share_of(game: MarkovGame, of: Of, weights: Floats, dynamics: Dynamics, policy: Floats) -> float:
    """The exact share of a policy's play in the states with these `weights`. `dynamics` are the game's."""
    measure = measure_of(game, of, weights)
    return float(weights @ measure.chain(dynamics, policy).exact_density) / measure.total(mass_of(game))


class LinearForm(NamedTuple):
    """`weights . density - target`. Its methods give the same form, for densities that sum to `total`."""

    weights: Floats
    target: float

    def centred(self, total: float) -> "LinearForm":
        """What all weights share is a constant, and must not set the scale."""
        return self._less(float(np.clip(0, self.weights.min(), self.weights.max())), total)

    def by_the_rest(self, total: float) -> "LinearForm":
        """If the target is nearly all play, it is put in terms of the rest, which keeps its digits."""
        rest = self._less(float(self.weights[np.abs(self.weights).argmax()]), total)
        return self if abs(rest.target) >= TOLERANCE / RELATIVE * abs(self.target) else rest

    def _less(self, weight: float, total: float) -> "LinearForm":
        return LinearForm(self.weights - weight, self.target - weight * total)


def share_distance(
    game: MarkovGame, of: Of, sets: list[tuple[float, Floats]], share: float, one_sided: bool = False
) -> Distance:
    """How far the sum of `factor * the share in a set` is from `share`, in the measure's own units."""
    weights: dict[Measure, Floats] = {}
    for factor, own in sets:
        measure = measure_of(game, of, own)
        weights[measure] = weights.get(measure, 0.0) + factor * own
    total = measure.total(mass_of(game))
    if resolved(game, of) == "episodes":  # each set has a measure of its own
        return Distance.of(weights, share * total, one_sided)
    form = LinearForm(weights[measure], share * total).centred(total)
    if measure == DISCOUNTED:
        form = form.by_the_rest(total)
    return Distance.of({measure: form.weights}, form.target, one_sided)
