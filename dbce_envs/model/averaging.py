"""Checking a game's outcomes, and averaging them into its tables."""

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, frozen, numbers
from dbce_envs.outcomes import Outcomes


def checked(outcomes: Outcomes, n_states: int, n_pairs: int) -> Outcomes:
    """A read-only copy, sorted by pair, without the outcomes that cannot happen."""
    pair, after = np.asarray(outcomes.pair), np.asarray(outcomes.next_state)
    probability = numbers("Outcome probabilities", outcomes.probability)
    rewards = numbers("Outcome rewards", outcomes.rewards)
    if rewards.ndim != 2 or not pair.shape == after.shape == probability.shape == rewards.shape[:1]:
        raise ValueError("Outcomes need pair, probability and next_state of shape (K,), and rewards of shape (K, N).")
    for what, indices, count in (("pair", pair, n_pairs), ("next_state", after, n_states)):
        if indices.dtype.kind not in "iu" or ((indices < 0) | (indices >= count)).any():
            raise ValueError(f"Each outcome's {what} must be a whole number from 0 to {count - 1}.")
    order = np.argsort(pair, kind="stable")
    order = order[probability[order] != 0]
    return Outcomes(
        frozen(pair[order].astype(np.intp)),
        frozen(probability[order]),
        frozen(after[order].astype(np.intp)),
        frozen(rewards[order]),
    )


def averages(outcomes: Outcomes, n_states: int, n_pairs: int) -> tuple[sp.csr_array, Floats]:
    """The transitions `(S * A, S)` and expected rewards `(S * A, N)` of sorted outcomes."""
    pair, probability, after, rewards = outcomes
    starts = np.searchsorted(pair, np.arange(n_pairs + 1))
    # Repeated next states stay separate entries, so a negative probability cannot hide in a sum.
    transitions = sp.csr_array((probability.copy(), after.copy(), starts), shape=(n_pairs, n_states))
    expected = np.stack([np.bincount(pair, probability * column, n_pairs) for column in rewards.T], 1).astype(float)
    if len(pair):
        # Where an agent expects the same everywhere, the sums' rounding must not look like a preference.
        totals = np.bincount(pair, probability)[pair, None]
        means = np.divide(expected[pair], totals, out=np.zeros(rewards.shape), where=totals > 0)
        # Both sides are halved, so that neither overflows next to the largest float.
        rounding = 16 * np.spacing(np.abs(rewards).max(axis=0) / 2)
        for agent in np.flatnonzero(np.ptp(means / 2, axis=0) <= rounding):
            expected[pair, agent] = means[np.abs(means[:, agent]).argmin(), agent]
    return transitions, expected
