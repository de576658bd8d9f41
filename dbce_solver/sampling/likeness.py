"""Actions that the steps cannot tell apart, as far as the agent who chooses between them is concerned.

Two fuels may heat a room equally well. In an estimate one is always a little better by chance, so the agent would
never be told to take the other, however much less that costs. So the steps of such actions are counted together.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from dbce_envs.importers.tally import Tally
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.problem.deviations import Deviations

ALIKE = 1e-4
"""Means count as alike unless chance would spread them so widely less often than this."""

TRIES_TO_POOL = 300
"""With fewer tries, they may well be alike by chance."""


class _Counts(NamedTuple):
    """For each pair."""

    tries: Ints
    moves: sp.csr_array  # how often it led to each state
    rewards: Floats
    variances: Floats  # of those means


def pooled_by_action(
    tally: Tally, deviations: Deviations, transitions: sp.csr_array, rewards: Floats
) -> tuple[sp.csr_array, Floats] | None:
    """The tables in which like actions have the same moves, and pay their agent the same. None if none are alike."""
    tries, means, scatter = tally.pooled(tally.pair, deviations.allowed.size)
    moves = sp.csr_array((tally.times.astype(float), (tally.pair, tally.after)), transitions.shape)
    counts = _Counts(tries, moves, means, scatter / np.maximum(tries * (tries - 1.0), 1.0)[:, None])
    links = {agent: _like_pairs(counts, deviations, agent) for agent in deviations.choosing}
    if not any(own.size for own in links.values()):
        return None
    paid = rewards.reshape(means.shape).copy()
    for agent, own in links.items():
        is_noisy = counts.variances[own, agent].any(axis=0)
        paid[:, agent] = _averaging(own[:, is_noisy], tries) @ paid[:, agent]
    pooled = sp.csr_array(_averaging(np.hstack(list(links.values())), tries) @ transitions)
    pooled.sort_indices()
    return pooled, paid.reshape(rewards.shape)


def _like_pairs(counts: _Counts, deviations: Deviations, agent: int) -> Ints:
    """`(2, n)`: the pairs that differ only in which of two like actions the agent takes."""
    pairs = np.moveaxis(deviations.grid(np.arange(len(counts.tries)).reshape(deviations.allowed.shape), agent), 2, 0)
    pairs = pairs.reshape(*pairs.shape[:2], -1)  # (action, state, the others' actions)
    exists, is_ample = deviations.allowed.ravel()[pairs], counts.tries[pairs] >= TRIES_TO_POOL
    is_known = exists.any(axis=2) & (is_ample | ~exists).all(axis=2)
    found = [np.zeros((2, 0), np.intp)]
    for first, second in itertools.combinations(range(len(pairs)), 2):
        states, others = np.nonzero(exists[first] & (is_known[first] & is_known[second])[:, None])
        both = np.stack([pairs[first, states, others], pairs[second, states, others]])
        found.append(both[:, _are_alike(counts, both, agent, states)])
    return np.hstack(found)


def _are_alike(counts: _Counts, both: Ints, agent: int, states: Ints) -> Bools:
    """For each two pairs: whether all those of their state pass one chi-square test of the moves and of the rewards."""
    first, second = both
    gaps, variances = counts.rewards[first, agent] - counts.rewards[second, agent], counts.variances[both, agent].sum(0)
    misfits = np.divide(gaps**2, variances, out=np.where(gaps == 0, 0.0, np.inf), where=variances > 0)

    ratios = np.sqrt(counts.tries[second] / counts.tries[first])
    apart = sp.diags_array(ratios) @ counts.moves[first] - sp.diags_array(1 / ratios) @ counts.moves[second]
    together = counts.moves[first] + counts.moves[second]
    misfits += apart.multiply(apart).multiply(together.power(-1)).sum(axis=1)
    freedoms = np.diff(together.indptr) - 1 + (variances > 0)

    misfit, freedom = np.bincount(states, misfits)[states], np.bincount(states, freedoms)[states]
    return np.asarray((freedom > 0) & (chdtrc(np.maximum(freedom, 1), misfit) > ALIKE))


def _averaging(links: Ints, tries: Ints) -> sp.csr_array:
    """The matrix that gives each pair the mean over all the steps of those that it is linked with."""
    size = len(tries)
    group = connected_components(sp.csr_array((np.ones(links.shape[1]), (*links,)), (size, size)), directed=False)[1]
    weights = np.maximum(tries, 1)
    members = sp.csr_array((weights / np.bincount(group, weights)[group], (group, np.arange(size))))
    return sp.csr_array(members[group])
