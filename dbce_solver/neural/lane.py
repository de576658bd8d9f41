"""One copy of an env, read for a question."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dbce_envs import Simulator
from dbce_envs.importers.reader import NOTHING_TO_READ, Reader, rewards_in, why_unreadable
from dbce_envs.model.checks import Floats, one_number
from dbce_solver.neural.question import Question
from dbce_solver.neural.rows import Layout, flags_of

SEEDS = 2**63
"""Of episodes. Each has its own, which also names it."""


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
        self.is_counted = not frame.cut_short or self.age == 1
        self.is_moved = self.is_counted and not (self.ends or frame.is_blank)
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


def _checked_weight(name: str, given: Any) -> float:
    if (weight := one_number(given)) is None or not math.isfinite(weight):
        raise ValueError(f"The label {name!r} must be a finite number in every state, not {given!r}.")
    return weight


def _checked_cost(name: str, costs: dict[str, float]) -> float:
    if not math.isfinite(cost := costs.get(name, 0.0)):
        raise ValueError(why_unreadable(name))
    return cost
