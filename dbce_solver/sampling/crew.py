"""Other processes that take a simulator's steps. Each makes one env, and keeps it for the whole run."""

import copy
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, wait
from typing import NamedTuple

import numpy as np

from dbce_envs.importers.adapters import Adapter
from dbce_envs.importers.exploration import Explorer, Go
from dbce_envs.importers.probe import Probe, Seen, close
from dbce_envs.importers.tally import Steps, Tally
from dbce_solver.pools import handed_over

Walk = Callable[[Explorer, int, Go], None]
"""Takes so many steps with an explorer."""

FIRST_SHARE = 500
"""The steps that each process takes in the first round, which compares their envs."""

_ENVS: dict[Hashable, Adapter] = {}
"""Those that this process keeps, if it is a worker."""


class Report(NamedTuple):
    """What one process found: the states that are new or have new options, by its own numbers; its starts and steps."""

    states: dict[int, Seen]
    starts: Counter[int]
    steps: Steps | None


class Crew:
    """`workers` each run their jobs in one and the same process.

    Attributes:
        repeated: the steps that were thrown away, since they only repeated another process's.
    """

    def __init__(self, workers: list[Executor]) -> None:
        self._workers, self._keys = workers, [uuid.uuid4() for _ in workers]
        self.size, self.repeated = len(workers), 0
        self._is_first_round = True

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
        jobs = zip(self._workers, self._keys, shares, own_seeds, env_seeds, strict=False)
        futures = [
            worker.submit(_walk_elsewhere, key, explorer, walk, share, (own_seed, env_seed), seconds)
            for worker, key, share, own_seed, env_seed in jobs
        ]
        handed_over(*futures)
        while wait(futures, timeout=0.05).not_done:
            go(0)
        reports = [future.result() for future in futures]
        if compares and _are_replays(reports[0], reports[1]):
            warnings.warn(
                "Copies of this env draw the same random numbers, since reset(seed=...) does not seed its generator. "
                "So one process takes the steps.",
                stacklevel=2,
            )
            self.size, self.repeated, reports = 1, sum(shares[1:]), reports[:1]
        self._is_first_round = False
        _merge(explorer, reports)

    def close(self) -> None:
        """A worker that is still busy is not waited for."""
        closing = zip(self._workers, self._keys, strict=True)
        wait(handed_over(*(worker.submit(_close_elsewhere, key) for worker, key in closing)), timeout=0.2)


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
    for states, starts, steps in reports:
        places = np.arange(max(known, max(states, default=0) + 1))
        places[list(states)] = list(map(probe.add, states.values()))
        explorer.starts.update({int(places[state]): times for state, times in starts.items()})
        if steps is not None:
            pairs = places[steps.pair // width] * width + steps.pair % width
            explorer.count(steps._replace(pair=pairs, after=places[steps.after]))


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
    return Report(states, explorer.starts - starts, Steps.joined(explorer.log) if explorer.log else None)


def _close_elsewhere(key: Hashable) -> None:
    if key in _ENVS:
        close(_ENVS.pop(key))
