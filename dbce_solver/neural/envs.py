"""The lanes of a run, in this process or shared among others. The steps are the same either way."""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dbce_envs.importers.reader import Reader
from dbce_envs.importers.reported_costs import COST
from dbce_envs.model import names
from dbce_solver.neural.conduct import Conduct
from dbce_solver.neural.episodes import Episodes, Extremes
from dbce_solver.neural.lane import SEEDS
from dbce_solver.neural.lanes import Lanes
from dbce_solver.neural.luck import generators_in, reseed
from dbce_solver.neural.networks import one_thread
from dbce_solver.neural.question import Question
from dbce_solver.neural.settings import Round, Schedule
from dbce_solver.neural.steps import Steps
from dbce_solver.requirements.states import NEVER_REPORTED
from dbce_solver.runtime.clock import time_left
from dbce_solver.runtime.staff import Staff

Play = Callable[[Lanes, Sequence[int]], list[Steps]]
"""Plays in a lane for each seed."""

_KEPT: dict[Hashable, Lanes] = {}
"""Those of this process, if it is a worker."""


class _Report(NamedTuple):
    """There are no `steps` if the process had no seeds, or if it has taken the place of one that had the lanes."""

    key: Hashable
    steps: list[Steps]
    reported: set[str]
    remarks: set[str]


class Envs:
    """Up to `most_lanes` envs, and a record of what they have shown.

    Attributes:
        seconds: those spent on playing so far.
    """

    def __init__(self, reader: Reader, question: Question, most_lanes: int, staff: Staff | None) -> None:
        self.simulator, self.question, self.most_lanes = reader.simulator, question, most_lanes
        self._counts = reader.counts
        self.extremes = Extremes(question)
        self._staff, self._lanes = staff, Lanes(reader.simulator, question)
        self._equipped: set[Hashable] = set()
        self._reported: set[str] = set()
        self._remarks: set[str] = set()
        self._taken_elsewhere = 0
        self.seconds = 0.0

    @property
    def taken(self) -> int:
        """All the steps so far."""
        return self._lanes.taken + self._taken_elsewhere

    @property
    def remarks(self) -> list[str]:
        return sorted(self._remarks | self._lanes.remarks)

    def carry_on(self, conduct: Conduct, schedule: Schedule, now: Round, rng: np.random.Generator) -> Steps:
        """Play one round of a learner's schedule. Its first begins new episodes."""
        play = partial(_carry_on, conduct, now.ticks, schedule.horizon, now.is_first)
        (steps,) = self._played(play, schedule.lanes, rng)
        if now.is_warm:
            self.check_names()
        return steps

    def episodes(
        self, conducts: Sequence[Conduct], count: int, horizon: int, rng: np.random.Generator
    ) -> list[Episodes]:
        """So many whole episodes under each conduct, from the same seeds."""
        played = self._played(partial(_episodes, conducts, horizon), count, rng)
        return [Episodes.of(steps, self._counts) for steps in played]

    def check_names(self) -> None:
        """Only steps can show which costs an env reports."""
        simulator = self.simulator
        known = [*(simulator.labels or ()), *(simulator.costs or ()), *sorted(self._reported | self._lanes.reported)]
        for name in self.question.names:
            if name not in known:
                raise ValueError(names.unknown("label or cost", name, known) + NEVER_REPORTED * (name == COST))

    def close(self) -> None:
        self._lanes.close()
        if self._staff is not None:
            self._staff.dismiss(_close_elsewhere)

    def _played(self, play: Play, lanes: int, rng: np.random.Generator) -> list[Steps]:
        seeds, shares = rng.integers(SEEDS, size=lanes).tolist(), list[list[Steps]]()
        began = time.monotonic()
        while not shares:
            shares = [play(self._lanes, seeds)] if self._staff is None else self._elsewhere(self._staff, play, seeds)
        found = [Steps.joined(parts) for parts in zip(*shares, strict=True)]
        for steps in found:
            self.extremes.add(steps)
        self.seconds += time.monotonic() - began
        return found

    def _elsewhere(self, staff: Staff, play: Play, seeds: list[int]) -> list[list[Steps]]:
        """The simulator may be large, so each process is sent it only once."""
        make, jobs = partial(Lanes, self.simulator, self.question), []
        for member, own in zip(staff.members, np.array_split(seeds, len(staff.members)), strict=True):
            jobs.append(partial(_play_elsewhere, None if member.key in self._equipped else make, play, own.tolist()))
        reports = [report for report in staff.results(jobs, time_left) if report.steps]
        self._equipped = {report.key for report in reports}
        self._reported.update(*(report.reported for report in reports))
        self._remarks.update(*(report.remarks for report in reports))
        self._taken_elsewhere += sum(steps.size for report in reports for steps in report.steps)
        return [report.steps for report in reports]


def _carry_on(
    conduct: Conduct, ticks: int, horizon: int, afresh: bool, lanes: Lanes, seeds: Sequence[int]
) -> list[Steps]:
    return [lanes.carry_on(conduct, seeds, ticks, horizon, afresh)]


def _episodes(conducts: Sequence[Conduct], horizon: int, lanes: Lanes, seeds: Sequence[int]) -> list[Steps]:
    return [lanes.episodes(conduct, seeds, horizon) for conduct in conducts]


def _play_elsewhere(make: Callable[[], Lanes] | None, play: Play, seeds: list[int], key: Hashable) -> _Report:
    if key not in _KEPT and make is not None and seeds:
        reseed(generators_in(make), seeds[0])  # else every process would have the same
        _KEPT[key] = make()
    if key not in _KEPT or not seeds:
        return _Report(key, [], set(), set())
    with one_thread():
        return _Report(key, play(_KEPT[key], seeds), _KEPT[key].reported, _KEPT[key].remarks)


def _close_elsewhere(key: Hashable) -> None:
    if key in _KEPT:
        _KEPT.pop(key).close()
