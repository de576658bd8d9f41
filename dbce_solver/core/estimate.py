"""What the solver believes a policy is worth.

Each agent's rewards are rescaled to a range of 1, because the tolerances of an LP solver are absolute.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import Chain, Dynamics, expectation

NOISE, SIGNAL = 4.0, 6.0
"""A gain of fewer standard errors than the first counts as none. From the second on it counts in full."""


class Units(NamedTuple):
    """An agent's reward is `offset + scale * ` its rescaled reward, which is 0 unless the reward `varies`."""

    offset: Floats
    scale: Floats
    varies: Bools

    @classmethod
    def spanning(cls, low: Floats, high: Floats) -> "Units":
        varies = high - low > 4 * np.spacing(np.abs(high))  # rounding must not be stretched into an incentive
        return cls(low / 2 + high / 2, np.where(varies, high - low, ((high - low) * varies).max() or 1.0), varies)

    def rescaled(self, table: Floats, steps: float = 1.0) -> Floats:
        """Rewards `(..., N)`, or sums of rewards over so many `steps`."""
        return np.asarray((table - steps * self.offset) * self.varies / self.scale)


@dataclass(frozen=True)
class Estimate:
    """The Q of one policy, `(S, A, N)` and rescaled. `noise` `(S, E)` holds the standard errors of the gains."""

    policy: Floats
    q: Floats
    units: Units
    deviations: Deviations
    noise: Floats | None = None

    @cached_property
    def values(self) -> Floats:
        """`(S, N)`."""
        return expectation(self.policy, self.q)

    @cached_property
    def advantages(self) -> Floats:
        """`(S, A, N)`."""
        return self.q - self.values[:, None]

    @cached_property
    def raw_gains(self) -> Floats:
        """`(S, E)`."""
        return self.deviations.gains(self.q)

    @cached_property
    def gains(self) -> Floats:
        """`(S, E)`, without the incentives that noise could have invented. Never above `raw_gains`."""
        if self.noise is None:
            return self.raw_gains
        believed = np.maximum(self.raw_gains - NOISE * self.noise, 0) * (SIGNAL / (SIGNAL - NOISE))
        return np.minimum(self.raw_gains, believed)

    @cached_property
    def regrets(self) -> Floats:
        """`(S, K)`."""
        return self.deviations.regrets(self.policy, self.gains)

    @cached_property
    def regret(self) -> float:
        return max(0.0, float(self.regrets.max(initial=0.0)))

    @property
    def regrets_in_rewards(self) -> Floats:
        """`regrets`, in the game's own units."""
        return np.asarray(self.regrets * self.units.scale[self.deviations.rows[:, 0]])

    @property
    def regret_in_rewards(self) -> float:
        return max(0.0, float(self.regrets_in_rewards.max(initial=0.0)))


Evaluate = Callable[[Floats], Estimate]
"""A way to get the Q of a policy."""


@dataclass(frozen=True)
class Model:
    """Tables from which Q follows by a linear solve: a game's own, or those that rollouts showed."""

    dynamics: Dynamics
    rewards: Floats
    units: Units
    deviations: Deviations
    noise: Floats | None = None

    @classmethod
    def rescaling(cls, dynamics: Dynamics, rewards: Floats, deviations: Deviations) -> "Model":
        units = Units.spanning(rewards.min(axis=(0, 1)), rewards.max(axis=(0, 1)))
        return cls(dynamics, units.rescaled(rewards), units, deviations)

    def evaluate(self, policy: Floats) -> Estimate:
        return Estimate(policy, Chain(self.dynamics, policy).q(self.rewards), self.units, self.deviations, self.noise)
