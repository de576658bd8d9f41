"""Two tests of the steps: whether they agree with a table, and whether the state hides something."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc, rel_entr

from dbce_envs import MarkovGame
from dbce_envs.importers.tally import Steps, Tally, sums
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.tolerances import ROUNDING

ALARM, HIDDEN_ALARM = 1e-6, 1e-3
"""The chance of a false alarm at most: of a test against a table, of which a run makes many, and of the other."""

SHUFFLES = 40

MARKS = 3
FIRST_REWARD = MARKS + 1
"""An outcome is a row of numbers: random marks that stand for its next state, whether that is over, and the rewards."""


def disagreement(game: MarkovGame, whole: Tally, starts: Floats, costs: Mapping[str, int] | None = None) -> str | None:
    """What the steps show to be other than the game's table has it; None if nothing.

    The `costs` that are to be tested have these columns.
    """
    size, tally = game.allowed.size, whole.columns(range(game.n_agents))
    tries, paid, _ = tally.pooled(tally.pair, size)
    if _differs(sp.csr_array((tally.times, (tally.pair, tally.after)), (size, game.n_states)), game.transitions):
        return "moves"
    expected, variance, reach = game.rewards.reshape(paid.shape), np.zeros(paid.shape), np.zeros(paid.shape)
    if game.outcomes is not None:
        pair, odds, _, rewards = game.outcomes
        variance = sums(pair, odds[:, None] * (rewards - expected[pair]) ** 2, size)
        np.maximum.at(reach, pair, np.abs(rewards - expected[pair]))
    if _is_far(tries, paid, expected, variance, reach):
        return "rewards"
    for name, column in (costs or {}).items():
        spent, own = whole.columns([column]).pooled(whole.pair, size)[1], game.costs[name].reshape(size, 1)
        is_coin = np.full((size, 1), float(name in game.cost_chances))
        if _is_far(tries, spent, own, is_coin * (own * (1 - own)).clip(0), is_coin):
            return "costs"
    return "starts" if _differs(sp.csr_array(starts[None]), sp.csr_array(game.initial[None])) else None


def _is_far(tries: Ints, means: Floats, expected: Floats, variance: Floats, reach: Floats) -> bool:
    """By Bernstein's inequality, with room for a wrapper that only rounds to single precision."""
    level = math.log(2 * means.size / ALARM) / np.maximum(tries, 1)[:, None]
    room = np.sqrt(2 * variance * level) + reach * level + 2e-7 * (np.abs(expected) + reach)
    return bool((np.abs(means - expected) > room)[tries > 0].any())


def _differs(counts: sp.csr_array, odds: sp.csr_array) -> bool:
    """Chernoff's bound finds one count that is far out, and Pearson's test many that are a little."""
    totals = counts.sum(axis=1)
    # The two go into one complex array only to line up their entries.
    cells = sp.coo_array(odds.astype(complex) + 1j * counts)
    tries, chance, seen = totals[cells.row], cells.data.real.clip(0, 1), cells.data.imag
    surprise = rel_entr(seen, tries * chance) + rel_entr(tries - seen, tries * (1 - chance))
    if (surprise > math.log(2 * max(len(seen), 1) / ALARM)).any():
        return True
    large = (tries * chance >= 20) & (chance < 1)
    misfit = ((seen - tries * chance)[large] ** 2 / (tries * chance)[large]).sum()
    return bool(large.any() and chdtrc(large.sum(), misfit) < ALARM)


def hidden(
    steps: Steps, on_policy: Bools, over: Bools, width: int, limit: int | None, rng: np.random.Generator
) -> str | None:
    """What the outcome of a step depends on besides its state and joint action; None if nothing is seen to.

    In a Markov game the outcomes of one pair can be shuffled without a trace. So steps are grouped by something from
    their past, and the outcomes' spread between the groups is compared with that after shuffles.

    Args:
        on_policy: for each step, whether it is from the trial of a policy.
        over: `(S,)`, the states where the game is over.
        limit: the age of the steps that a time limit cuts. They may lead anywhere, and pay as others do or not at all.
    """
    is_last = steps.age == limit
    clue = _clue(steps.where(~is_last), on_policy[~is_last], over, width, rng)
    if clue is None and steps.rewards[steps.is_cut & is_last].any():
        return _clue(steps._replace(after=0 * steps.after), on_policy, over, width, rng)
    return clue


