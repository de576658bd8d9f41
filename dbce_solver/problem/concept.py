"""The kind of equilibrium as a user names it, with any fine for disobeying."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model import names
from dbce_envs.model.agents import checked_seat
from dbce_envs.model.checks import Floats, real_number
from dbce_solver.chains.dynamics import may_last_too_long
from dbce_solver.problem.coarse import Coarse
from dbce_solver.problem.correlated import Correlated
from dbce_solver.problem.kind import Kind

Equilibrium = Literal["correlated", "coarse", "nash"]

Fine = float | Sequence[float] | Floats | Mapping[Any, float]
"""One number for all agents, or one for each: in the game's order, or by name. An agent who is not named pays none."""

KINDS: dict[Equilibrium, tuple[Kind, str]] = {
    "correlated": (Correlated(), "correlated equilibrium"),
    "coarse": (Coarse(), "coarse correlated equilibrium"),
    "nash": (Correlated(is_independent=True), "Nash equilibrium"),
}


class Concept(NamedTuple):
    """What a policy has to be. Once it is `in_game`, its fine is a float, or a tuple in the order of the agents."""

    equilibrium: Equilibrium = "correlated"
    fine: Any = 0.0

    @classmethod
    def checked(cls, equilibrium: Any = None, fine: Any = None) -> "Concept":
        """None stands for the default."""
        if equilibrium is not None and (not isinstance(equilibrium, str) or equilibrium not in KINDS):
            raise ValueError(names.unknown("kind of equilibrium", equilibrium, KINDS))
        name: Any = "correlated" if equilibrium is None else equilibrium
        if isinstance(fine, Mapping):
            return cls(name, {agent: _amount(own) for agent, own in fine.items()})
        if isinstance(fine, list | tuple) or np.ndim(fine) > 0:
            return cls(name, tuple(map(_amount, fine)))
        return cls(name, 0.0 if fine is None else _amount(fine))

    @classmethod
    def of(cls, holder: Any) -> "Concept":
        """That of a certificate, a solution or their like. Anything else has the default."""
        return cls(getattr(holder, "equilibrium", "correlated"), getattr(holder, "fine", 0.0))

    def but(self, equilibrium: Any, fine: Any) -> "Concept":
        """With whichever of these is not None."""
        return self.checked(
            self.equilibrium if equilibrium is None else equilibrium, self.fine if fine is None else fine
        )

    def in_game(self, game: MarkovGame) -> "Concept":
        """Raises `ValueError` if the fine does not suit the game."""
        fine = self.fine
        if isinstance(fine, Mapping):
            seats = [checked_seat(game.agent_ids, game.agent_names, agent) for agent in fine]
            names.check_distinct("The agents who are fined", [game.agent_names[seat] for seat in seats])
            given = dict(zip(seats, fine.values(), strict=True))
            fine = tuple(given.get(seat, 0.0) for seat in range(game.n_agents))
        if isinstance(fine, tuple) and len(fine) != game.n_agents:
            raise ValueError(f"fine must be one number, or one for each of the {game.n_agents} agents, not {fine}.")
        if np.any(fine):
            check_can_fine(game)
        return self._replace(fine=fine)

    @property
    def kind(self) -> Kind:
        """The fine is its slack."""
        return replace(KINDS[self.equilibrium][0], slack=np.array(self.fine))

    @property
    def is_plain(self) -> bool:
        """Whether it is the default, which the word "equilibrium" means by itself."""
        return self.equilibrium == "correlated" and not np.any(self.fine)

    @property
    def noun(self) -> str:
        """For a sentence that follows one which has named it."""
        return "equilibrium" if self.is_plain else "such equilibrium"

    @property
    def with_article(self) -> str:
        """For a sentence that denies it."""
        return "an equilibrium" if self.is_plain else f"a {self}"

    @property
    def as_arguments(self) -> str:
        """For the end of a `repr`. The default adds nothing."""
        return "" if self.is_plain else f", equilibrium={self.equilibrium!r}, fine={self.fine!r}"

    def __str__(self) -> str:
        noun = KINDS[self.equilibrium][1]
        if not np.any(self.fine):
            return noun
        if isinstance(self.fine, tuple):
            return f"{noun} under fines of ({', '.join(f'{own:.6g}' for own in self.fine)})"
        return f"{noun} under a fine of {self.fine:.6g}"


PLAIN = Concept()


def check_can_fine(game: MarkovGame) -> None:
    """Over very long play with no discount, the test for gains that rounding hides cannot allow for fines."""
    if may_last_too_long(game):
        raise ValueError(
            "A fine is not supported with a discount of 1 if play can last for ever, or over a billion steps. "
            "Give the game a horizon, or a discount below 1."
        )


def _amount(fine: Any) -> float:
    if real_number("fine", fine) < 0:
        raise ValueError(f"fine must not be negative, and is {fine:g}.")
    return float(fine)
