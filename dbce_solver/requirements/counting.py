"""What a requirement's share is `of`, and what a budget is `per`. Each choice stands for a `Measure`."""

from typing import Any, Literal, NamedTuple, get_args
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Floats
from dbce_envs.model.ending import EndlessPlayError, endless_states
from dbce_solver.chains.dynamics import Dynamics, terminal_mask
from dbce_solver.problem.measures import DISCOUNTED, Episodes, FirstTimes, Measure, Steps, Totals
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.terms import Distance
from dbce_solver.requirements.states import States, by_state, by_step, costs_among, items_of, plus, state_weights
from dbce_solver.tolerances import LONGEST_PLAY, RELATIVE, TOLERANCE

Of = Literal["discounted", "steps", "episodes"]
Per = Literal["step", "episode"] | None

WHOLES: dict[Of, str] = {"discounted": "steps", "steps": "undiscounted steps", "episodes": "episodes"}
"""What each is a share of, in words."""

_MASSES: WeakKeyDictionary[MarkovGame, float] = WeakKeyDictionary()
_LENGTHS: WeakKeyDictionary[MarkovGame, float] = WeakKeyDictionary()


def checked_of(of: Any) -> Of:
    if not isinstance(of, str) or of not in get_args(Of):
        raise ValueError(names.unknown("measure", of, get_args(Of)))
    checked: Of = of  # type: ignore[assignment]
    return checked


def checked_per(per: Any) -> Per:
    if per is not None and (not isinstance(per, str) or per not in ("step", "episode")):
        raise ValueError(f"per must be 'step' or 'episode', or be left out for a discounted total, not {per!r}.")
    checked: Per = per  # type: ignore[assignment]
    return checked


def resolved(game: MarkovGame, of: Of) -> Of:
    """With a discount of 1, the discounted steps are the steps played."""
    return "steps" if of == "discounted" and game.discount == 1 else of


def mass_of(game: MarkovGame) -> float:
    """What the discounted densities sum to; with a discount of 1, at most. That takes a search, so it is kept."""
    if game not in _MASSES:
        _MASSES[game] = Dynamics.of(game).mass
    return _MASSES[game]


def longest_episode(game: MarkovGame) -> float:
    """The most steps that any policy plays, in expectation, up to `LONGEST_PLAY`. It is kept too."""
    if game not in _LENGTHS:
        _LENGTHS[game] = mass_of(game) if game.discount == 1 else Dynamics.of(game).until(terminal_mask(game)).mass
    return _LENGTHS[game]


def measure_of(game: MarkovGame, of: Of, states: States) -> Measure:
    """The measure for a share of these states or costs."""
    match resolved(game, of):
        case "discounted":
            return DISCOUNTED
        case "steps":
            return Steps.until(terminal_mask(game))
        case "episodes":
            if costs_among(game, states):
                return _first_times(game, states)
            check_is_an_event(weights := state_weights(game, states))
            return Episodes.until(terminal_mask(game) | (weights != 0))


def measure_per(game: MarkovGame, per: Per) -> Measure:
    """The measure for a budget."""
    if per == "step":
        return Steps.until(terminal_mask(game))
    if per is None or game.discount == 1:
        return DISCOUNTED
    return Totals(terminal_mask(game).tobytes(), longest_episode(game))


def check_ends(game: MarkovGame) -> None:
    """For a budget per episode."""
    if longest_episode(game) < LONGEST_PLAY:
        return
    endless = endless_states(game.transitions, game.allowed, terminal_mask(game))
    why = f"from the state {game.state_names[endless.argmax()]!r} play can go on for ever"
    raise EndlessPlayError(
        "A budget per episode needs a game that ends under every policy, but "
        f"{why if endless.any() else 'play can last over a billion steps'}. Give the game a horizon, or put the budget "
        "on each step or on the discounted total."
    )


