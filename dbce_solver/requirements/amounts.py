"""Limits in the game's own units: on a cost, and on the agents' returns from the start."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model import names
from dbce_envs.model.agents import checked_seat
from dbce_envs.model.checks import Floats, real_number
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.terms import Spread, Term
from dbce_solver.requirements.counting import Per, checked_per, excess, measure_per, total_of
from dbce_solver.requirements.limits import Limit
from dbce_solver.requirements.states import States, is_list, selection, sum_in_words, summed_weights

Agent = str | int
"""An agent's name or index. In a learned game, the env's own id comes before an index."""


class Amount(Limit):
    """A limit on something that is no share."""

    @abstractmethod
    def amount(self, game: MarkovGame, play: Occupancies) -> float:
        """What the limit is on, under some play. For the solver's use."""


@dataclass(frozen=True)
class Budget(Amount):
    """Use at most `limit` of a cost, in expectation. The error is the excess, in the cost's own units.

    Args:
        cost: its name. A label will do too, and then each state counts with its weight. A list of them is added up.
        limit: any number.
        per: by default the limit is on the discounted total. With `"step"` it is on the mean over the steps played, or
            in the long run if the game does not end. With `"episode"` it is on the total with no discount, and the
            game must end under every policy.
        agent: whose own budget it is, by name or index. That does not change the error, and `solve` still lets the
            agent break it when it disobeys. See `Certificate.gains_within_budgets`.
    """

    cost: States
    limit: float
    _: KW_ONLY
    per: Per = None
    agent: Agent | None = None

    def __post_init__(self) -> None:
        self._keep(cost=selection(self.cost), limit=real_number("limit", self.limit), per=checked_per(self.per))
        self._keep(agent=None if self.agent is None else _checked_agent(self.agent))

    @property
    def _level(self) -> float:
        return self.limit

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        owner_of(game, self)  # refuses an agent whom the game does not have
        weights = weight * summed_weights(game, self.cost)
        return [excess(game, measure_per(game, self.per), weights, weight * self.limit)]

    def amount(self, game: MarkovGame, play: Occupancies) -> float:
        return total_of(summed_weights(game, self.cost), measure_per(game, self.per), play)

    def __str__(self) -> str:
        whose = "a" if self.agent is None else f"{_in_words(self.agent)}'s"
        period = f" per {self.per}" if self.per else ""
        return f"{whose} budget of {self.limit:.10g} for {sum_in_words(self.cost)}{period}"


@dataclass(frozen=True)
class Guarantee(Amount):
    """An `agent`, given by name or index, gets a return of `at_least` from the start. The error is the shortfall."""

    agent: Agent
    at_least: float
    _sign = -1.0

    def __post_init__(self) -> None:
        self._keep(agent=_checked_agent(self.agent), at_least=real_number("at_least", self.at_least))

    @property
    def _level(self) -> float:
        return self.at_least

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        return [excess(game, DISCOUNTED, -weight * self._rewards(game), -weight * self.at_least)]

    def amount(self, game: MarkovGame, play: Occupancies) -> float:
        return total_of(self._rewards(game), DISCOUNTED, play)

    def _rewards(self, game: MarkovGame) -> Floats:
        return game.rewards[:, :, seats_of(game, self)[0]]

    def __str__(self) -> str:
        return f"a return of at least {self.at_least:.10g} for {_in_words(self.agent)}"


@dataclass(frozen=True)
class EqualReturns(Amount):
    """The agents get the same return from the start. The error is the widest gap between two, less `within`.

    Args:
        agents: two or more, by name or index. By default all.
        within: a gap that does no harm, in the rewards' units.
    """

    agents: Iterable[Agent] | None = None
    within: float = 0.0

    def __post_init__(self) -> None:
        if real_number("within", self.within) < 0:
            raise ValueError(f"within must not be negative, and is {self.within:g}.")
        self._keep(within=float(self.within))
        if self.agents is not None:
            agents = [_checked_agent(agent) for agent in (self.agents if is_list(self.agents) else [self.agents])]
            if len(set(agents)) < max(len(agents), 2):
                raise ValueError(f"EqualReturns needs a list of two or more different agents, not {agents}.")
            self._keep(agents=tuple(sorted(agents, key=repr) if isinstance(self.agents, set | frozenset) else agents))

    @property
    def _level(self) -> float:
        return self.within

    def terms(self, game: MarkovGame, weight: float = 1.0) -> list[Term]:
        return [Spread.of(weight * self._rewards(game), weight * self.within)]

    def amount(self, game: MarkovGame, play: Occupancies) -> float:
        gap = Spread.of(self._rewards(game), 0.0)
        return gap.value(gap.quantities.exact(play))

    def _rewards(self, game: MarkovGame) -> Floats:
        return game.rewards[:, :, seats_of(game, self)]

    def __str__(self) -> str:
        whom = "all agents" if self.agents is None else names.listing(map(_in_words, self.agents), most=6)
        return f"equal returns for {whom}" + f", within {self.within:.10g}" * (self.within > 0)


def seats_of(game: MarkovGame, part: Guarantee | EqualReturns) -> list[int]:
    """The places of the agents whose returns it is about."""
    agents = [part.agent] if isinstance(part, Guarantee) else part.agents or game.agent_ids
    seats = [checked_seat(game.agent_ids, game.agent_names, agent) for agent in agents]
    if isinstance(part, EqualReturns) and len(set(seats)) < 2:
        raise ValueError(f"EqualReturns needs two or more agents, and has only {game.agent_names[seats[0]]}.")
    return seats


def owner_of(game: MarkovGame, budget: Budget) -> int | None:
    """The place of the agent whose own it is."""
    return None if budget.agent is None else checked_seat(game.agent_ids, game.agent_names, budget.agent)


def _checked_agent(agent: Any) -> Agent:
    if isinstance(agent, str):
        return str(agent)
    if isinstance(agent, int | np.integer) and not isinstance(agent, bool):
        return int(agent)
    raise ValueError(f"An agent is a name or an index, not {agent!r}.")


def _in_words(agent: Agent) -> str:
    return agent if isinstance(agent, str) else f"agent {agent}"
