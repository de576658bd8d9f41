"""Copies of an env, played side by side so that a network is asked about all of them at once."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dbce_envs import Simulator
from dbce_envs.importers.reader import NOTHING_TO_READ, Reader, rewards_in, why_unreadable
from dbce_envs.model.checks import Bools, Floats, Ints, one_number
from dbce_solver.neural.question import Question
from dbce_solver.neural.rows import Layout, flags_of
from dbce_solver.runtime.clock import time_left

SEEDS = 2**63


class Steps(NamedTuple):
    """`B` steps, in order of episode and then of time. The env has `N` agents, and the question `K` quantities.

    Attributes:
        episode: its seed.
        is_last: whether the episode ends with this step.
        is_cut: whether it does so though the game would go on.
        is_on_policy: whether the whole episode is played as advised.
        counts: False for a step that the env truncates, unless it is the episode's only one. As in a learned table, it
            is left out, since many envs pay nothing for it and show nonsense after it.
        actions: `(B, N)`, as they were played.
        signals: `(B, K)`: what the step adds to each quantity. A reward is net of any fine.
        onward: `(B, K)`: the discount that it puts on what follows.
        weights, next_weights: `(B, K)`: the discount of the step itself, or 0 if it is left out; and that after it.
        totals: `(B, K)`: of the episode, up to and with this step.
        views, next_views: what a learner sees before and after the step.
        flags, next_flags: the options before and after it. See `flags_of`.
    """

    episode: Ints
    is_last: Bools
    is_cut: Bools
    is_on_policy: Bools
    counts: Bools
    actions: Ints
    signals: Floats
    onward: Floats
    weights: Floats
    next_weights: Floats
    totals: Floats
    views: Floats
    next_views: Floats
    flags: Bools
    next_flags: Bools

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        """Their order does not depend on which process took them."""
        steps = cls._make(map(np.concatenate, zip(*parts, strict=True)))
        return steps.where(np.argsort(steps.episode, kind="stable"))

    def where(self, rows: Any) -> "Steps":
        return Steps._make(column[rows] for column in self)

    @property
    def size(self) -> int:
        return len(self.episode)


class Lane:
    """One env, and where its episode has got to.

    Attributes:
        rng: of the episode, for everything but the env.
        state, options, flags: as they are now.
        told: each agent's advice now.
        view: what a learner sees now.
        memories: what each agent's policy keeps during an episode.
        unruliness: the chance that an agent ignores its advice, in order to explore.
        cut_at: the steps after which this episode is cut, if that is sooner than others are.
        obeys: whether a learner otherwise follows its advice in this episode.
        remarks: on anything that the user should know of how the policy was played.
        reported: the costs that some step has reported.
    """

    def __init__(self, simulator: Simulator, question: Question) -> None:
        self.reader, self._question = Reader(simulator), question
        self._labels = simulator.labels or {}
        self._keeps_states = bool(simulator.costs)
        self.is_over = True
        self.told, self.view = np.zeros(0, np.intp), np.zeros(0)
        self._row: Floats | None = None
        self.memories: dict[Any, Any] = {}
        self.unruliness, self.obeys = 0.0, True
        self.remarks: set[str] = set()
        self.reported: set[str] = set()

    def start(self, seed: int) -> None:
        self.episode, self.rng = seed, np.random.default_rng(seed)
        self.age, self.cut_at, self.is_over = 0, math.inf, False
        self.weights, self.totals = np.ones(len(self._question.quantities)), np.zeros(len(self._question.quantities))
        self.reader.first_frame(int(self.rng.integers(2**31)))
        self._look()

    def step(self, actions: Sequence[int], horizon: int) -> tuple[tuple[float, ...], list[float], list[float]]:
        """Returns the rewards, the readings and those at the end, as `Question.counted` takes them."""
        reader, names = self.reader, self._question.names
        seats = zip(reader.agents, reader.action_sets, actions, self.options, strict=True)
        spelled_out = {agent: own.action(action) for agent, own, action, options in seats if options}
        weights = self._label_weights()
        frame = reader.next_frame(spelled_out)
        rewards = rewards_in(frame)
        costs = reader.costs_of(self._shown, spelled_out, frame) if names else {}
        self.reported.update(costs)
        readings = [weights[name] if name in weights else _checked_cost(name, costs) for name in names]

        self.age += 1
        self.ends = not any(frame.playing)
        self.is_over = self.ends or frame.cut_short or self.age >= min(horizon, self.cut_at)
        last = self._last_weights() if self.ends else {}
        self.counts = not frame.cut_short or self.age == 1
        self.is_moved = self.counts and not (self.ends or frame.is_blank)
        if self.is_moved:
            self._look()
        return rewards, readings, [last.get(name, 0.0) for name in names]

    def row(self, layout: Layout) -> Floats:
        """The state's. A run has one layout, so it is kept."""
        if self._row is None:
            self._row = layout.row(self.state)
        return self._row

    def any_of(self, options: tuple[int, ...]) -> int:
        """One of an agent's options at random; 0 if it has none."""
        return options[int(self.rng.random() * len(options))] if options else 0

    def observation(self, seat: int) -> Any:
        return self.reader.adapter.own(self.reader.frame.observations, seat)

    def _look(self) -> None:
        """An env may change its state in place, and a cost is asked about it only after the next step."""
        reader, frame = self.reader, self.reader.frame
        self.state, self.options = reader.state_in(frame), reader.options_in(frame)
        shown = reader.shown_in(frame, self.state)
        self._shown = copy.deepcopy(shown) if self._keeps_states else shown
        self.flags = flags_of(self.options, reader.counts)
        self._row = None

    def _label_weights(self) -> dict[str, float]:
        asked = (name for name in self._question.names if name in self._labels)
        return {name: _checked_weight(name, self._labels[name](self._shown)) for name in asked}

    def _last_weights(self) -> dict[str, float]:
        """A label that cannot read what the env shows when the game is over does not apply there."""
        reader, frame = self.reader, self.reader.frame
        if not self._labels:
            return {}
        self._shown = reader.shown_in(frame, reader.state_in(frame))
        try:
            return self._label_weights()
        except (*NOTHING_TO_READ, AttributeError):
            if frame.is_blank:
                return {}
            raise