def _clue(steps: Steps, on_policy: Bools, over: Bools, width: int, rng: np.random.Generator) -> str | None:
    if not len(steps.pair):
        return None
    pair = np.unique(steps.pair, return_inverse=True)[1]
    marks = np.column_stack([rng.standard_normal((len(over), MARKS)), over])
    outcomes = np.column_stack([marks[steps.after], steps.rewards])
    _, means, scatter = Tally.exact(pair, pair, 0 * pair + 1, outcomes).pooled(pair, pair.max(initial=0) + 1)
    deviations = np.sqrt(scatter / np.bincount(pair, minlength=1).clip(1)[:, None])
    deviations[:, FIRST_REWARD:] *= deviations[:, FIRST_REWARD:] > _rounding(means[:, FIRST_REWARD:])
    deviations = deviations[pair]
    surprises = np.divide(outcomes - means[pair], deviations, out=np.zeros(outcomes.shape), where=deviations > 0)
    kept = np.flatnonzero(surprises.any(axis=1))
    if not len(kept):
        return None
    kept = kept[np.argsort(pair[kept], kind="stable")]
    clues, groupings = zip(*_groupings(steps, surprises[:, FIRST_REWARD:].sum(axis=1), on_policy, width), strict=True)
    averages = [_averaging(groups[kept]) for groups in groupings]
    surprises, pair = surprises[kept].clip(-5, 5), pair[kept]
    surprises -= (sums(pair, surprises, pair[-1] + 1) / np.bincount(pair).clip(1)[:, None])[pair]

    def spreads(order: Ints) -> Floats:
        """`(groupings, 3)`: of the next states, of the ends, and of the rewards."""
        shuffled = surprises[order]
        by_column = np.array([((each @ shuffled) ** 2).sum(axis=0) for each in averages])
        return np.add.reduceat(by_column, [0, MARKS, FIRST_REWARD], axis=1)

    seen, null = spreads(np.arange(len(kept))), []
    for _ in range(SHUFFLES):
        null.append(spreads(np.argsort(pair + rng.random(len(pair)))))
        if len(null) == 8 and _chances(seen, np.array(null)).min() > 0.01:
            return None
    chances = _chances(seen, np.array(null))
    if chances.min() > HIDDEN_ALARM / chances.size:
        return None
    excess = (seen - np.mean(null, axis=0)) / (np.std(null, axis=0) + 1e-9)
    return str(clues[int(np.where(chances <= HIDDEN_ALARM / chances.size, excess, 0).max(axis=1).argmax())])


def _rounding(means: Floats) -> Floats:
    """`(pairs, N)`: how much a reward may vary if it is the change in a running score that is kept in single precision.

    A score holds some thousand typical rewards. But a large penalty or shift must not hide all else, so the variation
    must also be small beside the pair's own reward, and beside the differences between pairs.
    """
    own = np.abs(means)
    typical = np.quantile(own, 0.5, axis=0, method="lower")
    limits = np.maximum(own, typical), 100 * own, np.ptp(means, axis=0) + own / 100
    return np.asarray(np.maximum(1e-3 * np.min(limits, axis=0), ROUNDING * typical))


def _groupings(steps: Steps, luck: Floats, on_policy: Bools, width: int) -> Iterator[tuple[str, Ints]]:
    def before(column: Ints) -> Ints:
        return np.where(steps.age > 0, np.roll(column, 1) + 1, 0)

    state, everywhere = steps.pair // width, 0 * steps.pair
    for clue, past, scopes in (
        ("the state before", before(state), (steps.pair, state)),
        ("the actions before", before(steps.pair % width), (steps.pair, state)),
        ("the rewards before", before(1 + np.sign(luck).astype(np.intp)), (steps.pair, everywhere)),
        ("how long the episode has lasted", steps.age, (everywhere,)),
        ("how long the episode has lasted", np.log2(1 + steps.age).astype(np.intp), (steps.pair,)),
        ("the policy that is played", on_policy.astype(np.intp), (steps.pair,)),
    ):
        for scope in scopes:
            yield clue, scope * (past.max() + 1) + past


def _averaging(groups: Ints) -> sp.csc_array:
    """The matrix that sums each group, and divides by the root of its size."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return sp.csc_array((sizes[group] ** -0.5, group, np.arange(len(group) + 1)))


def _chances(seen: Floats, null: Floats) -> Floats:
    """Of so large a spread, by a chi-square law with the shuffles' mean and, to be safe, twice their variance.

    Both get one degree of freedom more. Where all that varies is a rare event, the law would else have next to none.
    """
    mean, variance = null.mean(axis=0) + 1.0, 2 * null.var(axis=0, ddof=1) + 2.0
    return np.asarray(chdtrc(2 * mean**2 / variance, 2 * mean * seen / variance))
