"""Where steps come from: in batches from an env that nothing wraps, or one by one from any other."""

import copy
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.importers.estimation import estimated, in_order
from dbce_envs.importers.exploration import Explorer, Go
from dbce_envs.importers.probe import Probe, Seen
from dbce_envs.importers.tally import Steps, Tally
from dbce_envs.model.checks import Floats, Ints
from dbce_envs.model.ending import discount_of_estimate
from dbce_envs.parallel.sampler import Stepper
from dbce_solver.pools import Pool
from dbce_solver.sampling import audit
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.player import Player, playable

RECENT = 150_000
"""The steps that are kept, to test for a hidden state. Of the others only counts are."""

STARTS = 3000
"""The episodes from which the start distribution is estimated, if there are steps enough."""

CHUNK = 25_000
"""The most steps that are taken between two counts, by each process."""

Walk = Callable[[Explorer, int, Go], None]
Tell = Callable[[int], None]
"""Is told the steps so far, often."""


class Batches:
    """The env's own sampler draws how often each outcome comes up, so a trillion steps cost no more than a few."""

    budget, in_doubt = 10**14, False

    def __init__(self, game: MarkovGame, seed: int, tell: Tell) -> None:
        self._game, self._stepper, self._rng, self._tell = game, Stepper(game), np.random.default_rng(seed), tell
        self._tally, self._playable = Tally.empty(game.n_agents), playable(game).ravel()
        self.steps, self.pairs, self.order = 0, int(self._playable.sum()), np.arange(game.n_states)

    def take(self, steps: int, aim: Floats | None, seconds: float) -> None:
        """The steps go to the pairs that are furthest short of their share."""
        self._tell(self.steps)
        shares = self._playable * (1.0 if aim is None else aim.ravel())
        short = (shares / shares.sum() * (self.steps + steps) - self._tally.tries(len(shares))).clip(0).cumsum()
        times = np.diff(np.rint(short / short[-1] * steps).astype(np.int64), prepend=0)
        pair, after, times, paid = self._stepper.count(times, self._rng)
        drawn = Tally(pair, after, times, paid, np.broadcast_to(0.0, paid.shape))
        self._tally, self.steps = self._tally.plus(drawn), self.steps + steps

    def experience(self) -> Experience:
        return Experience(self._game, self._tally)


