"""The ways in which a requirement can count play.

Each *measure* gives a policy a density over the states, from a Markov chain of its own.

    discounted   the discounted visits, which sum to 1 / (1 - discount);
    episodes     the visits until play first gets to some states: in those, the chance that it ever does;
    steps        the visits until the game ends, as shares of their total: in the long run, if it does not end;
    totals       the visits until the game ends;
    first times  the visits until a step first has some cost.

If every policy ends such a chain, and not only after `LONGEST_PLAY`, it needs no discount. Otherwise the search is
guided by one that is all but 1, under which the density is smooth. Whatever is compared or reported is the
`exact_density`, which has none. Only the search's discounted measure keeps that guide, in a game with no discount whose
play lasts too long: the true visits may be infinite.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, expectation
from dbce_solver.chains.leaky import Leaky
from dbce_solver.chains.long_run import classes_and_passing_visits, long_run_shares, recurrent_classes
from dbce_solver.problem.incentives import is_proved_best


@dataclass(frozen=True)
class Measure:
    """Discounted visits. The other measures are its subclasses."""

    def dynamics(self, game: Dynamics) -> Dynamics:
        """Those of the measure's own chain."""
        return game

    def chain(self, game: Dynamics, policy: Floats) -> Chain:
        """For any other policy `y` with the density `d`, `price . d` is higher by the sum of `d (y - policy) q`."""
        chain = Chain(game, policy)
        return Chain(game.solvable, policy) if chain.lasts_too_long else chain

    def total(self, mass: float) -> float:
        """The density that stands for a share of 100%, if discounted ones sum to `mass`."""
        return mass

    def most(self, game: Dynamics) -> float:
        """What no density sums to more than."""
        return self.dynamics(game).mass

    def divisor(self, n_states: int) -> Floats:
        """`(S,)`: if the density is the visits over their sum with some weights, those weights. Else zeros."""
        return np.zeros(n_states)

    def is_smooth(self, game: Dynamics) -> bool:
        """Whether the density that guides the search is the exact one."""
        return True

    def slack(self, game: Dynamics, chain: Chain, costs: Floats) -> float:
        """If `chain` has the least total of `costs` `(S, A)` of all policies, how much lower an exact one can be.

        A saving too small to see in one step can add up to anything over play that may last too long.
        """
        if not game.may_last_too_long:
            return 0.0
        return 0.0 if chain.dynamics is game and is_proved_best(game, -costs, chain.policy) else math.inf

    def on_visits(self, game: Dynamics, weights: Floats, level: float) -> tuple[Floats, float] | None:
        """The limit `weights . occupancy <= level` as one on the discounted measure, if it can be.

        The `weights` are `(S, A)` or `(S, 1)`.
        """
        return weights, level

    @property
    def own_moves(self) -> sp.csr_array | None:
        """`(S * A, S)`: its chain's transitions, if they tell pairs apart that the game's do not."""
        return None

    def within(self, states: Ints, pairs: Ints) -> Self:
        """The same measure in a game of these states alone, whose joint actions stand for these `pairs`."""
        return self


DISCOUNTED = Measure()


class _Undiscounted(Measure, ABC):
    @abstractmethod
    def endless(self, game: Dynamics) -> Dynamics:
        """Those of its own chain with no discount, even if play may then last too long."""

    def dynamics(self, game: Dynamics) -> Dynamics:
        return self.endless(game).solvable

    def total(self, mass: float) -> float:
        return 1.0

    def is_smooth(self, game: Dynamics) -> bool:
        return self.dynamics(game).discount == 1

    def slack(self, game: Dynamics, chain: Chain, costs: Floats) -> float:
        """A discount only lowers a total of costs that are never negative."""
        return 0.0 if chain.dynamics.discount == 1 or costs.min() >= 0 else math.inf

    def on_visits(self, game: Dynamics, weights: Floats, level: float) -> tuple[Floats, float] | None:
        return None


@dataclass(frozen=True)
class _Stopped(_Undiscounted):
    """`stops` are the bytes of a mask `(S,)` of the states after which nothing counts. Bytes can be hashed."""

    stops: bytes

    @classmethod
    def until(cls, stops: Bools) -> Self:
        return cls(stops.tobytes())

    @property
    def is_stop(self) -> Bools:
        return np.frombuffer(self.stops, bool)

    def endless(self, game: Dynamics) -> Dynamics:
        return game.until(self.is_stop)

    def on_visits(self, game: Dynamics, weights: Floats, level: float) -> tuple[Floats, float] | None:
        """It can if the game has no discount, and ends just where the measure stops."""
        is_the_games_own = game.discount == 1 and np.array_equal(self.is_stop, game.ending == 1)
        return (weights, level) if is_the_games_own and not game.may_last_too_long else None

    def within(self, states: Ints, pairs: Ints) -> Self:
        return replace(self, stops=self.is_stop[states].tobytes())


class Episodes(_Stopped):
    """It stops at the states asked about, and where the game ends. Only their densities have a meaning."""

    def chain(self, game: Dynamics, policy: Floats) -> Chain:
        return _Arrivals(self.dynamics(game), policy)


