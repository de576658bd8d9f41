"""Copies of an env, played side by side so that a network is asked about all of them at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dbce_envs import Simulator
from dbce_solver.neural.conduct import Conduct
from dbce_solver.neural.lane import SEEDS, Lane
from dbce_solver.neural.question import Question
from dbce_solver.neural.steps import Steps
from dbce_solver.runtime.clock import time_left


class Lanes:
    """As many envs as are asked for. They keep their episodes from one call of `carry_on` to the next.

    Attributes:
        taken: all the steps so far.
    """

    def __init__(self, simulator: Simulator, question: Question) -> None:
        self._simulator, self._question = simulator, question
        self._lanes: list[Lane] = []
        self.taken = 0

    @property
    def reported(self) -> set[str]:
        return set[str]().union(*(lane.reported for lane in self._lanes))

    @property
    def remarks(self) -> set[str]:
        return set[str]().union(*(lane.remarks for lane in self._lanes))

    def carry_on(self, conduct: Conduct, seeds: Sequence[int], ticks: int, horizon: int, afresh: bool) -> Steps:
        """Take so many steps in a lane for each seed, which is the source of that lane's new episodes."""
        lanes, sources, taken = self._first(len(seeds)), list(map(np.random.default_rng, seeds)), []
        for tick in range(ticks):
            fresh = [k for k, lane in enumerate(lanes) if lane.is_over or (afresh and tick == 0)]
            _start(conduct, [lanes[k] for k in fresh], [int(sources[k].integers(SEEDS)) for k in fresh])
            taken.append(self._step(conduct, lanes, horizon))
        return Steps.joined(taken)

    def episodes(self, conduct: Conduct, seeds: Sequence[int], horizon: int) -> Steps:
        """Play a whole episode from each seed."""
        lanes, taken = self._first(len(seeds)), []
        _start(conduct, lanes, seeds)
        while lanes := [lane for lane in lanes if not lane.is_over]:
            taken.append(self._step(conduct, lanes, horizon))
        return Steps.joined(taken)

    def close(self) -> None:
        for lane in self._lanes:
            lane.reader.close()

    def _first(self, count: int) -> list[Lane]:
        while len(self._lanes) < count:
            self._lanes.append(Lane(self._simulator, self._question))
        return self._lanes[:count]

    def _step(self, conduct: Conduct, lanes: list[Lane], horizon: int) -> Steps:
        """Where the env shows nothing after a cut, the state before the step stands in for the next one."""
        time_left()

        def now(field: str) -> Any:
            return np.array([getattr(lane, field) for lane in lanes])

        told, views, flags, weights = now("told"), now("view"), now("flags"), now("weights")
        actions = conduct.act(lanes, told)
        results = [lane.step(own, horizon) for lane, own in zip(lanes, actions.tolist(), strict=True)]
        self.taken += len(lanes)
        rewards, readings, at_the_end = map(np.array, zip(*results, strict=True))
        ends, is_last = now("ends"), now("is_over")
        _arrive(conduct, [lane for lane in lanes if lane.is_moved])

        signals, onward = self._question.counted(
            rewards - conduct.fines * (actions != told), readings, at_the_end, ends
        )
        is_counted = now("is_counted")
        weights, next_weights = weights * is_counted[:, None], np.where(is_counted[:, None], weights * onward, weights)
        totals = now("totals") + weights * signals
        for lane, weight, total in zip(lanes, next_weights, totals, strict=True):
            lane.weights, lane.totals = weight, total
        return Steps(
            episode=now("episode"),
            is_last=is_last,
            is_cut=is_last & ~ends,
            is_on_policy=now("unruliness") == 0,
            is_counted=is_counted,
            actions=actions,
            signals=signals,
            onward=onward,
            weights=weights,
            next_weights=next_weights,
            totals=totals,
            views=views,
            next_views=now("view"),
            flags=flags,
            next_flags=now("flags"),
        )


def _start(conduct: Conduct, lanes: list[Lane], seeds: Sequence[int]) -> None:
    for lane, seed in zip(lanes, seeds, strict=True):
        lane.start(seed)
        conduct.begin(lane)
    _arrive(conduct, lanes)


def _arrive(conduct: Conduct, lanes: list[Lane]) -> None:
    """Advice is drawn as soon as a state is reached, since it is part of what an agent sees there."""
    if lanes:
        for lane, told in zip(lanes, conduct.adviser.advise(lanes), strict=True):
            lane.told = told
            lane.view = conduct.view(lane)
