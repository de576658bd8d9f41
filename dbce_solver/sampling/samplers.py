"""Where steps come from: in batches from an env that nothing wraps, or one by one from any other."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.importers import cuts
from dbce_envs.importers.estimation import estimated, estimated_costs, in_order, met
from dbce_envs.importers.exploration import Explorer, Go
from dbce_envs.importers.ledger import Ledger, without_rounding
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.reader import why_unreadable
from dbce_envs.importers.tally import Steps, Tally
from dbce_envs.model.checks import Floats, Ints
from dbce_envs.model.ending import EndlessPlayError, discount_of_estimate
from dbce_envs.parallel.sampler import Stepper
from dbce_solver.requirements import Requirement
from dbce_solver.requirements.parts import counts_endless_play, names_in, of_part, parts_of
from dbce_solver.sampling import audit
from dbce_solver.sampling.crew import Crew, Walk
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.player import Player, playable

RECENT = 150_000
"""The steps that are kept, to test for a hidden state. Of the others only counts are."""

STARTS = 3000
"""The episodes from which the start distribution is estimated, if there are steps enough."""

TO_END = (
    "If a time limit ends the game, give the Simulator ends_on_truncation=True, and put the step count in its state. "
    "Otherwise put the budget on each step."
)

CHUNK = 25_000
"""The most steps that are taken between two counts, by each process."""

Tell = Callable[[int], None]
"""Is told the steps so far, often. It may raise an error to stop them."""


class Batches:
    """The env's own sampler draws how often each outcome comes up, so a trillion steps cost no more than a few."""

    in_doubt = is_hurried = may_play_longer = False
    shorter_steps = 0

    def __init__(self, game: MarkovGame, seed: int, tell: Tell) -> None:
        self._game, self._stepper, self._rng, self._tell = game, Stepper(game), np.random.default_rng(seed), tell
        self._tally, self._playable = Tally.empty(game.n_agents), playable(game).ravel()
        self.steps, self.pairs = 0, int(self._playable.sum())

    def take(self, steps: int, seconds: float) -> None:
        """The steps go to the pairs that are furthest short of an even share."""
        self._tell(self.steps)
        even = self._playable * ((self.steps + steps) / self.pairs)
        short = (even - self._tally.tries(len(even))).clip(0).cumsum()
        times = np.diff(np.rint(short / short[-1] * steps).astype(np.int64), prepend=0)
        drawn = Tally.exact(*self._stepper.count(times, self._rng))
        self._tally, self.steps = self._tally.plus(drawn), self.steps + steps

    def lengthen_episodes(self, seen: Experience) -> None:
        """There are none to cut."""

    def experience(self) -> Experience:
        return Experience(self._game, self._tally)


