"""The mixtures of joint actions that each state may play while Q is held fixed.

With Q fixed, the regret rows of different states are independent: state `s` may play any `x` in the simplex
with `regret(s, row) <= 0`. Most states need no linear program: any mixture of pure equilibria is an equilibrium, and
often no other joint action can be part of one.

For agents who act independently these sets are not convex. A mixture of their policies then has to be `rounded`.
"""

from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import distribution, expectation, pure_policy
from dbce_solver.fixed_q.independent_games import IndependentGames
from dbce_solver.fixed_q.one_round import OneRoundGames
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.product import Product
from dbce_solver.runtime.chunks import CHUNK, chunks
from dbce_solver.runtime.lp import Solver
from dbce_solver.tolerances import ROUNDING, TOLERANCE


class Simplices:
    """Any mixture of the joint actions that are `usable` `(S, A)`, or only those that are such a `product`."""

    def __init__(self, usable: Bools, product: Product | None = None) -> None:
        self.usable, self._product = usable, product or Product((usable.shape[1],))

    def rounded(self, mixture: Floats, member: Floats) -> Floats:
        """A mixture of its policies, as one of them. Where it has broken the product, that `member` is played."""
        is_broken = self._product.is_broken(mixture)
        return np.where(is_broken[:, None], member, mixture) if is_broken.any() else mixture

    def cheapest(self, costs: Floats, policy: Floats, states: Ints, margin: float) -> Floats:
        """For each of `states`, its cheapest mixture if that saves more than `margin`, and else its row of `policy`.

        `costs` and `policy` have a row for each of `states` alone.
        """
        return _with_best_pure(self.usable[states], costs, policy, margin)


class Equilibria(Simplices):
    """The equilibria of each state's one-round game; or with `mixing` off, only mixtures of its pure ones."""

    def __init__(self, estimate: Estimate, solver: Solver, mixing: bool = True) -> None:
        self._estimate, self._deviations, self._mixing = estimate, estimate.deviations, mixing
        self._solver, self._clock = solver, solver.clock
        self._clock.charge(2e-4 + 2e-8 * estimate.q.size)
        super().__init__(self._possible(np.arange(len(estimate.q))) if mixing else self.pure, self._deviations.product)

    @cached_property
    def games(self) -> OneRoundGames | IndependentGames:
        """Finds the equilibria that are no mere mixtures of pure ones."""
        if self._deviations.kind.is_independent:
            return IndependentGames(self._estimate, self.pure, self._clock)
        return OneRoundGames(self._estimate, self._solver)

    @cached_property
    def pure(self) -> Bools:
        """`(S, A)`: the joint actions that are equilibria by themselves."""
        deviations, estimate = self._deviations, self._estimate
        pure = deviations.allowed.copy()
        for seat in deviations.choosing:
            q = estimate.seated_q[:, :, seat]
            best = deviations.best_offers(q, seat)
            best = best - estimate.rounding[:, seat, None, None, None] - ROUNDING / 10 * np.abs(best)
            pure &= (deviations.grid(q, seat) >= best).reshape(pure.shape)
        return pure

    def nearest(self) -> Floats:
        """The estimate's policy, moved as little as possible (in L1) in each state that has regret."""
        policy, pure = self._estimate.policy.copy(), self.pure
        states = np.flatnonzero(((policy > 0) & ~pure).any(axis=1))
        states = states[(self._estimate.regrets[states] > self._estimate.rounding[states]).any(axis=1)]
        all_pure = np.asarray(pure[states].any(axis=1) & ~(self.usable[states] & ~pure[states]).any(axis=1))
        hard, plain = states[~all_pure], states[all_pure]
        kept = policy[plain] * pure[plain]
        kept = distribution(np.where(kept.any(axis=1, keepdims=True), kept, self._richest(plain)))
        policy[plain] = self.rounded(kept, pure_policy(kept.argmax(axis=1), kept.shape[1]))
        live = self.usable[hard] if self._mixing else self._possible(hard)
        policy[hard] = self.games.cheapest(hard, live, np.zeros(live.shape), policy[hard], 1.0)
        return policy

    def cheapest(self, costs: Floats, policy: Floats, states: Ints, margin: float) -> Floats:
        policy, live = _with_best_pure(self.pure[states], costs, policy, margin), self.usable[states]
        least = np.where(live, costs, np.inf).min(axis=1)
        now = expectation(policy, costs)
        if len(hard := np.flatnonzero(now > least + margin)):
            extra = np.where(live[hard], costs[hard] - least[hard, None], 0.0)
            scaled = in_savings(extra, (now - least)[hard])
            # Moving probability costs a trifle of what there is to save, which breaks ties towards the policy.
            found = self.games.cheapest(states[hard], live[hard], scaled, policy[hard], TOLERANCE)
            better = expectation(found, costs[hard]) < now[hard] - margin
            policy[hard[better]] = found[better]
        return policy

    def _richest(self, states: Ints) -> Bools:
        welfare = np.where(self.pure[states], self._estimate.q[states].sum(axis=2), -np.inf)
        return np.asarray(np.arange(welfare.shape[1]) == welfare.argmax(axis=1)[:, None])

    def _possible(self, states: Ints) -> Bools:
        """The joint actions of `states` that are left when those that no equilibrium can play are struck out.

        If no entry of a row has a loss to offset them, its entries with a gain must have no probability.
        """
        deviations, estimate = self._deviations, self._estimate
        if not deviations.kind.tells_only_best_replies:
            return np.asarray(deviations.allowed[states])
        possible = self.pure[states]
        several = np.flatnonzero(deviations.movers[states].sum(axis=1) > 1)
        if deviations.size > CHUNK:  # with so many actions little is struck out
            possible[several] = deviations.allowed[states[several]]
            return possible
        self._clock.charge(1e-8 * len(several) * deviations.size)
        for part in chunks(several, deviations.size):
            some = states[part]
            exists = np.ascontiguousarray(deviations.allowed[some].T)  # with the states last, to make long loops
            live, signs = exists.copy(), []
            for seat in deviations.choosing:
                having = deviations.joint_actions(seat)
                q = estimate.tied_q(some, seat).T[having]
                gains = q[None] > q[:, None]  # (told, played, others, state)
                signs.append((having, gains, gains.swapaxes(0, 1)))
            before = 0
            while before != (before := int(live.sum())):
                for having, gains, losses in signs:
                    hopeless = ~(losses & live[having][:, None]).any(axis=2, keepdims=True)
                    live[having] &= ~(gains & hopeless).any(axis=1)
            possible[part] = np.where(live.any(axis=0), live, exists).T
        return possible


def in_savings(extra: Floats, savings: Floats) -> Floats:
    """Costs above each state's least, in units of what it could save. So a crash's cost does not blur the rest."""
    units = np.maximum(savings, 1e-300)[:, None]
    return np.asarray(np.minimum(extra, 1e6 * units) / units)


def _with_best_pure(usable: Bools, costs: Floats, policy: Floats, margin: float) -> Floats:
    """`policy`, with each state that would save by it playing its cheapest usable joint action."""
    offers = np.where(usable, costs, np.inf)
    best = offers.argmin(axis=1)
    better = np.flatnonzero(offers[np.arange(len(best)), best] < expectation(policy, costs) - margin)
    policy = policy.copy()
    policy[better] = 0.0
    policy[better, best[better]] = 1.0
    return policy
