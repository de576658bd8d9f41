"""The kinds of requirement."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats, numbers, real_number
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.quantities import Features
from dbce_solver.problem.sums import Sum
from dbce_solver.problem.terms import Distance, Function, Term
from dbce_solver.requirements.counting import WHOLES, LinearForm, Of, checked_of, mass_of, measure_of, share_distance
from dbce_solver.requirements.states import States, by_step, in_words, is_list, plus, selection, state_weights


class Requirement(ABC):
    """The base of all requirements. They add, and scale by positive numbers: `Safety("a") + 2 * Fairness("b", "c")`."""

    @abstractmethod
    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        """The functions of the density whose sum is `weight` times the error. For the solver's use."""

    def __add__(self, other: "Requirement") -> "WeightedSum":
        if not isinstance(other, Requirement):
            return NotImplemented
        return WeightedSum((*self._parts(), *other._parts()))

    def __radd__(self, other: int) -> "Requirement":
        return self if other == 0 else NotImplemented  # so that sum() works

    def __mul__(self, factor: float) -> "WeightedSum":
        factor = real_number("A requirement's weight", factor)
        return WeightedSum(tuple((factor * weight, part) for weight, part in self._parts()))

    __rmul__ = __mul__

    def _parts(self) -> tuple[tuple[float, "Requirement"], ...]:
        return ((1.0, self),)

    def _keep(self, **fields: object) -> None:
        for field, value in fields.items():
            object.__setattr__(self, field, value)


class LinearRequirement(Requirement):
    """A requirement whose error is `|weights . rho - target|`."""

    @abstractmethod
    def linear_form(self, game: MarkovGame) -> tuple[Floats, float]:
        """The weights and the target in this game. The weights are `(S,)`, or `(S, A)` for a cost."""

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        weights, target = self.linear_form(game)
        form = LinearForm(weight * weights, weight * target)
        weights, target = form.centred(mass_of(game)) if game.discount < 1 else form
        return [Distance.of({DISCOUNTED: weights}, target)]


@dataclass(frozen=True)
class DensityTarget(LinearRequirement):
    """Bring a weighted sum of the states' densities to a target. The error is the gap between the two.

    With a discount of 1, a density is the expected number of visits, so the sum is an expected total over an episode.

    Args:
        weights: a number for each state, or a label, a cost or a state's name.
        target: what the sum should be.
    """

    weights: ArrayLike
    target: float = 0.0

    def __post_init__(self) -> None:
        self._keep(target=real_number("target", self.target))
        if not isinstance(self.weights, str):
            weights = numbers("weights", self.weights)
            if weights.ndim != 1 or not np.isfinite(weights).all():
                raise ValueError("weights must be a label, or a finite number for each state.")
            self._keep(weights=tuple(weights.tolist()))

    def linear_form(self, game: MarkovGame) -> tuple[Floats, float]:
        weights = state_weights(game, self.weights) if isinstance(self.weights, str) else np.array(self.weights, float)
        if len(weights) != game.n_states:
            raise ValueError(f"There are {len(weights)} weights, but {game.name} has {game.n_states} states.")
        return weights, self.target

    def __str__(self) -> str:
        what = self.weights if isinstance(self.weights, str) else "a weighted density"
        return f"bring {what} to {self.target:g}"


@dataclass(frozen=True)
class Safety(LinearRequirement):
    """Keep out of some states. The error is their density. The paper calls this MDCE.

    Args:
        states: a label, a state's name or index, or a list of these. A cost stands wherever a label does, and counts
            each step with its number.
        of: how play is counted. `"discounted"` takes the discounted density, or with a discount of 1 the steps played.
            `"steps"` takes the share of the steps played if the game ends, and otherwise that in the long run.
            `"episodes"` takes the chance that an episode ever gets there, or ever has a cost that is 0 or 1. With
            those two, the error is a share.
    """

    states: States
    _: KW_ONLY
    of: Of = "discounted"

    def __post_init__(self) -> None:
        self._keep(states=selection(self.states), of=checked_of(self.of))

    def linear_form(self, game: MarkovGame) -> tuple[Floats, float]:
        return state_weights(game, self.states), 0.0

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        return [share_distance(game, self.of, [(weight, self.states)], 0.0)]

    def __str__(self) -> str:
        return f"avoid {in_words(self.states)}{_by_share(self.of)}"


@dataclass(frozen=True)
class Frequency(LinearRequirement):
    """Be in `states` on a `share` of the steps, such as 0.1. The paper calls this FMCE.

    The error is the gap between their density and `share / (1 - discount)`. For `states` and `of`, see `Safety`.
    """

    states: States
    share: float
    _: KW_ONLY
    of: Of = "discounted"

    def __post_init__(self) -> None:
        self._keep(states=selection(self.states), share=checked_share(self.share), of=checked_of(self.of))

    def linear_form(self, game: MarkovGame) -> tuple[Floats, float]:
        whole = measure_of(game, self.of, self.states).total(mass_of(game))
        return state_weights(game, self.states), self.share * whole

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        return [share_distance(game, self.of, [(weight, self.states)], weight * self.share)]

    def __str__(self) -> str:
        during = "in" if self.of == "episodes" else "on"
        return f"visit {in_words(self.states)} {during} {in_per_cent(self.share)} of {WHOLES[self.of]}"


