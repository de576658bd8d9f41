"""Limits on a share of play. Every policy within them has an error of 0, which leaves `prefer` room to choose."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from dbce_envs import MarkovGame
from dbce_solver.problem.terms import Term
from dbce_solver.requirements.counting import WHOLES, Of, checked_of, share_distance
from dbce_solver.requirements.kinds import Requirement, checked_share, in_per_cent
from dbce_solver.requirements.states import States, in_words, selection, state_weights


@dataclass(frozen=True)
class Limit(Requirement):
    """Its error is how far the share in `states` passes `share`, on one side. For `of`, see `Safety`."""

    states: States
    share: float
    _: KW_ONLY
    of: Of = "discounted"
    _sign: ClassVar[float]

    def __post_init__(self) -> None:
        self._keep(states=selection(self.states), share=checked_share(self.share), of=checked_of(self.of))

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        factor = self._sign * weight
        sets = [(factor, state_weights(game, self.states))]
        return [share_distance(game, self.of, sets, factor * self.share, one_sided=True)]

    def __str__(self) -> str:
        limit = f"at {'most' if self._sign > 0 else 'least'} {in_per_cent(self.share)}"
        where = {"discounted": "in", "steps": f"of {WHOLES['steps']} in", "episodes": "of episodes reach"}[self.of]
        return f"{limit} {where} {in_words(self.states)}"


class AtMost(Limit):
    """Be in `states` on at most a `share` of steps, or of episodes. The error is how far that is exceeded."""

    _sign = 1.0


class AtLeast(Limit):
    """Be in `states` on at least a `share` of steps, or of episodes. The error is how far that is missed."""

    _sign = -1.0
