"""Other processes that take a simulator's steps. Each makes one env, and keeps it for the whole run."""

import copy
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from dbce_envs.importers.adapters import Adapter
from dbce_envs.importers.exploration import Explorer, Go
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.reader import Seen, close
from dbce_envs.importers.tally import Steps, Tally, widened
from dbce_solver.runtime.pools import Team, cause_of, handed_over, submitted

Walk = Callable[[Explorer, int, Go], None]
"""Takes so many steps with an explorer."""

FIRST_SHARE = 500
"""The steps that each process takes in the first round, which compares their envs."""

_ENVS: dict[Hashable, Adapter] = {}
"""Those that this process keeps, if it is a worker."""


class Report(NamedTuple):
    """What one process found: the states that are new or have new options, by its own numbers; its starts and steps.

    The steps have a column for each of its `cost_names`.
    """

    states: dict[int, Seen]
    starts: Counter[int]
    steps: Steps | None
    cost_names: list[str]
    unreadable: set[str]


class NoWorkersLeftWarning(RuntimeWarning):
    """A run that was learning from steps ended early, since all the processes that took them were lost."""


class _Member(NamedTuple):
    executor: Executor
    key: Hashable  # of its env


class Crew:
    """A process that is lost takes only its present share of steps with it, and the others go on.

    Attributes:
        repeated: the steps that were thrown away, since they only repeated another process's.
    """

    def __init__(self, team: Team) -> None:
        self._team = team
        self._everyone = [_Member(executor, uuid.uuid4()) for executor in team.executors]
        self._members = self._everyone
        self._is_first_round = True
        self.repeated = 0

    @property
    def size(self) -> int:
        return len(self._members)

    def walk(
        self, explorer: Explorer, walk: Walk, steps: int, seconds: float, rng: np.random.Generator, go: Go
    ) -> None:
        """Share out up to so many steps, and count them in the `explorer`. `go` may raise an error to end the wait."""
        compares = self._is_first_round and 1 < self.size <= steps
        if compares:
            steps = self.size * min(FIRST_SHARE, steps // self.size)
        shares = np.diff(np.linspace(0, steps, self.size + 1).astype(int)).tolist()
        env_seeds, own_seeds = rng.integers(2**31, size=(2, self.size)).tolist()
        if compares:
            own_seeds = own_seeds[:1] * self.size
        jobs = zip(self._members, shares, own_seeds, env_seeds, strict=True)
        futures = [
            submitted(executor, partial(_walk_elsewhere, key, explorer, walk, share, (own_seed, env_seed), seconds))
            for (executor, key), share, own_seed, env_seed in jobs
        ]
        reports = self._gathered(futures, go)
        if compares and len(reports) > 1 and _are_replays(reports[0], reports[1]):
            warnings.warn(
                "Copies of this env draw the same random numbers, since reset(seed=...) does not seed its generator. "
                "So one process takes the steps.",
                stacklevel=2,
            )
            self.repeated = sum(shares[1 : len(reports)])
            self._members, reports = self._members[:1], reports[:1]
        self._is_first_round = False
        _merge(explorer, reports)

    def close(self) -> None:
        """A worker that is still busy is not waited for."""
        futures = [submitted(executor, partial(_close_elsewhere, key)) for executor, key in self._everyone]
        wait(handed_over(*futures), timeout=0.2)

    def _gathered(self, futures: list[Future[Report]], go: Go) -> list[Report]:
        """The reports of the members that live to give one. The others are dropped."""
        handed_over(*futures)
        try:
            self._team.check()
            while wait(futures, timeout=0.05).not_done:
                go(0)
                self._team.check()
        except BrokenExecutor as loss:
            self._give_up(loss)
        reports: dict[_Member, Report] = {}
        losses = []
        for member, future in zip(self._members, futures, strict=True):
            try:
                reports[member] = future.result()
            except self._team.losses as loss:
                losses.append(loss)
        if not reports:
            self._give_up(losses[0])
        if losses:
            message = f"A worker process was lost, so the others take its steps. {cause_of(losses[0])}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        self._members = list(reports)
        return list(reports.values())

    def _give_up(self, loss: Exception) -> NoReturn:
        """End the run as Ctrl-C would. The env may be what took the processes down, so this one does not step it."""
        if self._is_first_round:  # there is nothing to keep
            raise loss
        message = f"Every worker process was lost, so the run ends with the best policy so far. {cause_of(loss)}"
        warnings.warn(message, NoWorkersLeftWarning, stacklevel=1)
        raise KeyboardInterrupt from loss


def _are_replays(first: Report, second: Report) -> bool:
    """Whether the same choices met the same luck, though the envs had different seeds."""
    if first.steps is None or second.steps is None:
        return False
    has_luck = Tally.of(first.steps.where(~first.steps.is_cut)).is_random or len(first.starts) > 1
    return has_luck and all(map(np.array_equal, first.steps, second.steps))


def _merge(explorer: Explorer, reports: list[Report]) -> None:
    """Each process began with the same states, and numbered its new ones in its own way."""
    probe, width = explorer.env, explorer.width
    assert isinstance(probe, Probe)
    known = len(probe.seen)
    for states, starts, steps, cost_names, unreadable in reports:
        probe.unreadable |= unreadable
        places = np.arange(max(known, max(states, default=0) + 1))
        places[list(states)] = list(map(probe.add, states.values()))
        explorer.starts.update({int(places[state]): times for state, times in starts.items()})
        if steps is not None:
            pairs = places[steps.pair // width] * width + steps.pair % width
            explorer.count(
                _with_costs_in_order(steps, cost_names, probe)._replace(pair=pairs, after=places[steps.after])
            )


def _with_costs_in_order(steps: Steps, cost_names: list[str], probe: Probe) -> Steps:
    agents = len(probe.agents)
    columns = [*range(agents), *(agents + probe.place_of_cost(name) for name in cost_names)]
    rewards = np.zeros((len(steps.pair), agents + len(probe.cost_names)))
    rewards[:, columns] = widened(steps.rewards, len(columns))
    return steps._replace(rewards=rewards)


def _walk_elsewhere(
    key: Hashable, explorer: Explorer, walk: Walk, steps: int, seeds: tuple[int, int], seconds: float
) -> Report:
    deadline, explorer = time.monotonic() + seconds, copy.deepcopy(explorer)  # a worker may be a mere thread
    probe, starts = explorer.env, explorer.starts.copy()
    assert isinstance(probe, Probe)
    if key not in _ENVS:
        _ENVS[key] = probe.adapter
    probe.adapter, before = _ENVS[key], dict(enumerate(probe.seen))
    explorer.reseed(*seeds)
    walk(explorer, steps, lambda _: time.monotonic() < deadline)
    states = {state: seen for state, seen in enumerate(probe.seen) if before.get(state) is not seen}
    taken = Steps.joined(explorer.log) if explorer.log else None
    return Report(states, explorer.starts - starts, taken, probe.cost_names, probe.unreadable)


def _close_elsewhere(key: Hashable) -> None:
    if key in _ENVS:
        close(_ENVS.pop(key))
