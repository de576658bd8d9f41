"""Limits. Every policy within one has an error of 0, which leaves `prefer` room to choose."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_solver.problem.terms import Term
from dbce_solver.requirements.counting import WHOLES, Of, checked_of, share_distance
from dbce_solver.requirements.kinds import Requirement, checked_share, in_per_cent
from dbce_solver.requirements.states import States, in_words, selection

USE_A_BUDGET = " To limit an amount in a cost's own units, use Budget(cost, limit)."


class Limit(Requirement):
    """Its error is how far a figure passes a level, on one side."""

    _sign: ClassVar[float] = 1.0

    @property
    @abstractmethod
    def _level(self) -> float: ...


def level_of(limit: Limit) -> float:
    return limit._level  # noqa: SLF001


def overshoot(limit: Limit, figures: Floats) -> Floats:
    """How far these figures are beyond the limit, or 0."""
    return np.maximum(limit._sign * (figures - level_of(limit)), 0.0)  # noqa: SLF001


@dataclass(frozen=True)
class ShareLimit(Limit):
    """On the share in `states`. For `of`, see `Safety`."""

    states: States
    share: float
    _: KW_ONLY
    of: Of = "discounted"

    def __post_init__(self) -> None:
        share = checked_share(self.share, USE_A_BUDGET if self._sign > 0 else "")
        self._keep(states=selection(self.states), share=share, of=checked_of(self.of))

    @property
    def _level(self) -> float:
        return self.share

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        factor = self._sign * weight
        return [share_distance(game, self.of, [(factor, self.states)], factor * self.share, one_sided=True)]

    def __str__(self) -> str:
        limit = f"at {'most' if self._sign > 0 else 'least'} {in_per_cent(self.share)}"
        where = {"discounted": "in", "steps": f"of {WHOLES['steps']} in", "episodes": "of episodes reach"}[self.of]
        return f"{limit} {where} {in_words(self.states)}"


class AtMost(ShareLimit):
    """Be in `states` on at most a `share` of steps, or of episodes. The error is how far that is exceeded."""


class AtLeast(ShareLimit):
    """Be in `states` on at least a `share` of steps, or of episodes. The error is how far that is missed."""

    _sign = -1.0
