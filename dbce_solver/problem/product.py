"""A policy as a product of independent *factors*:

    policy(s, a) = the product over the factors f of  chance(s, f's part of a).

A mediator's policy has one factor, which draws the whole joint action. Agents who act independently have one each,
which is that agent's *strategy*. Mixing such policies breaks their independence, so solvers move the chances instead.
"""

import math
from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.runtime.chunks import places
from dbce_solver.tolerances import TOLERANCE, UNVISITED


class Product:
    """The `F` factors have so many choices, or `M` in all. `chances` are `(S, M)`, with each factor's in turn.

    Attributes:
        places: where each factor's choices stand.
        factor: `(M,)`: whose each choice is.
    """

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes, self.places = sizes, places(sizes)
        self.factor = np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def membership(self) -> Floats:
        """`(M, F)`: the `factor`, one-hot."""
        return np.eye(len(self.sizes))[self.factor]

    @cached_property
    def parts(self) -> Ints:
        """`(A, F)`: the choices that make up each joint action."""
        joint, ends = np.arange(math.prod(self.sizes)), np.cumsum(self.sizes)
        strides = len(joint) // np.cumprod(self.sizes)
        return np.asarray(joint[:, None] // strides % self.sizes + ends - self.sizes)

    def chances(self, policy: Floats | Bools) -> Floats:
        """Each factor's own, which are the policy's marginals."""
        if len(self.sizes) == 1:
            return np.asarray(policy, float)
        return np.hstack([self.summed(policy, factor) for factor in range(len(self.sizes))])

    def summed(self, table: Floats | Bools, factor: int) -> Floats:
        """`(S, the factor's choices, ...)`: a table `(S, A, ...)`, added up over what the other factors choose."""
        before = math.prod(self.sizes[:factor])
        after = table.shape[1] // (before * self.sizes[factor])
        grid = table.reshape(len(table), before, self.sizes[factor], after, *table.shape[2:])
        return np.asarray(grid.sum(axis=(1, 3), dtype=float))

    def by_pair(self, table: Floats, factor: int, other: int) -> Floats:
        """`(S, the factor's choices, the other's)`: a table `(S, A)`, added up over what all the rest choose."""
        first, last = sorted((factor, other))
        before, between = math.prod(self.sizes[:first]), math.prod(self.sizes[first + 1 : last])
        grid = table.reshape(len(table), before, self.sizes[first], between, self.sizes[last], -1)
        sums: Floats = grid.sum(axis=(1, 3, 5))
        return sums if factor < other else sums.swapaxes(1, 2)

    def normalised(self, weights: Floats | Bools) -> Floats:
        """Chances in proportion to these weights `(S, M)`."""
        return np.hstack([weights[:, own] / weights[:, own].sum(axis=1, keepdims=True) for own in self.places])

    def policy(self, weights: Floats | Bools) -> Floats:
        """That of chances in proportion to these weights."""
        return self.odds(self.normalised(weights))

    def odds(self, chances: Floats, *without: int) -> Floats:
        """`(S, A)`: the chance of each joint action, if the factors that it is `without` play their parts."""
        odds = np.ones((len(chances), 1))
        for factor, own in enumerate(self.places):
            if factor in without:
                odds = odds.repeat(self.sizes[factor], axis=1)
            else:
                width = odds.shape[1] * self.sizes[factor]
                odds = (odds[:, :, None] * chances[:, None, own]).reshape(len(chances), width)
        return odds

    def slopes(self, by_policy: Floats, chances: Floats) -> Floats:
        """`(S, M, R)`: some slopes `(S, A, R)` by the policy, as slopes by the chances. This is the chain rule."""
        if len(self.sizes) == 1:
            return by_policy
        factors = range(len(self.sizes))
        return np.hstack([self.summed(self.odds(chances, each)[..., None] * by_policy, each) for each in factors])

    def like(self, policy: Floats) -> Floats:
        """The product that has the same chances as this policy."""
        return policy if len(self.sizes) == 1 else self.policy(self.chances(policy))

    def is_broken(self, policy: Floats) -> Bools:
        """`(S,)`: where the policy is no such product.

        Each joint action is judged beside its own chance, since a tiny one can decide a ruinous reward.
        """
        if len(self.sizes) == 1:
            return np.zeros(len(policy), bool)
        product = self.like(policy)
        return np.asarray((np.abs(policy - product) > TOLERANCE * product + UNVISITED).any(axis=1))
