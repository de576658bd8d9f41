"""Refusing rewards whose differences, values or welfare do not fit in a float.

The size of a reward alone does not decide this. A penalty of -1e308 that play can avoid does no harm, nor does a prize
of 1e307 that is paid once. So where rewards are large enough to matter, the best values are computed.
"""

import sys
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from dbce_envs.model.checks import Floats

LARGEST = sys.float_info.max

ROUNDING = 1e-12
"""A gain below this share of the largest value is no reason to change a policy."""


def overflow_error(cause: str) -> ValueError:
    return ValueError(
        f"The rewards are too large: {cause} would overflow the largest float, {LARGEST:.2g}. "
        "Divide all the rewards by one number, which changes no equilibrium."
    )


def check_rewards_fit(
    transitions: sp.csr_array, rewards: Floats, discount: float, initial: Floats, agents: Sequence[str]
) -> None:
    """Refuse finite `rewards` `(S, A, N)` that are too large to solve for."""
    largest = max(float(rewards.max()), -float(rewards.min()))
    discount = min(discount, 1 - 1e-12)  # a game with none ends long before that tells
    if largest < LARGEST * (1 - discount) / (2 * len(agents)):  # no difference or sum of values can overflow
        return
    shares = rewards / LARGEST  # in these units, whatever is beyond 1 overflows
    for i, agent in enumerate(agents):
        own = shares[..., i]
        span = f"from {rewards[..., i].min():.3g} to {rewards[..., i].max():.3g}"
        if np.ptp(own) > 1:
            raise overflow_error(f"those of {agent} run {span}, and their difference")
        if np.abs(_best_values(transitions, own, discount)).max() > 1:
            raise overflow_error(f"those of {agent} run {span}, and their sum at a discount of {discount:.10g}")
    if abs(initial @ _best_values(transitions, shares.sum(axis=2), discount)) > 1:
        raise overflow_error(f"they reach a size of {largest:.3g}, and the sum of the agents' values")


def _best_values(transitions: sp.csr_array, rewards: Floats, discount: float) -> Floats:
    """`(S,)`: the most that any joint policy makes of `rewards` `(S, A)`, by policy iteration."""
    n_states, n_actions = rewards.shape
    states = np.arange(n_states)
    identity = sp.csr_array(sp.identity(n_states))
    policy = rewards.argmax(axis=1)
    while True:
        chain = transitions[states * n_actions + policy]
        values = np.asarray(spsolve(sp.csc_array(identity - discount * chain), rewards[states, policy]))
        q = rewards + discount * (transitions @ values).reshape(rewards.shape)
        gains = q.max(axis=1) - q[states, policy]
        improves = gains > ROUNDING * max(np.abs(values).max(), 1.0)
        if not improves.any():
            return values
        policy = np.where(improves, q.argmax(axis=1), policy)