class Adviser(ABC):
    """A joint policy, as something that can be played."""

    def begin(self, lane: Lane) -> None:  # noqa: B027
        """Is told that an episode begins."""

    @abstractmethod
    def advise(self, lanes: Sequence[Lane]) -> Ints:
        """`(B, N)`: draw an action for each agent. It is 0 for one who does not move."""


@dataclass(frozen=True)
class Conduct:
    """What the agents do with their advice, and what a learner sees of it. Here they obey, and nobody learns.

    Attributes:
        fines: `(N,)`: what each agent pays on a step on which it disobeys.
    """

    adviser: Adviser
    fines: Floats | float

    def begin(self, lane: Lane) -> None:
        lane.unruliness = 0.0
        self.adviser.begin(lane)

    def view(self, lane: Lane) -> Floats:
        return np.zeros(0)

    def act(self, lanes: Sequence[Lane], told: Ints) -> Ints:
        """`(B, N)`."""
        return told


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
        counts = now("counts")
        weights, next_weights = weights * counts[:, None], np.where(counts[:, None], weights * onward, weights)
        totals = now("totals") + weights * signals
        for lane, weight, total in zip(lanes, next_weights, totals, strict=True):
            lane.weights, lane.totals = weight, total
        return Steps(
            episode=now("episode"),
            is_last=is_last,
            is_cut=is_last & ~ends,
            is_on_policy=now("unruliness") == 0,
            counts=counts,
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


def _checked_weight(name: str, given: Any) -> float:
    if (weight := one_number(given)) is None or not math.isfinite(weight):
        raise ValueError(f"The label {name!r} must be a finite number in every state, not {given!r}.")
    return weight


def _checked_cost(name: str, costs: dict[str, float]) -> float:
    if not math.isfinite(cost := costs.get(name, 0.0)):
        raise ValueError(why_unreadable(name))
    return cost
