"""What the steps so far show of a game, and the games that they leave possible.

Replaying every step through the TD update has a fixed point: the exact Q of the game whose rewards and transitions
are the averages of the steps. The update bootstraps on the policy's own V, so the steps may come from any behaviour.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc

from dbce_envs import MarkovGame
from dbce_envs.importers.cuts import NEGLIGIBLE
from dbce_envs.importers.tally import Tally, sums
from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, distribution
from dbce_solver.fixed_q.one_round import is_wide
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import time_left
from dbce_solver.sampling.bootstrap import Bootstrap
from dbce_solver.sampling.likeness import ALIKE, TRIES_TO_POOL, pooled_by_action
from dbce_solver.sampling.player import playable, with_bonus
from dbce_solver.tolerances import DUST

FEWEST_REPEATS = 300
"""An env is plainly not random if it did the same again so many times."""

OUT_OF_REACH = 1e-3
"""Pairs may go all but untried if no policy meets any of them with over this discounted chance."""

LONGEST_LOOK = 10_000
"""The steps over which such a chance is added up. If it is still growing then, the pairs count as within reach."""

FEWEST_ALIKE = 3
"""Fewer random rewards may well be alike by chance."""


class Draw(NamedTuple):
    """The tables of a game that could have given the steps.

    Attributes:
        means: `(S, A, columns)`: the rewards, and then any costs.
        outcomes: `(S * A, S)`: the chance of each outcome of each pair. Several may lead to one state.
        values: each outcome's own rewards and costs, in the order of the entries.
    """

    means: Floats
    initial: Floats
    outcomes: sp.csr_array
    values: Floats

    @property
    def moves(self) -> sp.csr_array:
        moves = self.outcomes.copy()
        moves.data[moves.data < DUST] = 0.0
        moves.eliminate_zeros()
        return moves

    def by_move(self, column: int) -> sp.csr_array:
        """`(S * A, S)`: what each move adds to the mean of a column."""
        parts = self.outcomes.copy()
        parts.data *= self.values[:, column]
        return parts


@dataclass(frozen=True)
class Experience:
    """Counts of steps, in the numbering of a game.

    Attributes:
        game: the env's table, of which only the shape is read here; or the estimate, if the env is *learned*.
        starts: for a learned env, `(S,)`: how many episodes began in each state.
        bonus: `(S, A)` or `(S, 1)`, added to every agent's reward.
        least_novelty: what other steps have shown of the `novelty`.
        order: for a simulator, `(S,)`: each state's place among the states as they turned up.
        out_of_time: the states that end the game because the env has cut every episode that got there.
        truncated_at: the env's time limit, if the estimate plays on after it.
        cut_at: the steps after which `episode_steps` has stopped an episode, if it has.
        cut_off: the states that episodes reached only then. The estimate ends there, but the env's game does not.
        counts_late_steps: whether the requirement counts steps with no discount.
        is_endless: whether a total is wanted with no discount, and the estimate need not end.
        with_costs: for a learned env, the `tally` with a further column for each cost.
        asked_costs: the columns of those that the requirement names. The others have no say in how the run goes.
        pools_actions: whether the requirement can tell apart actions that are alike to the agents.
    """

    game: MarkovGame
    tally: Tally
    starts: Floats | None = None
    bonus: Floats | None = None
    least_novelty: float = 0.0
    order: Ints | None = None
    out_of_time: tuple[int, ...] = ()
    truncated_at: int | None = None
    cut_at: int | None = None
    cut_off: tuple[int, ...] = ()
    counts_late_steps: bool = False
    is_endless: bool = False
    with_costs: Tally | None = None
    asked_costs: Mapping[str, int] = field(default_factory=dict)
    pools_actions: bool = False

    @property
    def is_learned(self) -> bool:
        return self.starts is not None

    @property
    def whole(self) -> Tally:
        """With a column for each agent, and for each cost that is learned."""
        return self.tally if self.with_costs is None else self.with_costs

    @property
    def is_random(self) -> bool:
        """Whether any pair has had two outcomes, in its move, its rewards or a cost that is asked about."""
        return self.tally.is_random or bool(self.whole.scatter[:, list(self.asked_costs.values())].any())

    @property
    def places(self) -> Ints:
        """`(S,)`: the sampler's own number for each state."""
        return np.arange(self.game.n_states) if self.order is None else self.order

    @cached_property
    def thin(self) -> Bools:
        """`(S, A)`: the known pairs that have had too few tries to show any noise."""
        return self.known & (self.tries < 2)

    @cached_property
    def fewest(self) -> int:
        """The tries of the known pair that has had least."""
        return int(self.tries[self.known].min()) if self.known.any() else 0

    @property
    def slowest_discount(self) -> float:
        """Of the agents' and the requirement's."""
        return 1.0 if self.counts_late_steps else self.game.discount

    @property
    def outlasts_the_cut(self) -> bool:
        """Whether the steps after `episode_steps` have a weight, in the episodes that it stopped."""
        return self.cut_at is not None and self.slowest_discount**self.cut_at > NEGLIGIBLE

    @cached_property
    def is_cut_off(self) -> bool:
        """Whether what lies beyond `episode_steps` can matter."""
        is_beyond = np.isin(np.arange(self.game.n_states), self.cut_off)
        return bool(self.cut_off) and self._may_reach(is_beyond[:, None], self.slowest_discount, NEGLIGIBLE)

    @property
    def is_sufficient(self) -> bool:
        """Whether the steps are enough to measure their noise, or to show plainly that there is none."""
        if self.is_cut_off:
            return False
        return self._is_covered and (self.is_random or self._repeats >= FEWEST_REPEATS)

    @property
    def is_ample(self) -> bool:
        """Whether the steps are enough to show that the env plays its table."""
        return self.fewest > 1 and self._repeats >= FEWEST_REPEATS

    @cached_property
    def tries(self) -> Ints:
        """`(S, A)`."""
        return self.tally.tries(self.game.allowed.size).reshape(self.game.allowed.shape)

    @cached_property
    def known(self) -> Bools:
        """`(S, A)`: the playable pairs of the states that the steps have been in."""
        visited = self.tries.sum(axis=1) + (0 if self.starts is None else self.starts) > 0
        visited[self.tally.after] = True
        return np.asarray(playable(self.game) & visited[:, None])

    @cached_property
    def model(self) -> Model:
        """The averages of the steps."""
        return self._model(*self.tally.tables(playable(self.game)), self.game.initial)

    @cached_property
    def pooled(self) -> Model:
        """The same, with one reward for an agent wherever the steps cannot tell its rewards apart.

        Noise would otherwise invent incentives, and rule out policies that are equilibria. If it `pools_actions`, two
        actions that are alike get the same moves too.
        """
        (_, paid, scatter), model = self._paid, self.model
        dynamics, rewards = model.dynamics, paid.reshape(model.rewards.shape)
        may_be_alike = self.pools_actions and self.tally.is_random and not is_wide(model.deviations)
        by_action = may_be_alike and pooled_by_action(self.tally, model.deviations, dynamics.transitions, rewards)
        if by_action:
            dynamics, rewards = Dynamics.like(self.game, by_action[0], self.game.initial), by_action[1]
        elif not scatter.any():
            return model
        ample = np.where(self.known, self.tries, TRIES_TO_POOL).min(axis=1)[:, None, None] >= TRIES_TO_POOL
        for groups, trusted in zip(self._groupings, (ample, True), strict=True):
            alike, means = self._alike(groups)
            rewards = np.where(alike & trusted, means, rewards)
        rewards = np.where(self.tries[..., None] > 0, with_bonus(rewards, self.bonus), model.rewards)
        return Model.from_tables(dynamics, rewards, self.game.action_counts)

    @cached_property
    def indifferent(self) -> Bools:
        """`(N,)`: the agents whose rewards are random, and alike in the whole game."""
        return np.asarray(self._alike(self._groupings[-1])[0].any(axis=(0, 1)))

    @cached_property
    def novelty(self) -> float:
        """The weight, in steps, of the outcomes that a pair has not shown yet.

        At weight `w`, `n` tries turn up about `w log n` outcomes after the first. That gives `w`, up to 1.
        """
        tried = self.tries[self.tries > 0]
        extra = len(self.tally.pair) - len(tried) + np.count_nonzero(self.tally.scatter.any(axis=1))
        return float(np.clip(extra / max(np.log(tried).sum(), 1.0), self.least_novelty, 1.0))

    def carried(self, policy: Floats, earlier: "Experience") -> Floats:
        """A policy of an `earlier` estimate as one of this. It is uniform in the states that are new."""
        if self.order is None:
            return policy
        rows = np.zeros((max(self.places.max(), earlier.places.max()) + 1, policy.shape[1]))
        rows[earlier.places] = policy * playable(earlier.game)
        own = rows[self.places]
        return distribution(np.where(own.any(axis=1, keepdims=True), own, self.game.allowed))

    def ranges(self, columns: list[int]) -> dict[int, tuple[float, float]]:
        """For those of these columns of the `whole` that vary within some pair, the least and the most seen."""
        if not columns:
            return {}
        own = self.whole.columns(columns)
        is_noisy = np.asarray(own.pooled(own.pair, self.game.allowed.size)[2].any(axis=0))
        least, most = (own.mean - own.below).min(axis=0), (own.mean + own.above).max(axis=0)
        if coins := [k for k in range(len(columns)) if own.is_a_coin(k)]:  # without their rounding
            least[coins], most[coins] = 0.0, 1.0
        return {column: (float(least[k]), float(most[k])) for k, column in enumerate(columns) if is_noisy[k]}

    def draws(self, chain: Chain, rng: np.random.Generator, is_plain: bool = False) -> Iterator[Model]:
        """The `resampled` games, as models."""
        return (self._model(draw.moves, draw.means, draw.initial) for draw in self.resampled(chain, rng, is_plain))

    def resampled(
        self, chain: Chain, rng: np.random.Generator, is_plain: bool, with_costs: bool = False
    ) -> Iterator[Draw]:
        """Games that could have given these steps, for ever: a `Bootstrap`. Only the `plain` one can have the costs.

        Each pair also gets an outcome that it has not shown. It is taken from the play of `chain`, so that a ruinous
        action that nobody plays lends no doubt to the others.
        """
        tally = self.whole if with_costs and self.asked_costs else self.tally
        tries, paid, scatter = tally.pooled(tally.pair, self.tries.size)
        odds, (n_states, width) = self._odds(chain), self.tries.shape
        tried, idle = np.flatnonzero(tries), np.flatnonzero(tries == 0)
        pairs = np.concatenate([tally.pair, tried, idle])
        ends, order = np.cumsum(np.bincount(pairs)), np.argsort(pairs, kind="stable")
        unseen = np.concatenate([np.full(len(tried), self.novelty), np.ones(len(idle))])
        if is_plain:
            bootstrap = Bootstrap.plain(tally)
        else:
            bootstrap = Bootstrap.of(tally, self.game.discount * chain.values(self.model.rewards))
        guessed = tally.tables(playable(self.game))[1].reshape(paid.shape)
        means, values = guessed, guessed[pairs[order]]
        while True:
            time_left()
            lent = rng.choice(len(odds), len(tried), p=odds)
            shares = rng.gamma(np.concatenate([bootstrap.times(rng), unseen]))
            shares /= np.bincount(pairs, shares)[pairs]
            after = np.concatenate([tally.after, tally.after[lent], idle // width])
            if scatter.any():
                drawn = np.concatenate([bootstrap.means(rng), bootstrap.extremes(lent, rng), guessed[idle]])
                apart = (drawn - guessed[pairs]) * scatter.any(axis=0)
                means = guessed + sums(pairs, shares[:, None] * apart, len(tries))
                values = (guessed[pairs] + apart)[order]
            outcomes = sp.csr_array((shares[order], after[order], np.append(0, ends)), (len(tries), n_states))
            initial = self.game.initial if self.starts is None else rng.gamma(self.starts)
            yield Draw(means.reshape(n_states, width, -1), initial / initial.sum(), outcomes, values)

    @property
    def _repeats(self) -> int:
        return int(self.tries.sum() - np.count_nonzero(self.tries))

    @cached_property
    def _is_covered(self) -> bool:
        """Whether no policy at all is likely to meet a `thin` pair. In a table, every pair must have had its tries."""
        if not self.is_learned or not self.thin.any():
            return self.fewest > 1
        return not self._may_reach(self.thin, self.game.discount, OUT_OF_REACH)

    def _may_reach(self, pairs: Bools, discount: float, chance: float) -> bool:
        """Whether some policy meets one of these `(S, A)` with over this discounted chance, by value iteration."""
        dynamics, chances = self.model.dynamics, np.zeros(self.game.n_states)
        for _ in range(LONGEST_LOOK):
            ahead = discount * (dynamics.transitions @ chances).reshape(self.known.shape)
            last, chances = chances, np.where(pairs, 1.0, ahead * self.known).max(axis=1)
            if dynamics.initial @ chances > chance:
                return True
            if (chances - last).max() < chance / LONGEST_LOOK:
                return False
        return True

    def _model(self, transitions: sp.csr_array, rewards: Floats, initial: Floats) -> Model:
        dynamics = Dynamics.like(self.game, transitions, initial)
        return Model.from_tables(dynamics, with_bonus(rewards, self.bonus), self.game.action_counts)

    def _odds(self, chain: Chain) -> Floats:
        """The chance of each kind of step to be the one that another pair has yet to show.

        It goes by how often its pair is played, and not by how often it came up, since what is unseen is rare.
        """
        odds = (chain.density[:, None] * chain.policy).ravel()[self.tally.pair]
        return np.asarray(distribution(odds if odds.any() else np.ones(len(odds))))

    @cached_property
    def _paid(self) -> tuple[Ints, Floats, Floats]:
        """Each pair's tries, mean rewards and scatter."""
        return self.tally.pooled(self.tally.pair, self.game.allowed.size)

    @property
    def _groupings(self) -> tuple[Ints, Ints]:
        """The pairs by state, and all as one."""
        states = np.arange(self.tries.size) // self.tries.shape[1]
        return states, 0 * states

    def _alike(self, groups: Ints) -> tuple[Bools, Floats]:
        """`(S, A, N)`: whether a pair's group has random rewards that pass a chi-square test, and its mean reward."""
        tries, means, scatter = self._paid
        tried, count = np.flatnonzero(tries), groups[-1] + 1
        group, tries, means, scatter = groups[tried], tries[tried, None], means[tried], scatter[tried]
        noisy = scatter > 0
        precision = np.divide(tries * (tries - 1.0), scatter, out=np.zeros(means.shape), where=noisy)
        centre = sums(group, precision * means, count) / np.maximum(sums(group, precision, count), 1e-300)
        low, high = np.full(centre.shape, np.inf), np.full(centre.shape, -np.inf)
        np.minimum.at(low, group, np.where(noisy, np.inf, means))
        np.maximum.at(high, group, np.where(noisy, -np.inf, means))
        centre = np.where(np.isfinite(low), low, centre)  # a certain reward is known exactly
        misfit, freedom = (
            sums(group, precision * (means - centre[group]) ** 2, count),
            sums(group, noisy.astype(float), count),
        )
        alike = (freedom >= FEWEST_ALIKE) & (high <= low) & (chdtrc(np.maximum(freedom, 1), misfit) > ALIKE)
        return alike[groups].reshape(self.model.rewards.shape), centre[groups].reshape(self.model.rewards.shape)
