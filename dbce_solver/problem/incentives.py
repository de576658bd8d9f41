"""What counts as an equilibrium.

An agent's *stake* in a state is the rewards that it collects from there on, by obeying or by its best way to disobey.
In every state that some play can reach, an equilibrium has

    the gain from disobeying once        <=  tolerance             * the range of those rewards,
    the gain from disobeying throughout  <=  material(tolerance)   * their expected discounted distance from
                                                                      the agent's average reward from there.

Both sides scale with the agent's rewards and ignore a shift. Neither sees a reward that play never meets. With a
discount of 1 a shift is another game, and the distances are from 0.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Chain, Dynamics, expectation, with_source
from dbce_solver.chains.endings import Rests
from dbce_solver.chains.planning import optimum
from dbce_solver.problem.hidden_gains import Best, hiding_place
from dbce_solver.problem.kind import Reply
from dbce_solver.problem.model import Model, centred, nearest
from dbce_solver.runtime.clock import time_left
from dbce_solver.tolerances import ROUNDING, TOLERANCE


def material(tolerance: float) -> float:
    """Regrets add up over an agent's actions, so this is ten times the tolerance; but only up to 1%."""
    return max(tolerance, min(10 * tolerance, 0.01))


class Breach(NamedTuple):
    """From `state`, `agent` gains too much by disobeying `how`: `"once"` or `"throughout"`.

    With `"unseen"`, play goes on so long that rounding could hide such a gain. With `"correlated"`, the agents'
    actions there are not independent, as this kind of equilibrium needs them to be.
    """

    state: int
    agent: int
    how: str
    gain: float


