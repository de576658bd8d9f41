"""The ways in which a requirement can count play.

Each *measure* gives a policy a density over the states, from a Markov chain of its own.

    discounted   the discounted visits, which sum to 1 / (1 - discount);
    episodes     the visits until play first gets to some states: in those, the chance that it ever does;
    steps        the visits until the game ends, as shares of their total: in the long run, if it does not end.

If every policy ends such a chain, and not only after `LONGEST_PLAY`, it needs no discount. Otherwise the search is
guided by one that is all but 1, under which the density is smooth. Whatever is compared or reported is the
`exact_density`, which has none. Only the search's discounted measure keeps that guide, in a game with no discount whose
play lasts too long: the true visits may be infinite.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, expectation
from dbce_solver.chains.long_run import classes_and_passing_visits, long_run_shares, recurrent_classes
from dbce_solver.problem.incentives import is_proved_best


class Played(NamedTuple):
    """`E` episodes of up to `T` steps. One that is over stays in its last state."""

    states: NDArray[np.int32]  # (E, T + 1)
    lengths: Ints  # (E,)
    is_terminal: Bools  # (S,)
    discount: float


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

    def within(self, states: Ints) -> Self:
        """The same measure in a game of these states alone."""
        return self

    def in_episodes(self, weights: Floats, played: Played) -> Floats:
        """`(E, T)`: what each episode shows of `weights . density` once step `t` is taken. Their mean nears it."""
        times = np.arange(played.states.shape[1])
        seen = weights[played.states] * (times <= played.lengths[:, None]) * played.discount**times
        if played.discount < 1:
            seen[played.is_terminal[played.states]] /= 1 - played.discount  # it counts for ever
        return np.asarray(seen.cumsum(axis=1)[:, 1:])


DISCOUNTED = Measure()


@dataclass(frozen=True)
class _Undiscounted(Measure):
    """`stops` are the bytes of a mask `(S,)` of the states after which nothing counts. Bytes can be hashed."""

    stops: bytes

    @classmethod
    def until(cls, stops: Bools) -> Self:
        return cls(stops.tobytes())

    @property
    def is_stop(self) -> Bools:
        return np.frombuffer(self.stops, bool)

    def dynamics(self, game: Dynamics) -> Dynamics:
        return game.until(self.is_stop).solvable

    def total(self, mass: float) -> float:
        return 1.0

    def is_smooth(self, game: Dynamics) -> bool:
        return self.dynamics(game).discount == 1

    def within(self, states: Ints) -> Self:
        return replace(self, stops=self.is_stop[states].tobytes())


class Episodes(_Undiscounted):
    """It stops at the states asked about, and where the game ends. Only their densities have a meaning."""

    def chain(self, game: Dynamics, policy: Floats) -> Chain:
        return _Arrivals(self.dynamics(game), policy)

    def slack(self, game: Dynamics, chain: Chain, costs: Floats) -> float:
        """A discount only lowers a chance."""
        return 0.0 if chain.dynamics.discount == 1 or costs.min() >= 0 else math.inf

    def in_episodes(self, weights: Floats, played: Played) -> Floats:
        is_stop = self.is_stop[played.states]
        is_first = is_stop & (is_stop.cumsum(axis=1) == 1)
        return np.asarray((weights[played.states] * is_first).cumsum(axis=1)[:, 1:], float)


class Steps(_Undiscounted):
    """It stops where the game ends, and those states have no share."""

    def chain(self, game: Dynamics, policy: Floats) -> Chain:
        return _Shares(self.dynamics(game), policy, ~self.is_stop)

    def most(self, game: Dynamics) -> float:
        return 1.0

    def divisor(self, n_states: int) -> Floats:
        return np.where(self.is_stop, 0.0, 1.0)

    def slack(self, game: Dynamics, chain: Chain, costs: Floats) -> float:
        """Odoni's bound: for any values `h`, no policy's mean cost is below the least `cost + P h - h` of a pair."""
        q = chain.q(costs)
        lowest = expectation(chain.policy, q)[chain.dynamics.reachable].min()
        return (1 - chain.dynamics.discount) * max(-float(lowest), 0.0)

    def in_episodes(self, weights: Floats, played: Played) -> Floats:
        is_played = np.arange(played.states.shape[1] - 1) < played.lengths[:, None]
        totals = (weights[played.states[:, :-1]] * is_played).cumsum(axis=1)
        return np.asarray(totals / is_played.cumsum(axis=1).mean(axis=0), float)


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
