"""Any env, seen as numbered states and joint actions."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dbce_envs.importers.adapters import Frame
from dbce_envs.importers.reader import Options, Reader, Seen, rewards_in
from dbce_envs.importers.simulator import DefaultLength, Simulator
from dbce_envs.importers.tally import Arrival
from dbce_envs.model.checks import Ints, check_size
from dbce_envs.model.keys import key_of, plain

USE_NETWORKS = "dbce_solver.neural solves and assesses an env with networks, and needs no table of its states."

LOOKS = 20
"""The visits to a state on which the agents' observations are noted. A noisy one can look telling on the first."""


class Probe(Reader):
    """A reader that numbers the states as they turn up in `seen`.

    Attributes:
        episode_steps: after which whoever explores should start afresh.
        menus: for each state, its joint actions. A state with no options has none.
        cost_names: the simulator's own, and then those that the env reports, as they turn up.
        unreadable: those of them that were not one finite number on some step. They count as 0, and are left out of
            the estimate. That is an error only if they are asked about.
    """

    can_start_anywhere = False

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        check_size(1, self.width, len(self.agents))
        self.episode_steps = simulator.episode_steps
        self.seen: list[Seen] = []
        self.menus: list[Ints] = []
        self._index: dict[Hashable, int] = {}
        self._menus: dict[Options, Ints] = {}
        self._moves: dict[tuple[int, int], dict[Any, Any]] = {}
        self._visits = Counter[int]()
        self.cost_names, self.unreadable = list(simulator.costs or ()), set[str]()

    @property
    def may_play_longer(self) -> bool:
        """Whether `episode_steps` may double: nobody gave it, and there is room for twice the states."""
        is_default = isinstance(self.simulator.episode_steps, DefaultLength)
        return is_default and 2 * len(self.seen) <= self.simulator.max_states

    def short_sighted(self) -> list[Any]:
        """The agents who observed the same in two states in which they move."""
        states_with = Counter(view for seen in self.seen for view in seen.views)
        places = {k for (k, _), states in states_with.items() if states > 1}
        return [self.agents[k] for k in sorted(places)]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_moves": {}}

    def reset(self, seed: int | None, wanted: int | None = None) -> int:
        """Start an episode, wherever the env likes."""
        return self.number(self.first_frame(seed), goes_on=True)

    def step(self, state: int, joint_action: int) -> Arrival:
        if (actions := self._moves.get((state, joint_action))) is None:
            actions = self._moves[state, joint_action] = self.spelled_out(state, joint_action)
        return self.take(state, actions)

    def take(self, state: int, actions: dict[Any, Any]) -> Arrival:
        """The same, from the env's own actions."""
        frame = self.next_frame(actions)
        rewards = rewards_in(frame)
        goes_on = any(frame.playing) and not frame.cut_short
        costs = self._costs(state, actions, frame) if frame.costs or self.simulator.costs else ()
        return Arrival(self.number(frame, goes_on), rewards, goes_on, frame.is_flagged, costs)

    def place_of_cost(self, name: str) -> int:
        """Among the `cost_names`, in which it may be new."""
        if name not in self.cost_names:
            self.cost_names.append(name)
        return self.cost_names.index(name)

    def spelled_out(self, state: int, joint_action: int) -> dict[Any, Any]:
        """The env's own action for each agent who plays."""
        parts = np.unravel_index(joint_action, self.counts)
        columns = zip(self.agents, self.action_sets, parts, self.seen[state].playing, strict=True)
        return {agent: own.action(int(part)) for agent, own, part, is_playing in columns if is_playing}

    def add(self, seen: Seen) -> int:
        """The number of a state, which may be new."""
        state = self._index.get((seen.value, seen.playing), len(self.seen))
        if state == self.simulator.max_states:
            raise ValueError(_too_many(self.seen))
        if state == len(self.seen):
            check_size(state + 1, self.width, len(self.agents))
            self._index[seen.value, seen.playing] = state
            self.seen.append(seen)
            self.menus.append(self._menu(seen.options))
        elif not any(self.seen[state].options):
            self.seen[state], self.menus[state] = seen, self._menu(seen.options)
        elif any(seen.options):
            self._check_options(state, seen.options)
            self._note(state, seen.views)
        return state

    def number(self, frame: Frame, goes_on: bool) -> int:
        """The number of the state that the env shows."""
        self.frame, given = frame, self.state_in(frame)
        value = self._value_of(given)
        try:
            state = self._index.get((value, frame.playing))
        except TypeError:
            message = f"A state must be hashable, such as a string or a tuple, not {value!r}. {USE_NETWORKS}"
            raise TypeError(message) from None
        if state is None or (goes_on and not len(self.menus[state])):
            options = self.options_in(frame) if goes_on else ((),) * len(self.agents)
            state = self.add(self.described(frame, value, given, options))
        elif goes_on and any([mask is not None for mask in frame.masks]):  # noqa: C419
            self._check_options(state, self.options_in(frame))
        if goes_on and self._visits[state] < LOOKS:
            self._visits[state] += 1
            movers = np.flatnonzero(frame.playing).tolist()
            self._note(state, frozenset((k, key_of(self.adapter.own(frame.observations, k))) for k in movers))
        return state

    def _value_of(self, given: Any) -> Any:
        """What tells a state from others. A simulator's own `state` must be hashable as it is."""
        return plain(given) if self.simulator.state is None else given

    def _costs(self, state: int, actions: dict[Any, Any], frame: Frame) -> list[float]:
        """A cost that the env reports gives way to a label of the same name."""
        costs = self.costs_of(self.seen[state].shown, actions, frame)
        for name in costs:
            if name not in self.cost_names and name not in (self.simulator.labels or ()):
                self.cost_names.append(name)
        spent = [costs.get(name, 0.0) for name in self.cost_names]
        if not all(map(math.isfinite, spent)):
            self.unreadable |= {name for name in self.cost_names if not math.isfinite(costs.get(name, 0.0))}
            return [cost if math.isfinite(cost) else 0.0 for cost in spent]
        return spent

    def _note(self, state: int, views: frozenset[tuple[int, str]]) -> None:
        if not views <= (seen := self.seen[state]).views:
            self.seen[state] = seen._replace(views=seen.views | views)

    def _menu(self, options: Options) -> Ints:
        if not any(options):
            return np.zeros(0, np.intp)
        if options not in self._menus:
            joint = np.ravel_multi_index(np.ix_(*(own or (0,) for own in options)), self.counts)
            self._menus[options] = np.ravel(joint)
        return self._menus[options]

    def _check_options(self, state: int, options: Options) -> None:
        if (seen := self.seen[state]).options != options:
            raise ValueError(
                f"The action masks vary within the state {seen.name!r}, so it is not the env's whole state."
            )


def _too_many(seen: Sequence[Seen]) -> str:
    """The part of a state that takes the most values is the one to round or to leave out."""
    words = f"The env has shown {len(seen) + 1:,} states, which is more than max_states, so it may not be finite. "
    rows = [_flat(each.value) for each in seen]
    if len(set(map(len, rows))) == 1 and len(rows[0]) > 1:
        counts = [len(set(column)) for column in zip(*rows, strict=True)]
        words += f"Item {np.argmax(counts)} of the {len(counts)} in a state varies most: {max(counts):,} values. "
    return words + (
        "If it is finite, raise the Simulator's max_states. Otherwise merge states that play alike, with "
        "state=lambda env, observations: ..., for example by rounding a number or leaving out a clock or a score. "
        f"If they do not, {USE_NETWORKS}"
    )


def _flat(value: Any) -> list[Any]:
    return [item for part in value for item in _flat(part)] if isinstance(value, tuple) else [value]