def _first_times(game: MarkovGame, states: States) -> FirstTimes:
    random = [name for name in costs_among(game, states) if name in game.cost_chances]
    if len(set(random)) > 1:
        raise ValueError(
            f"The costs {names.listing(map(repr, random))} are random, and how often they come together is not known. "
            "For the share of episodes that have any of them, make them one cost."
        )
    certain = state_weights(game, [item for item in items_of(states) if item not in random])
    check_is_an_event(certain, "cost" if is_an_amount(game, states) else "label")
    is_last = np.broadcast_to((by_step(certain) != 0) | terminal_mask(game)[:, None], game.allowed.shape)
    spared = (game.transitions - game.cost_chances[random[0]]).maximum(0) if random else game.transitions
    moves = sp.csr_array(sp.diags_array(1.0 - is_last.ravel()) @ spared)
    moves.eliminate_zeros()
    return FirstTimes.of(moves, np.where(is_last, 1.0, state_weights(game, states)))


def is_a_set(weights: Floats) -> bool:
    return bool(((weights == 0) | (weights == 1)).all())


def check_is_an_event(weights: Floats, noun: str = "label") -> None:
    if not is_a_set(weights):
        raise ValueError(
            f"A share of episodes is the chance that something ever happens, but this {noun} has weights, such as "
            f"{weights[(weights != 0) & (weights != 1)][0]:g}. Give one of zeros and ones, or ask for a share of "
            "steps, or for a Budget per episode."
        )


def is_an_amount(game: MarkovGame, states: States) -> bool:
    """Whether they name a cost that has units of its own, so that its mean is no share."""
    return any(name not in game.cost_chances and not is_a_set(game.costs[name]) for name in costs_among(game, states))


def total_of(weights: Floats, measure: Measure, play: Occupancies) -> float:
    """The exact total of weights of either shape."""
    return float(by_state(weights, play.policy) @ play.chain(measure).exact_density)


def share_of(game: MarkovGame, of: Of, states: States, play: Occupancies) -> float:
    """The exact share of some play in these states; or for a cost or a label with weights, its mean."""
    weights, measure = state_weights(game, states), measure_of(game, of, states)
    return total_of(weights, measure, play) / measure.total(mass_of(game))


class LinearForm(NamedTuple):
    """`weights . density - target`. Its methods give the same form, for densities that sum to `total`."""

    weights: Floats
    target: float

    def centred(self, total: float) -> "LinearForm":
        """What all weights share is a constant, and must not set the scale."""
        return self._less(float(np.clip(0, self.weights.min(), self.weights.max())), total)

    def by_the_rest(self, total: float) -> "LinearForm":
        """If the target is nearly all play, it is put in terms of the rest, which keeps its digits."""
        rest = self._less(float(self.weights.flat[np.abs(self.weights).argmax()]), total)
        return self if abs(rest.target) >= TOLERANCE / RELATIVE * abs(self.target) else rest

    def _less(self, weight: float, total: float) -> "LinearForm":
        return LinearForm(self.weights - weight, self.target - weight * total)


def share_distance(
    game: MarkovGame, of: Of, sets: list[tuple[float, States]], share: float, one_sided: bool = False
) -> Distance:
    """How far the sum of `factor * the share in a set` is from `share`, in the measure's own units."""
    weights: dict[Measure, Floats] = {}
    for factor, states in sets:
        own, measure = state_weights(game, states), measure_of(game, of, states)
        weights[measure] = plus(weights[measure], factor * own) if measure in weights else factor * own
    total = measure.total(mass_of(game))
    if resolved(game, of) == "episodes":  # each set has a measure of its own
        return Distance.of(weights, share * total, one_sided)
    form = LinearForm(weights[measure], share * total).centred(total)
    if measure == DISCOUNTED:
        form = form.by_the_rest(total)
    return Distance.of({measure: form.weights}, form.target, one_sided)


def excess(game: MarkovGame, measure: Measure, weights: Floats, limit: float) -> Distance:
    """By how much the total of these weights passes the `limit`."""
    form = LinearForm(weights, limit)
    if isinstance(measure, Steps) or (measure == DISCOUNTED and game.discount < 1):  # all densities have one sum
        form = form.centred(measure.total(mass_of(game)))
    return Distance.of({measure: form.weights}, form.target, one_sided=True)
