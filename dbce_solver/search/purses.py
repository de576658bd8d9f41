"""Giving the work to the kinds of attempt that are paying, until none is.

Each kind has a *purse* of work. Its attempts spend from it, and a better policy fills it again.
"""

from collections.abc import Callable
from typing import NamedTuple

from dbce_solver.core.goal import Candidate
from dbce_solver.search.attempts import Action

FRUITLESS = 2.0
"""An attempt that finds no equilibrium, or only the best one's equal again, spends this many times its work."""

AGREEMENT = 0.25
"""Families that agree suggest that there is nothing better: each after the first cuts all purses to this share."""


class Kind(NamedTuple):
    """A kind of attempt, the size of its purse, and a forecast of one attempt's work.

    Kinds of one `family` tend to find the same policies. One that starts from the best policy has none, since its
    agreeing with that says little.
    """

    action: Action
    purse: float
    forecast: float
    family: str = ""


Kinds = Callable[[Candidate], list[Kind]]
"""The kinds that are worth trying, given the best policy so far."""


class Purses:
    def __init__(self, kinds: Kinds, best: Candidate) -> None:
        self._sized, self._kinds = kinds, kinds(best)
        self._left = {kind.action: kind.purse for kind in self._kinds}
        self._agreeing: set[str] = set()

    @property
    def total(self) -> float:
        return sum(max(left, 0.0) for left in self._left.values())

    def draw(self, room: float) -> Kind | None:
        """The kind whose purse is fullest after paying for one more attempt, which must fit in the `room`."""
        able = [kind for kind in self._kinds if kind.forecast / 2 < self._left[kind.action] and kind.forecast < room]
        kind = max(able, key=lambda kind: (self._left[kind.action] - kind.forecast) / kind.purse, default=None)
        if kind is not None:
            self._left[kind.action] -= kind.forecast
        return kind

    def is_worth(self, kind: Kind) -> bool:
        """Whether an attempt that was drawn earlier would still be made."""
        now = next(other for other in self._kinds if other.action is kind.action)
        return kind.forecast / 2 < now.purse * self._trust

    def settle(self, kind: Kind, work: float, agrees: bool, failed: bool) -> None:
        """Pay for an attempt that gained nothing."""
        self._left[kind.action] += kind.forecast - work * (FRUITLESS if agrees or failed else 1)
        if agrees and kind.family and kind.family not in self._agreeing:
            self._agreeing.add(kind.family)
            for other in self._kinds:
                self._left[other.action] = min(self._left[other.action], other.purse * self._trust)

    def reward(self, kind: Kind, best: Candidate) -> None:
        """Fill the purse of a kind that gained, and the others to half."""
        self._kinds, self._agreeing = self._sized(best), {kind.family} - {""}
        for other in self._kinds:
            least = other.purse if other.action is kind.action else other.purse / 2
            self._left[other.action] = min(max(self._left[other.action], least), other.purse)

    @property
    def _trust(self) -> float:
        return AGREEMENT ** max(len(self._agreeing) - 1, 0)