@dataclass(frozen=True)
class Fairness(LinearRequirement):
    """Be in the `first` states as often as in the `second`. The paper calls this MDGCE.

    The error is the gap between their densities. For how to name states, and for `of`, see `Safety`.
    """

    first: States
    second: States
    _: KW_ONLY
    of: Of = "discounted"

    def __post_init__(self) -> None:
        self._keep(first=selection(self.first), second=selection(self.second), of=checked_of(self.of))

    def linear_form(self, game: MarkovGame) -> tuple[Floats, float]:
        return plus(state_weights(game, self.first), -state_weights(game, self.second)), 0.0

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        return [share_distance(game, self.of, [(weight, self.first), (-weight, self.second)], 0.0)]

    def __str__(self) -> str:
        return f"balance {in_words(self.first)} against {in_words(self.second)}{_by_share(self.of)}"


def _by_share(of: Of) -> str:
    return "" if of == "discounted" else f", by share of {WHOLES[of]}"


@dataclass(frozen=True)
class DensityFunction(Requirement):
    """Make any function of the densities as small as possible. Its value is the error.

    Args:
        function: takes one array, with the density of each item of `states`, and returns a finite number.
        states: a list whose items are labels, costs, states or lists of them. By default, every state in order.
        convex: a promise that the function is convex. Only then can the solver compute a lower bound.
        gradient: returns a (sub)gradient at the same array. By default, finite differences.
        minimum: a value that the function never goes below, if one is known. It serves as a lower bound.
    """

    function: Callable[[Floats], float]
    states: Iterable[States] | None = None
    _: KW_ONLY
    convex: bool = False
    gradient: Callable[[Floats], ArrayLike] | None = None
    minimum: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) or not (self.gradient is None or callable(self.gradient)):
            raise TypeError("A DensityFunction's function and gradient must be callable.")
        if self.minimum is not None:
            self._keep(minimum=real_number("minimum", self.minimum))
        if self.states is not None:
            items = tuple(map(selection, self.states if is_list(self.states) else [self.states]))
            if not items:
                raise ValueError("A requirement needs at least one state.")
            self._keep(states=items)

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        groups = Features(DISCOUNTED, sp.eye_array(game.n_states, format="csr"))
        if self.states is not None:
            tables = np.broadcast_arrays(*(by_step(state_weights(game, item)) for item in self.states))
            groups = Features.of_steps(DISCOUNTED, np.stack(tables, axis=2))
        least = -math.inf if self.minimum is None else self.minimum
        return [Function(Function.arguments(groups), self.function, self.gradient, weight, self.convex, least)]

    def __str__(self) -> str:
        return f"minimise {getattr(self.function, '__name__', 'a function')} of the densities"


@dataclass(frozen=True)
class WeightedSum(Requirement):
    """Several requirements at once, as `(weight, requirement)` parts. `+` and `*` build it."""

    parts: tuple[tuple[float, Requirement], ...]

    def __post_init__(self) -> None:
        self._keep(parts=tuple((real_number("A requirement's weight", w), part) for w, part in self.parts))
        if not self.parts or not all(isinstance(part, Requirement) for _, part in self.parts):
            raise ValueError("A WeightedSum needs one or more (weight, requirement) pairs.")
        if (least := min(weight for weight, _ in self.parts)) <= 0:
            raise ValueError(f"A requirement's weight must be positive, not {least:g}.")

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        return [term for own, part in self.parts for term in part.terms(game, weight * own)]

    def _parts(self) -> tuple[tuple[float, Requirement], ...]:
        return self.parts

    def __str__(self) -> str:
        return " and ".join(str(part) if w == 1 else f"{part} (weight {w:g})" for w, part in self.parts)


Asked = Requirement | Callable[[Floats], float] | None
"""What `solve` and `certify` accept: a bare callable is a `DensityFunction` of all states, and None asks nothing."""


def checked_share(share: float, advice: str = "") -> float:
    """`advice` is for a number that is too large."""
    if not 0 <= real_number("share", share) <= 1:
        raise ValueError(f"share must be from 0 to 1 (0.1 is 10%), not {share:g}.{advice * (share > 1)}")
    return float(share)


def in_per_cent(share: float) -> str:
    """A target near 100% keeps the digits that say how near."""
    return f"{100 * share:.15g}%" if share > 0.9999 else f"{100 * share:g}%"


def as_requirement(given: Asked) -> Requirement | None:
    if given is None or isinstance(given, Requirement):
        return given
    if callable(given) and not isinstance(given, type):
        return DensityFunction(given)
    raise TypeError(
        f"A requirement is one such as Safety(states) or task(game, name), a function of the density, or None; "
        f"not {given!r}."
    )


def error_of(game: MarkovGame, requirement: Requirement | None) -> Sum:
    terms = [] if requirement is None else requirement.terms(game)
    return Sum.of(terms, mass_of(game)) if terms else Sum.zero(game.n_states, mass_of(game))
