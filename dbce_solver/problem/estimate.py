"""What the search believes a policy is worth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, expectation
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model, Units
from dbce_solver.tolerances import LONGEST_PLAY, ROUNDING


@dataclass(frozen=True)
class Estimate:
    """The Q of one policy, `(S, A, N)` in `units`, with the `model` and `chain` that it follows from if it does.

    Without a model, `sizes` `(S, N)` may give the values of the rewards' absolute values, which decide the rounding.
    """

    policy: Floats
    q: Floats
    units: Units
    deviations: Deviations
    sizes: Floats | None = None
    model: Model | None = None
    chain: Chain | None = None

    @classmethod
    def of(cls, model: Model, policy: Floats) -> "Estimate":
        chain = Chain(model.dynamics, policy)
        return cls(policy, chain.q(model.rewards), model.units, model.deviations, model=model, chain=chain)

    @cached_property
    def values(self) -> Floats:
        """`(S, N)`."""
        return expectation(self.policy, self.q)

    @property
    def advantages(self) -> Floats:
        """`(S, A, N)`."""
        return self.q - self.values[:, None]

    @cached_property
    def seated_q(self) -> Floats:
        return self.deviations.seated(self.q)

    @cached_property
    def gains(self) -> Floats:
        """`(S, E)`. Only a small game can afford them."""
        return self.deviations.gains(self.seated_q)

    @cached_property
    def row_regrets(self) -> Floats:
        """`(S, K)`, likewise."""
        return self.deviations.by_row(self.policy[:, self.deviations.entries.told] * self.gains)

    @cached_property
    def regrets(self) -> Floats:
        """`(S, N)`: the largest of each seat."""
        replies = (self.deviations.reply(self.policy, self.seated_q[:, :, k], k) for k in range(self.q.shape[2]))
        return np.stack([reply.regret.max(axis=1) for reply in replies], axis=1)

    @cached_property
    def regret(self) -> float:
        return float(self.regrets.max())

    @property
    def regret_in_rewards(self) -> float:
        return float((self.regrets * self.units.scale[self.deviations.seats]).max())

    @cached_property
    def rounding(self) -> Floats:
        """`(S, N)`: for each seat, the largest gain that rounding can explain. Any larger one is a constraint."""
        if self.sizes is not None:
            return self.deviations.seated(ROUNDING / 2 * self.sizes)
        if self.model is None or self.chain is None:
            return np.asarray(10 * ROUNDING * (1 + np.abs(self.values)))
        sizes = np.abs(self.chain.values(np.abs(self.model.rewards)))  # an iterative solve leaves 0 with either sign
        return self.deviations.seated(ROUNDING / 2 * sizes)

    def tied_q(self, states: Ints, seat: int) -> Floats:
        """`(states, A)`: the seat's Q, made equal wherever its own actions differ by rounding alone.

        Dropping each small gain or loss by itself would leave regret rows that belong to no game, and those need not
        have a solution. These are the payoffs of a game, so it has an equilibrium.
        """
        allowed = self.deviations.allowed[states]
        q = self.deviations.grid(np.where(allowed, self.seated_q[states, :, seat], np.nan), seat)
        order = np.argsort(-q, axis=2)
        ranked = np.take_along_axis(q, order, axis=2)
        rounding = self.rounding[states, seat, None, None, None] + ROUNDING / 10 * np.abs(ranked[:, :, :-1])
        is_tied = ranked[:, :, :-1] - ranked[:, :, 1:] <= rounding
        ranked[:, :, 1:][is_tied] = np.inf
        np.put_along_axis(q, order, np.minimum.accumulate(ranked, axis=2), axis=2)
        return q.reshape(allowed.shape)

    def is_equilibrium(self, tolerance: float) -> bool:
        if self.model is None:
            return self.regret <= tolerance
        if self.regret > tolerance * np.ptp(self.model.rewards):
            return False
        return Incentives(self.model, self.policy, self.chain).breach(tolerance) is None

    def tempts_nobody_visibly(self, tolerance: float) -> bool:
        if self.model is None or self.model.dynamics.mass < LONGEST_PLAY:
            return self.is_equilibrium(tolerance)
        breach = Incentives(self.model, self.policy, self.chain).breach(tolerance)
        return breach is None or breach.how == "unseen"
