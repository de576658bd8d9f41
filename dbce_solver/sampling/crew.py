"""Other processes that take a simulator's steps. Each makes one env, and keeps it for the whole run."""

import copy
import time
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from dbce_envs.importers.adapters import Adapter
from dbce_envs.importers.exploration import Explorer, Go
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.reader import Seen, close
from dbce_envs.importers.tally import Steps, Tally, widened
from dbce_solver.runtime.pools import Team
from dbce_solver.runtime.staff import Staff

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


class Crew:
    """A staff whose members each keep an env.

    Attributes:
        repeated: the steps that were thrown away, since they only repeated another process's.
    """

    def __init__(self, team: Team) -> None:
        self._staff = Staff(team)
        self.repeated = 0

    @property
    def size(self) -> int:
        return len(self._staff.members)

    def walk(
        self, explorer: Explorer, walk: Walk, steps: int, seconds: float, rng: np.random.Generator, go: Go
    ) -> None:
        """Share out up to so many steps, and count them in the `explorer`. `go` may raise an error to end the wait."""
        compares = not self._staff.has_worked and 1 < self.size <= steps
        if compares:
            steps = self.size * min(FIRST_SHARE, steps // self.size)
        shares = np.diff(np.linspace(0, steps, self.size + 1).astype(int)).tolist()
        env_seeds, own_seeds = rng.integers(2**31, size=(2, self.size)).tolist()
        if compares:
            own_seeds = own_seeds[:1] * self.size
        jobs = [
            partial(_walk_elsewhere, explorer, walk, share, (own_seed, env_seed), seconds)
            for share, own_seed, env_seed in zip(shares, own_seeds, env_seeds, strict=True)
        ]
        reports = self._staff.results(jobs, partial(go, 0))
        if compares and len(reports) > 1 and _are_replays(reports[0], reports[1]):
            warnings.warn(
                "Copies of this env draw the same random numbers, since reset(seed=...) does not seed its generator. "
                "So one process takes the steps.",
                stacklevel=2,
            )
            self.repeated = sum(shares[1 : len(reports)])
            self._staff.members, reports = self._staff.members[:1], reports[:1]
        _merge(explorer, reports)

    def close(self) -> None:
        self._staff.dismiss(_close_elsewhere)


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
    explorer: Explorer, walk: Walk, steps: int, seeds: tuple[int, int], seconds: float, key: Hashable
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