class Walks:
    """Steps of a simulator, or of an env that has a table. Results are numbered as in the last `experience`.

    Attributes:
        in_doubt: whether the env may be other than a table says.
        order: for each state of the last `experience`, its place among the states as they turned up.
        differs: what has been seen to disagree with the table.
    """

    budget = 10**6

    def __init__(self, env: Probe | Player, in_doubt: bool, seed: int, tell: Tell, pool: Pool | None = None) -> None:
        self._env, self._tell, self._pool, self._rng = env, tell, pool, np.random.default_rng(seed)
        self._explorer, self.in_doubt = Explorer(env, self._seed()), in_doubt
        self._recent: list[tuple[Steps, bool]] = []
        self._trial, self._earlier_starts = self._explorer.tally, Counter[int]()
        self._explorer.restart(1)
        self.order = np.arange(len(env.menus))
        self.differs: str | None = None

    @property
    def trial_steps(self) -> int:
        return int(self._trial.times.sum())

    @property
    def steps(self) -> int:
        return int(self._explorer.tally.times.sum())

    @property
    def pairs(self) -> int:
        return sum(map(len, self._env.menus))

    def take(self, steps: int, aim: Floats | None, seconds: float) -> None:
        self._walk(partial(_explore, self._as_found(aim, 1.0), self.in_doubt), steps, seconds, False)

    def begin_trial(self) -> None:
        self._trial, self._earlier_starts = Tally.empty(len(self._env.counts)), self._explorer.starts.copy()

    def try_out(self, steps: int, policy: Floats, discount: float, seconds: float) -> None:
        """Play a policy from where the env starts."""
        self._walk(partial(_play, self._as_found(policy, 0.0), discount), steps, seconds, True)

    def count(self, steps: Steps) -> None:
        """Add steps that were taken elsewhere."""
        self._explorer.count(steps)
        self._keep(False)

    def experience(self, as_played: bool = False) -> Experience:
        """With `as_played`, the starts and each pair that came up in the trial have the trial's counts alone.

        Where an episode starts may depend on how the last one ended, as it does in lbforaging. The earlier starts count
        as one, so that none becomes impossible.
        """
        explorer, tally, starts = self._explorer, self._explorer.tally, self._counted(self._explorer.starts)
        if as_played:
            tally = tally.where(~np.isin(tally.pair, self._trial.pair)).merged(self._trial)
            starts += starts / starts.sum() - self._counted(self._earlier_starts)
        if isinstance(self._env, Probe):
            self.order = in_order(self._env.seen)
            tally = tally.renumbered(np.argsort(self.order), explorer.width)
            game = estimated(self._env, tally, starts[self.order], self.order)
            return Experience(game, tally, starts[self.order])
        table = self._env.game
        if self.in_doubt and self.differs is None:
            self.differs = audit.disagreement(table, tally, starts)
        if self.differs is None:
            return Experience(table, tally)
        transitions, rewards = tally.tables(playable(table))
        game = table.replace(
            transitions=transitions,
            rewards=rewards,
            discount=discount_of_estimate(table.discount, transitions, playable(table)),
            initial=starts / starts.sum(),
            visits=tally.tries(table.allowed.size).reshape(table.allowed.shape),
            name=f"{table.name} (estimate)",
        )
        return Experience(game, tally, starts)

    def hidden(self) -> str | None:
        """What the state is seen to hide, if anything."""
        if not self._recent:
            return None
        steps = Steps.joined([steps for steps, _ in self._recent])
        on_policy = np.concatenate([np.full(len(steps.pair), tried) for steps, tried in self._recent])
        over = np.array([not len(menu) for menu in self._env.menus])
        return audit.hidden(steps, on_policy, over, self._explorer.width, self._rng)

    def _counted(self, starts: Counter[int]) -> Floats:
        return np.bincount(np.array(list(starts), np.intp), list(starts.values()), len(self._env.menus)).astype(float)

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))

    def _as_found(self, table: Floats | None, rest: float) -> Any:
        """A table `(S, A)`, with the states in the order in which they turned up."""
        if table is None:
            return None
        found = np.full((len(self._env.menus), table.shape[1]), rest)
        found[self.order] = table
        return found

    def _walk(self, walk: Walk, steps: int, seconds: float, tried: bool) -> None:
        end, deadline = self.steps + steps, time.monotonic() + seconds

        def go(earlier: int, taken: int) -> bool:
            self._tell(earlier + taken)
            return time.monotonic() < deadline

        while (left := end - self.steps) > 0 and go(self.steps, 0):
            try:
                if self._pool is None:
                    walk(self._explorer, min(left, CHUNK), partial(go, self.steps))
                else:
                    most = self._pool.size * min(max(self.steps, 100), CHUNK)
                    self._spread(self._pool, walk, min(left, most), deadline - time.monotonic())
            finally:
                self._keep(tried)

    def _spread(self, pool: Pool, walk: Walk, steps: int, seconds: float) -> None:
        """Each process starts from all that is known, and its new states are numbered afresh here."""
        explorer, probe, width = self._explorer, self._env, self._explorer.width
        assert isinstance(probe, Probe)
        shares = np.diff(np.linspace(0, steps, pool.size + 1).astype(int)).tolist()
        known = len(probe.seen)
        jobs = [partial(_elsewhere, explorer, walk, share, self._seed(), seconds) for share in shares if share]
        for seen, starts, log in [future.result() for future in list(map(pool.executor.submit, jobs))]:
            places: Ints = np.array([*range(known), *map(probe.add, seen)], np.intp)
            explorer.starts.update({int(places[state]): times for state, times in starts.items()})
            for part in [Steps.joined(log)] if log else []:
                pairs = places[part.pair // width] * width + part.pair % width
                explorer.count(part._replace(pair=pairs, after=places[part.after]))

    def _keep(self, tried: bool) -> None:
        if log := self._explorer.log:
            self._explorer.log, steps = [], Steps.joined(log)
            self._trial = self._trial.merged(Tally.of(steps)) if tried else self._trial
            self._recent += [(steps, tried)] * self.in_doubt
            while sum(len(steps.pair) for steps, _ in self._recent[1:]) >= RECENT:
                del self._recent[0]


def _explore(aim: Floats | None, count_starts: bool, explorer: Explorer, steps: int, go: Go) -> None:
    """Long episodes say little about where play starts, so some resets are made for that alone."""
    if count_starts and explorer.starts.total() < 100:
        explorer.restart(min(steps // 50, 100), go)
    explorer.explore(steps, aim, go)
    if count_starts and len(explorer.starts) > 1 and go(steps):
        explorer.restart(min(steps // 4, STARTS - explorer.starts.total()), go)


def _play(policy: Floats, discount: float, explorer: Explorer, steps: int, go: Go) -> None:
    explorer.play(steps, policy, discount, go)


def _elsewhere(
    explorer: Explorer, walk: Walk, steps: int, seed: int, seconds: float
) -> tuple[list[Seen], Counter[int], list[Steps]]:
    """A walk in another process: the states that it found, its starts and its steps."""
    deadline, explorer = time.monotonic() + seconds, copy.deepcopy(explorer)  # a worker may be a mere thread
    probe, starts = explorer.env, explorer.starts.copy()
    assert isinstance(probe, Probe)
    known = len(probe.seen)
    explorer.reseed(seed)
    try:
        walk(explorer, steps, lambda _: time.monotonic() < deadline)
    finally:
        probe.close()
    return probe.seen[known:], explorer.starts - starts, explorer.log