class Incentives:
    """What each agent can gain against one policy, in the model's units. Tables are `(S, N)`, by agent.

    To keep their digits, rewards are measured from one that is played: that nearest to 0, or to `near` `(N,)`.
    """

    def __init__(self, model: Model, policy: Floats, chain: Chain | None = None, near: Floats | None = None) -> None:
        self._model, self._deviations, self._policy = model, model.deviations, policy
        self._chain = chain or Chain(model.dynamics, policy)
        self._concerned = model.dynamics.reachable[:, None]
        self._can_shift = not model.dynamics.has_ends
        self._may_recentre = self._can_shift and near is None
        played = model.rewards[(policy > 0) & self._concerned]
        self._centre = nearest(played, 0.0 if near is None else near) * self._can_shift
        self._rewards = centred(model.rewards, self._centre)

    @cached_property
    def values(self) -> Floats:
        """The discounted sums of the centred rewards."""
        return self._chain.values(self._rewards)

    @cached_property
    def rounding(self) -> Floats:
        """A gain from disobeying once that is no larger cannot be told from 0."""
        sizes = expectation(self._policy, np.abs(self._rewards))
        least = np.where((sizes > 0) & self._concerned, sizes, np.inf).min(axis=0)
        totals = np.abs(self._chain.solve(sizes, False))  # an iterative solve leaves 0 with either sign
        return np.asarray(ROUNDING * (totals + np.where(np.isfinite(least), least, 0)))

    @cached_property
    def replies(self) -> list[Reply]:
        """Each seat's best way to disobey once."""
        return self._replies(self._advantages)

    @cached_property
    def regrets(self) -> Floats:
        """The most that swapping one recommendation for another action, once, can gain."""
        return self._deviations.by_agent(np.stack([reply.regret.max(axis=1) for reply in self.replies], axis=1))

    @property
    def gains(self) -> Floats:
        """What the best way to disobey throughout gains."""
        gains = self._disobedience[0]
        return gains if self._recentred is None else np.maximum(gains, self._recentred.gains)

    def spread(self, agent: int) -> Floats:
        """`(S,)`: the range of the rewards in the agent's stake."""
        return self._spread(agent, [self._chain, self._disobedience[1][agent]])

    def stakes(self, agent: int, state: int) -> Floats:
        """`(S,)`: the expected distance in the agent's stake, exact in `state` and a lower bound in all others."""
        return self._stakes(agent, state, [self._chain, self._disobedience[1][agent]])

    def disobeyed(self, agent: int) -> Floats:
        """What is played if the agent disobeys in its best way."""
        played = self._disobedience[1][agent].policy
        if self._recentred is not None and np.array_equal(played, self._policy):
            return self._recentred.disobeyed(agent)
        return played

    def breach(self, tolerance: float) -> Breach | None:
        """Why the policy is not an equilibrium; None if it is one."""
        if self._dependence is not None:
            return self._dependence
        regrets = self.regrets * self._concerned
        if (tempted := regrets > 0).any():
            tempted &= regrets > self.rounding
        if tempted.any():
            # The whole range of rewards settles the plain cases without finding the best way to disobey.
            if (excess := tempted * (regrets - tolerance * self._whole_range)).max() > 0:
                state, agent = map(int, np.unravel_index(excess.argmax(), excess.shape))
                return Breach(state, agent, "once", float(regrets[state, agent]))
            for agent in np.flatnonzero(tempted.any(axis=0)).tolist():
                if self._is_plainly_content(agent, regrets[:, agent] * tempted[:, agent], tolerance):
                    continue
                if found := self._throughout(agent, material(tolerance)):
                    return found
                if (excess := tempted[:, agent] * (regrets[:, agent] - tolerance * self.spread(agent))).max() > 0:
                    return Breach(int(excess.argmax()), agent, "once", float(regrets[excess.argmax(), agent]))
        if self._model.dynamics.may_last_too_long:  # then a gain throughout need not show in any one step
            for agent in self._model.deciders.tolist():
                if found := self._throughout(agent, material(tolerance)):
                    return found
        return (self._recentred and self._recentred.breach(tolerance)) or self._unseen(tolerance)

    def is_content_from_the_start(self, tolerance: float) -> bool:
        """A weaker test than `breach`: what disobeying throughout gains, beside the stake, both from the start alone.

        So a state counts only as often as the best way to disobey gets there.
        """
        if self._dependence is not None:
            return False
        dynamics = self._model.dynamics
        averages = dynamics.initial @ self.values / dynamics.mass * self._can_shift
        distances = np.abs(self._rewards - averages)
        for agent, gain in enumerate(dynamics.initial @ (self.gains - self.rounding)):
            chains = self._chain, self._disobedience[1][agent]
            stake = max(dynamics.initial @ chain.values(distances[:, :, agent]) for chain in chains)
            if gain > material(tolerance) * stake:
                return False
        return self._unseen(tolerance) is None

    @cached_property
    def _dependence(self) -> Breach | None:
        is_broken = self._deviations.product.is_broken(self._policy) & self._concerned[:, 0]
        return Breach(int(is_broken.argmax()), 0, "correlated", math.inf) if is_broken.any() else None

    @cached_property
    def _recentred(self) -> "Incentives | None":
        """A second look from the level of a state's own rewards, if that is so far off that it may hide a gain."""
        masked = self.regrets * self._concerned
        if not self._may_recentre or not masked.any():
            return None
        masked *= (masked <= self.rounding) & (masked > 1e-9 * np.ptp(self._rewards, axis=1))
        if not masked.any():
            return None
        levels = (
            self._centre + self.values[masked.argmax(axis=0), np.arange(masked.shape[1])] / self._model.dynamics.mass
        )
        return Incentives(self._model, self._policy, self._chain, levels)

    def _is_plainly_content(self, agent: int, regrets: Floats, tolerance: float) -> bool:
        """A test by bounds that need no best way to disobey, which in a large game takes long to find."""
        most = float(regrets.max()) * max(self._deviations.counts) * self._model.dynamics.mass
        if len(regrets) < 1000 or (most > material(tolerance) * self._stakes(agent, 0, [self._chain])).any():
            return False
        return bool((regrets <= tolerance * self._spread(agent, [self._chain])).all())

    def _spread(self, agent: int, chains: list[Chain]) -> Floats:
        played, rewards = np.any([chain.policy > 0 for chain in chains], axis=0), self._rewards[:, :, agent]
        backwards = sp.csr_array((chains[0].matrix + chains[-1].matrix).T)
        low, high = (_least_ahead(backwards, np.where(played, r, np.inf).min(axis=1)) for r in (rewards, -rewards))
        return -high - low

    def _stakes(self, agent: int, state: int, chains: list[Chain]) -> Floats:
        mass = self._model.dynamics.mass
        averages = self.values[:, agent] / mass * self._can_shift
        distances = np.abs(self._rewards[:, :, agent] - averages[state])
        totals = np.array([chain.values(distances) for chain in chains])
        # In another state the distances are from another average, which changes each by at most the difference.
        bounds = np.abs(totals - (apart := mass * np.abs(averages - averages[state]))) - ROUNDING * mass * apart
        return np.asarray(bounds.max(axis=0))

    def _throughout(self, agent: int, share: float) -> Breach | None:
        gains = self._disobedience[0][:, agent] * self._concerned[:, 0]
        doubts = gains * (gains > self.rounding[:, agent])
        while doubts[state := int(doubts.argmax())] > 0:
            time_left()
            doubts[gains <= share * self.stakes(agent, state)] = 0
            if doubts[state]:
                return Breach(state, agent, "throughout", float(gains[state]))
        return None

    def _unseen(self, tolerance: float) -> Breach | None:
        """Gains within rounding add up to a thousandth of the values only if play lasts some 1e10 steps."""
        if self._model.dynamics.may_last_too_long:
            return self._unseen_without_a_discount(tolerance)
        if ROUNDING * self._model.dynamics.mass < 1e-3:
            return None
        sizes = self._chain.values(np.abs(self._rewards))
        hidden = ROUNDING * self._chain.solve(sizes, False) * self._concerned
        doubtful = np.argwhere(hidden > 1e-3 * sizes + self.rounding)
        return next((Breach(int(s), int(i), "unseen", float(hidden[s, i])) for s, i in doubtful), None)

    def _unseen_without_a_discount(self, tolerance: float) -> Breach | None:
        """How long play lasts is then up to the agents, so their ways to disobey count too."""
        if self._chain.is_rough:
            return Breach(int(self._chain.solve(np.ones(len(self._policy)), False).argmax()), 0, "unseen", math.inf)
        gains, chains = self._disobedience
        for agent in self._model.deciders.tolist():
            best = Best(agent, chains[agent], self.values[:, agent] + gains[:, agent], self.rounding[:, agent])
            if (state := hiding_place(self._model, self._policy, best, tolerance)) is not None:
                return Breach(state, agent, "unseen", math.inf)
        return None

    @property
    def _whole_range(self) -> Floats:
        return np.array([np.ptp(self._rewards[:, :, agent]) for agent in range(self._rewards.shape[2])])

    @cached_property
    def _advantages(self) -> Floats:
        advantages = self._model.dynamics.ahead(self.values)
        advantages += self._rewards
        advantages -= self.values[:, None]
        return advantages

    def _replies(self, q: Floats) -> list[Reply]:
        q = self._deviations.seated(q)
        return [self._deviations.reply(self._policy, q[:, :, seat], seat) for seat in range(q.shape[2])]

    @cached_property
    def _disobedience(self) -> tuple[Floats, list[Chain]]:
        """Policy iteration in each agent's MDP, in which it sees the state and its own recommendation.

        The rewards are the advantages over obeying, so the values are the gains and lose no digits to a subtraction.
        """
        dynamics, deviations, policy = self._model.dynamics, self._deviations, self._policy
        if dynamics.is_endless:
            return self._lone_disobedience()
        gains, chains = np.zeros(self.values.shape), [self._chain] * len(deviations.counts)
        forfeits = np.zeros(gains.shape)  # the slack, times the chance that the agent's way disobeys
        q, replies = self._advantages, self.replies
        while True:
            time_left()
            offers = deviations.by_agent(np.stack([reply.regret.sum(axis=1) for reply in replies], axis=1))
            margins = self.rounding + ROUNDING * gains
            settled = True
            for agent, chain in enumerate(chains):
                gained = expectation(chain.policy - policy, q[:, :, agent]) - forfeits[:, agent]
                better = offers[:, agent] - gained > margins[:, agent]
                if not better.any():
                    continue
                played = chain.policy.copy()
                for seat, reply in enumerate(replies):
                    if (states := better & (deviations.seats[:, seat] == agent)).any():
                        played[states] = deviations.disobeyed(policy[states], reply.action[states], seat)
                        forfeits[states, agent] = deviations.forfeits(policy, reply, seat)[states]
                chains[agent] = Chain(dynamics, played)
                paid = expectation(played - policy, self._advantages[:, :, agent]) - forfeits[:, agent]
                found = chains[agent].solve(paid, False)
                settled &= not (found > gains[:, agent] + margins[:, agent] / 2).any()  # else rounding could cycle
                gains[:, agent] = np.maximum(gains[:, agent], found)
            if settled:
                return gains, chains
            q = self._advantages + dynamics.ahead(gains)
            replies = self._replies(q)

    def _lone_disobedience(self) -> tuple[Floats, list[Chain]]:
        """Advantages add up to a gain only if play ends. Where it need not, one agent makes all the choices.

        There is no slack, since such a game can have no fine.
        """
        dynamics = self._model.dynamics
        gains, chains = np.zeros(self.values.shape), [self._chain] * len(self._deviations.counts)
        for agent in self._model.deciders.tolist():
            rewards = self._rewards[:, :, agent]
            chains[agent], q, _ = optimum(dynamics, rewards, dynamics.allowed, unit=0.0)
            best = Rests.of(dynamics, rewards, dynamics.allowed).best_in_reach(q.max(axis=1))
            gains[:, agent] = np.maximum(best - self.values[:, agent], 0)
        return gains, chains


def is_proved_best(dynamics: Dynamics, rewards: Floats, policy: Floats) -> bool:
    """Whether no policy at all makes more of `rewards` `(S, A)`, not even by a gain that long play could hide."""
    planning = Model.from_tables(dynamics, rewards[:, :, None], (dynamics.n_actions,))
    return Incentives(planning, policy).breach(TOLERANCE) is None


def _least_ahead(backwards: sp.csr_array, own: Floats) -> Floats:
    """`(S,)`: the least of `own` over the states that each leads to. It is a shortest path from a source, by rank."""
    order = np.argsort(own)
    free = sp.csr_array((np.full(backwards.nnz, 1e-9), backwards.indices, backwards.indptr), backwards.shape)
    ranks = dijkstra(with_source(free, order, np.arange(1, len(own) + 1)), indices=[len(own)])[0, :-1]
    return np.asarray(own[order[np.rint(ranks).astype(np.intp) - 1]])
