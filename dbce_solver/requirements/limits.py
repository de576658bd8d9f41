"""Limits on a share of steps. Every policy within them has an error of 0, which leaves `prefer` room to choose."""

from dataclasses import dataclass
from typing import ClassVar

from dbce_envs import MarkovGame
from dbce_solver.core.terms import Distance, Term
from dbce_solver.requirements.kinds import Requirement, checked_share
from dbce_solver.requirements.states import States, in_words, selection, state_weights


@dataclass(frozen=True)
class Limit(Requirement):
    """A requirement whose error is the density by which `states` pass `share / (1 - discount)`, on one side."""

    states: States
    share: float
    _sign: ClassVar[float]

    def __post_init__(self) -> None:
        self._keep(states=selection(self.states), share=checked_share(self.share))

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        mass, factor = 1 / (1 - game.discount), self._sign * weight
        return [Distance.of(factor * state_weights(game, self.states), factor * self.share * mass, mass, True)]

    def __str__(self) -> str:
        return f"at {'most' if self._sign > 0 else 'least'} {100 * self.share:g}% in {in_words(self.states)}"


class AtMost(Limit):
    """Be in `states` on at most a `share` of steps. The error is the density by which that is exceeded."""

    _sign = 1.0


class AtLeast(Limit):
    """Be in `states` on at least a `share` of steps. The error is the density by which that is missed."""

    _sign = -1.0