class Walks:
    """Steps of a simulator, or of an env that has a table.

    Attributes:
        in_doubt: whether the env may be other than a table says.
        differs: what has been seen to disagree with the table.
        is_hurried: whether time has ever run out before the steps that were asked for.
        shorter_steps: the steps that were taken before episodes were last made longer.
    """

    def __init__(
        self,
        env: Probe | Player,
        in_doubt: bool,
        seed: int,
        tell: Tell,
        crew: Crew | None = None,
        requirement: Requirement | None = None,
    ) -> None:
        self._requirement = requirement
        self._env, self._tell, self._crew, self._rng = env, tell, crew, np.random.default_rng(seed)
        self._explorer = Explorer(env, int(self._rng.integers(2**31)))
        self._recent: list[tuple[Steps, bool]] = []
        self._trial, self._earlier_starts = self._explorer.ledger, Counter[int]()
        self._explorer.restart(1)
        self.in_doubt, self.is_hurried = in_doubt, False
        self.differs: str | None = None
        self.shorter_steps = 0

    @property
    def trial_steps(self) -> int:
        return self._trial.steps

    @property
    def steps(self) -> int:
        return self._explorer.ledger.steps + (self._crew.repeated if self._crew else 0)

    @property
    def pairs(self) -> int:
        return sum(map(len, self._env.menus))

    @property
    def may_play_longer(self) -> bool:
        return isinstance(self._env, Probe) and self._env.may_play_longer

    @property
    def unreadable(self) -> set[str]:
        """The costs that a simulator's env reported, and that were left out."""
        return self._env.unreadable if isinstance(self._env, Probe) else set()

    def take(self, steps: int, seconds: float) -> None:
        """Steer to the pairs that have been tried least."""
        self._walk(partial(_explore, self.in_doubt), steps, seconds, is_trial=False)

    def lengthen_episodes(self, seen: Experience) -> None:
        """Double a simulator's `episode_steps`, if it may and what follows the cut can matter."""
        probe = self._env
        if not (isinstance(probe, Probe) and probe.may_play_longer and seen.cut_at == probe.episode_steps):
            return
        if seen.is_cut_off or (seen.outlasts_the_cut and cuts.is_too_early(probe, self._recent_steps())):
            probe.episode_steps *= 2
            self.shorter_steps = self.steps

    def begin_trial(self) -> None:
        self._trial, self._earlier_starts = Ledger.empty(len(self._env.counts)), self._explorer.starts.copy()

    def try_out(self, steps: int, seen: Experience, policy: Floats, discount: float, seconds: float) -> None:
        """Play a policy of the game that was `seen`, from where the env starts."""
        own = np.zeros((len(self._env.menus), policy.shape[1]))
        own[seen.places] = policy * playable(seen.game)
        self._walk(partial(_play, own, discount), steps, seconds, is_trial=True)

    def count(self, steps: Steps) -> None:
        """Add steps that were taken elsewhere."""
        self._explorer.count(steps)
        self._keep(is_trial=False)

    def experience(self, as_played: bool = False) -> Experience:
        """With `as_played`, the starts and each pair that came up in the trial have the trial's counts alone.

        Where an episode starts may depend on how the last one ended, as it does in lbforaging. The earlier starts count
        as one, so that none becomes impossible.
        """
        ledger, starts = self._explorer.ledger, self._counted(self._explorer.starts)
        tally = whole = ledger.tally()
        if as_played:
            trial = ledger.tally(self._trial)
            tally = whole.where(~np.isin(whole.pair, trial.pair)).merged(trial)
            starts += starts / starts.sum() - self._counted(self._earlier_starts)
        if isinstance(self._env, Player):
            return self._beside_the_table(self._env.game, tally, starts)
        return self._of_a_simulator(self._env, tally, starts, in_order(self._env.seen, met(self._env, whole)))

    def hidden(self) -> str | None:
        """What the state is seen to hide, if anything."""
        if not self._recent:
            return None
        steps = self._recent_steps().columns([*range(len(self._env.counts)), *self._asked_costs.values()])
        on_policy = np.concatenate([np.full(len(steps.pair), is_trial) for steps, is_trial in self._recent])
        over = np.array([not len(menu) for menu in self._env.menus])
        return audit.hidden(steps, on_policy, over, self._explorer.width, self._explorer.ledger.limit, self._rng)

    def may_end_on_truncation(self) -> bool:
        """Whether the steps suggest that a simulator's env reports the end of its game as a truncation."""
        if not (isinstance(self._env, Probe) and self._recent):
            return False
        return cuts.may_be_an_end(self._env, self._explorer.ledger, self._recent_steps())

    def short_sighted(self) -> list[Any]:
        """The agents of a simulator who are seen to observe less than the state."""
        return self._env.short_sighted() if isinstance(self._env, Probe) else []

    @property
    def _columns(self) -> dict[str, int]:
        """That of each cost, in the steps and their counts."""
        return {name: column for column, name in enumerate(self._env.cost_names, len(self._env.counts))}

    @property
    def _asked_costs(self) -> dict[str, int]:
        asked = {name for _, part in parts_of(self._requirement) for name in names_in(part)}
        return {name: column for name, column in self._columns.items() if name in asked}

    def _learned(self, game: MarkovGame, tally: Tally, starts: Floats, discount: float, **details: Any) -> Experience:
        """Of a `game` that is the estimate. `discount` is the one that it should have had."""
        needs_an_end = game.discount < 1 and counts_endless_play(game, self._requirement)
        seen = Experience(
            game,
            tally.columns(range(game.n_agents)),
            starts,
            is_endless=game.discount != discount or needs_an_end,
            with_costs=tally.columns(range(game.n_agents + len(self._columns))),
            asked_costs={name: column for name, column in self._asked_costs.items() if name in game.costs},
            **details,
        )
        if needs_an_end and not game.terminal and seen.is_sufficient:
            raise EndlessPlayError(f"A budget per episode needs an env whose episodes end, and none did. {TO_END}")
        return seen

    def _of_a_simulator(self, probe: Probe, tally: Tally, starts: Floats, order: Ints) -> Experience:
        """With the probe's states in this `order`."""
        if unreadable := sorted(probe.unreadable & self._asked_costs.keys()):
            raise ValueError(why_unreadable(unreadable[0]))
        ledger = self._explorer.ledger
        tally = without_rounding(tally).renumbered(order, probe.width)
        cut_off = cuts.cut_off(probe, ledger)
        game = estimated(probe, tally, starts[order], order, cut_off=cut_off)
        return self._learned(
            game,
            tally,
            starts[order],
            probe.simulator.discount,
            order=order,
            out_of_time=tuple(s for s, state in enumerate(order) if probe.seen[state].is_out_of_time),
            truncated_at=cuts.truncated_at(probe, ledger),
            cut_at=cuts.cut_at(probe, ledger),
            cut_off=tuple(np.flatnonzero(np.isin(order, cut_off)).tolist()),
            counts_late_steps=any(of_part(game, part) != "discounted" for _, part in parts_of(self._requirement)),
        )

    def _beside_the_table(self, table: MarkovGame, tally: Tally, starts: Floats) -> Experience:
        """The table stands until the steps disagree with it."""
        if self.in_doubt and self.differs is None:
            self.differs = audit.disagreement(table, tally, starts, self._asked_costs)
        tally = without_rounding(tally)
        paid = tally.columns(range(table.n_agents))
        if self.differs is None:
            return Experience(table, paid)
        transitions, rewards = paid.tables(playable(table))
        game = table.replace(
            transitions=transitions,
            rewards=rewards,
            discount=discount_of_estimate(table.discount, transitions, playable(table)),
            initial=starts / starts.sum(),
            visits=tally.tries(table.allowed.size).reshape(table.allowed.shape),
            name=f"{table.name} (estimate)",
            **estimated_costs(tally, self._columns, playable(table), transitions),
        )
        return self._learned(game, tally, starts, table.discount)

    def _recent_steps(self) -> Steps:
        return Steps.joined([steps for steps, _ in self._recent])

    def _counted(self, starts: Counter[int]) -> Floats:
        return np.bincount(np.array(list(starts), np.intp), list(starts.values()), len(self._env.menus)).astype(float)

    def _walk(self, walk: Walk, steps: int, seconds: float, is_trial: bool) -> None:
        end, deadline = self.steps + steps, time.monotonic() + seconds

        def go(earlier: int, taken: int) -> bool:
            self._tell(earlier + taken)
            return time.monotonic() < deadline

        while (left := end - self.steps) > 0 and go(self.steps, 0):
            try:
                if self._crew is None:
                    walk(self._explorer, min(left, CHUNK), partial(go, self.steps))
                else:  # early rounds are short, since the processes share what they find only between rounds
                    share = min(left, self._crew.size * min(max(self.steps, 500), CHUNK))
                    time_left = deadline - time.monotonic()
                    self._crew.walk(self._explorer, walk, share, time_left, self._rng, partial(go, self.steps))
            finally:
                self._keep(is_trial)
        self.is_hurried |= self.steps < end

    def _keep(self, is_trial: bool) -> None:
        if not self._explorer.log:
            return
        steps, self._explorer.log = Steps.joined(self._explorer.log), []
        if is_trial:
            self._trial = self._trial.plus(steps)
        if self.in_doubt:
            self._recent.append((steps, is_trial))
        while sum(len(steps.pair) for steps, _ in self._recent[1:]) >= RECENT:
            del self._recent[0]


Sampler = Batches | Walks


def _explore(count_starts: bool, explorer: Explorer, steps: int, go: Go) -> None:
    """Long episodes say little about where play starts, so some resets are made for that alone."""
    if count_starts and explorer.starts.total() < 100:
        explorer.restart(min(steps // 50, 100), go)
    explorer.explore(steps, go)
    if count_starts and len(explorer.starts) > 1 and go(steps):
        explorer.restart(min(steps // 4, STARTS - explorer.starts.total()), go)


def _play(policy: Floats, discount: float, explorer: Explorer, steps: int, go: Go) -> None:
    explorer.play(steps, policy, discount, go)