class Steps(_Stopped):
    """It stops where the game ends, and those states have no share."""

    def chain(self, game: Dynamics, policy: Floats) -> Chain:
        return _Shares(self.dynamics(game), policy, ~self.is_stop)

    def most(self, game: Dynamics) -> float:
        return 1.0

    def divisor(self, n_states: int) -> Floats:
        return np.where(self.is_stop, 0.0, 1.0)

    def on_visits(self, game: Dynamics, weights: Floats, level: float) -> tuple[Floats, float] | None:
        """A mean is below a level if the total excess over it is below 0."""
        return super().on_visits(game, (weights - level) * ~self.is_stop[:, None], 0.0)

    def slack(self, game: Dynamics, chain: Chain, costs: Floats) -> float:
        """Odoni's bound: for any values `h`, no policy's mean cost is below the least `cost + P h - h` of a pair."""
        q = chain.q(costs)
        lowest = expectation(chain.policy, q)[chain.dynamics.reachable].min()
        return (1 - chain.dynamics.discount) * max(-float(lowest), 0.0)


@dataclass(frozen=True)
class Totals(_Stopped):
    """It stops where the game ends. No policy plays for more than the `longest` steps, in expectation."""

    longest: float = 1.0

    def chain(self, game: Dynamics, policy: Floats) -> Chain:
        return _Visits(self.endless(game), policy)

    def total(self, mass: float) -> float:
        return self.longest


@dataclass(frozen=True)
class FirstTimes(_Undiscounted):
    """It stops at the first step that has some cost, and where the game ends. So the cost's total is its chance.

    Attributes:
        moves: `(S * A, S)`: the chance that a step does not stop it, and leads to each state.
        leaks: `(S, A)`: the chance that it does.
        digest: of both, by which two such measures are compared.
    """

    moves: sp.csr_array = field(compare=False)
    leaks: Floats = field(compare=False)
    digest: bytes

    @classmethod
    def of(cls, moves: sp.csr_array, leaks: Floats) -> Self:
        tables = moves.data, moves.indices, moves.indptr, leaks
        return cls(moves, leaks, hashlib.blake2b(b"".join(table.tobytes() for table in tables)).digest())

    @property
    def own_moves(self) -> sp.csr_array:
        return self.moves

    def endless(self, game: Dynamics) -> Leaky:
        if self not in game.derived:
            game.derived[self] = Leaky(self.moves, self.leaks, game.initial, game.allowed)
        leaky: Leaky = game.derived[self]
        return leaky

    def chain(self, game: Dynamics, policy: Floats) -> Chain:
        return _BeforeTheFirst(self.endless(game), policy)

    def within(self, states: Ints, pairs: Ints) -> Self:
        return self.of(self.moves[pairs.ravel()][:, states], self.leaks.ravel()[pairs])


class _Arrivals(Chain):
    @cached_property
    def density(self) -> Floats:
        """If play must stop, the chances add up to 1. Making them do so saves the digits of one that is near 1."""
        if self.dynamics.discount < 1:
            return self.visits
        return np.asarray(self.visits / self.visits[self.dynamics.ending == 1].sum())

    @cached_property
    def exact_density(self) -> Floats:
        if self.dynamics.discount == 1:
            return self.density
        return long_run_shares(recurrent_classes(self), self.dynamics.n_states)


class _Shares(Chain):
    def __init__(self, dynamics: Dynamics, policy: Floats, is_played: Bools) -> None:
        super().__init__(dynamics, policy)
        self._is_played = is_played

    @cached_property
    def density(self) -> Floats:
        visits = self.visits * self._is_played
        return np.asarray(visits / visits.sum())

    @cached_property
    def exact_density(self) -> Floats:
        """If some runs never end, their steps are all but all."""
        if self.dynamics.discount == 1:
            return self.density
        classes, passing = classes_and_passing_visits(self)
        shares = long_run_shares(classes, len(self.policy)) * self._is_played
        if not shares.any():
            shares = passing
        return np.asarray(shares / shares.sum())

    def q(self, rewards: Floats) -> Floats:
        """Of the rewards less their mean, as in average-reward policy iteration."""
        centred = rewards - self.density @ expectation(self.policy, rewards)
        centred[~self._is_played] = 0.0
        return super().q(centred)


class _Visits(Chain):
    def __init__(self, endless: Dynamics, policy: Floats) -> None:
        super().__init__(endless.solvable, policy)
        self._endless = endless

    @cached_property
    def exact_density(self) -> Floats:
        return self.density if self.dynamics.discount == 1 else Chain(self._endless, self.policy).density


class _BeforeTheFirst(Chain):
    def __init__(self, leaky: Leaky, policy: Floats) -> None:
        super().__init__(leaky.solvable, policy)
        self._leaky = leaky

    @cached_property
    def density(self) -> Floats:
        """As with `_Arrivals`, the chances of all the ways to stop are made to add up to 1."""
        if self.dynamics.discount < 1:
            return self.visits
        return np.asarray(self.visits / (self.visits @ expectation(self.policy, self._leaky.leaks)))

    @cached_property
    def exact_density(self) -> Floats:
        return self.density if self.dynamics.discount == 1 else self._leaky.passing_visits(self.policy)
