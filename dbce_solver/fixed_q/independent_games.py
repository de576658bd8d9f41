"""The Nash equilibria of each state's one-round game.

They form no polytope, so no linear program gives the cheapest. The pure ones are listed, and mixed ones are sought from
a few starts. About three in four of those succeed in a small game, so a state is seldom left with regret.
"""

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import expectation, pure_policy
from dbce_solver.fixed_q.complementarity import Complementarity
from dbce_solver.problem.estimate import Estimate
from dbce_solver.runtime.chunks import chunks
from dbce_solver.runtime.clock import Clock
from dbce_solver.tolerances import DUST, FINEST

STARTS, MOST_BATCHES = 8, 10
"""The random starts in a state. If they all fail, more batches follow."""

MOST_UNKNOWNS = 1000
"""With more actions and agents together a step would take seconds, so only pure equilibria are found."""


class IndependentGames:
    """As `OneRoundGames`, for agents who act independently. `pure` `(S, A)` are the pure equilibria."""

    def __init__(self, estimate: Estimate, pure: Bools, clock: Clock) -> None:
        self._estimate, self._pure, self._clock = estimate, pure, clock
        self._deviations, self._product = estimate.deviations, estimate.deviations.product
        self._rng = np.random.default_rng(0)
        self._batches = np.zeros(len(pure), np.intp)  # of random starts, that each state has had
        self._found = np.zeros((len(pure), 1 + STARTS, len(self._product.factor)))  # from its own play, and the batch
        self._found[:, 0] = self._product.chances(estimate.policy)
        self._misses = np.full((len(pure), 1 + STARTS), np.inf)

    def cheapest(self, states: Ints, live: Bools, costs: Floats, policy: Floats, stickiness: float) -> Floats:
        """The cheapest that is found. Where there is none, the play that comes closest."""
        self._seek(states, live, wants_choice=np.asarray(costs.any(axis=1)))
        offers = np.where(self._pure[states], costs + stickiness * (1 - policy), np.inf)
        best, least = pure_policy(offers.argmin(axis=1), policy.shape[1]), offers.min(axis=1)
        for start in range(1 + STARTS):
            rows = np.flatnonzero(self._misses[states, start] <= DUST)
            mixed = self._product.policy(self._found[states[rows], start])
            price = expectation(mixed, costs[rows]) + stickiness * np.maximum(mixed - policy[rows], 0).sum(axis=1)
            is_cheaper = price < least[rows]
            best[rows[is_cheaper]], least[rows[is_cheaper]] = mixed[is_cheaper], price[is_cheaper]

        unsolved = states[np.isinf(least)]
        best[np.isinf(least)] = self._product.policy(self._found[unsolved, self._misses[unsolved].argmin(axis=1)])
        return best

    def _seek(self, states: Ints, live: Bools, wants_choice: Bools) -> None:
        """From the estimate's own play. Then at random, where that leaves no equilibrium or a state `wants_choice`."""
        if sum(self._product.membership.shape) > MOST_UNKNOWNS:
            return
        is_new = np.isinf(self._misses[states, 0])
        self._solve(states[is_new], live[is_new], np.arange(1))
        for _ in range(MOST_BATCHES):
            has_none = ~self._pure[states].any(axis=1) & (self._misses[states].min(axis=1) > DUST)
            is_due = self._batches[states] < np.where(has_none, MOST_BATCHES, wants_choice)
            if not is_due.any():
                return
            self._solve(states[is_due], live[is_due], np.arange(1, 1 + STARTS))
            self._batches[states[is_due]] += 1

    def _solve(self, states: Ints, live: Bools, starts: Ints) -> None:
        """Start 0 is the estimate's own play, and the others are random."""
        product = self._product
        each = len(starts) * (self._estimate.q[0].size + self._found.shape[2] ** 2)
        for rows in chunks(np.arange(len(states)), each):
            state, start = np.repeat(states[rows], len(starts)), np.tile(starts, len(rows))
            exists = np.repeat(product.chances(live[rows]) > 0, len(starts), axis=0)
            is_random, own = start[:, None] > 0, product.chances(self._estimate.policy[state]) + FINEST
            chances = product.normalised(exists * np.where(is_random, self._rng.exponential(size=own.shape) ** 2, own))
            equations = Complementarity(product, self._payoffs(state, chances)[:, None], exists[:, None])
            roots = equations.roots(chances[:, None], is_random, self._clock)
            self._found[state, start], self._misses[state, start] = roots.chances[:, 0], roots.misses

    def _payoffs(self, states: Ints, chances: Floats) -> Floats:
        """`(states, A, N)`: each seat's losses beside its best reply, as shares of the largest that these chances meet.

        With a slack, each action is paid as much of it as it needs against these chances. So a solution is an
        equilibrium, and chances that are nearly one stay where they are.
        """
        deviations, product = self._deviations, self._product
        payoffs = np.zeros((len(states), *self._estimate.q.shape[1:]))
        for seat in deviations.choosing:
            q = deviations.grid(self._estimate.tied_q(states, seat), seat)
            losses = np.nan_to_num(q - np.fmax.reduce(q, axis=2, keepdims=True)).reshape(len(states), -1)
            worth = product.summed(product.odds(chances, seat) * losses, seat)
            best = np.where(deviations.exists[seat][states], worth, -np.inf).max(axis=1, keepdims=True)
            paid = np.clip(best - worth, 0, deviations.slack[states, seat, None])
            losses += paid[:, product.parts[:, seat] - product.places[seat].start]
            payoffs[:, :, seat] = losses
        sizes = np.abs(payoffs).max(axis=1, keepdims=True)
        return np.asarray(payoffs / np.where(sizes > 0, sizes, 1.0))
