"""Any env, seen as numbered states and joint actions."""

import copy
import hashlib
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dbce_envs.importers.adapters import Adapter, Frame, adapted
from dbce_envs.importers.rules import cost_of
from dbce_envs.importers.simulator import DefaultLength, Simulator, StateOf
from dbce_envs.importers.tally import Arrival
from dbce_envs.model import names
from dbce_envs.model.checks import Ints, check_size
from dbce_envs.model.keys import key_of, plain

Options = tuple[tuple[int, ...], ...]
"""The actions that each agent may take, counted from 0. One that is not in play has none."""

NOTHING_TO_READ = (LookupError, TypeError)
"""What a user's function raises if it is given an observation that is missing, or makes no sense."""

LOOKS = 20
"""The visits to a state on which the agents' observations are noted. A noisy one can look telling on the first."""


class Seen(NamedTuple):
    """A state.

    Attributes:
        value: what tells it from other states in which the same agents play.
        playing: who moves in it. If nobody does, the game is over.
        options: there are none if the env has cut every episode that got here, since a mask at a cut means nothing.
        given: the value, as the env or the simulator's `state` gave it.
        shown: what a simulator's labels are given.
        keys: the texts by which a game finds it. The first is its alone.
        is_blank: whether the env showed nothing in it.
        views: the place of an agent who moves, and the text of what it has observed here.
    """

    value: Hashable
    playing: tuple[bool, ...]
    options: Options
    name: str
    given: Any
    shown: Any
    keys: tuple[str, ...]
    is_blank: bool
    views: frozenset[tuple[int, str]] = frozenset()

    @property
    def is_out_of_time(self) -> bool:
        """Whether the game would go on here, but the env has let no episode do so."""
        return any(self.playing) and not any(self.options)


class Probe:
    """Steps a simulator's env, and numbers the states as they turn up in `seen`.

    A copy for another process leaves the env behind, and makes or is given its own `adapter`.

    Attributes:
        episode_steps: after which whoever explores should start afresh.
        menus: for each state, its joint actions. A state with no options has none.
        frame: what the env showed last.
        cost_names: the simulator's own, and then those that the env reports, as they turn up.
        unreadable: those of them that were not one finite number on some step. They count as 0, and are left out of
            the estimate. That is an error only if they are asked about.
    """

    can_start_anywhere = False

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.episode_steps = simulator, simulator.episode_steps
        self.agents, self.action_sets, env = self.adapter.agents, self.adapter.action_sets, self.adapter.env
        self.name = str(getattr(getattr(env, "spec", None), "id", None) or _name(env))
        self.counts = tuple(own.count for own in self.action_sets)
        self.width = math.prod(self.counts)
        check_size(1, self.width, len(self.agents))
        self._has_state = hasattr(env, "state_space") and callable(getattr(env, "state", None))
        self._everything = tuple(tuple(range(count)) for count in self.counts)
        self.seen: list[Seen] = []
        self.menus: list[Ints] = []
        self._index: dict[Hashable, int] = {}
        self._menus: dict[Options, Ints] = {}
        self._moves: dict[tuple[int, int], dict[Any, Any]] = {}
        self._visits = Counter[int]()
        self._has_parts = any(own.parts for own in self.action_sets)
        self.frame = Frame(None, (), ())
        self.cost_names, self.unreadable = list(simulator.costs or ()), set[str]()

    @cached_property
    def adapter(self) -> Adapter:
        given: Any = self.simulator.env
        return adapted(given() if self.simulator.makes_envs else given)

    @cached_property
    def action_names(self) -> list[list[str]]:
        """An action is named by the env's own value for it."""
        return [list(map(own.name, range(own.count))) for own in self.action_sets]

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
        return {key: value for key, value in vars(self).items() if key not in ("adapter", "frame")} | {"_moves": {}}

    def close(self) -> None:
        """Close the env, if it was made here."""
        if self.simulator.makes_envs and "adapter" in vars(self):
            close(vars(self).pop("adapter"))

    def reset(self, seed: int | None, wanted: int | None = None) -> int:
        """Start an episode, wherever the env likes."""
        frame = self.adapter.reset(seed)
        if not any(frame.playing):
            raise ValueError("The env has no agents after a reset.")
        return self.number(frame, goes_on=True)

    def step(self, state: int, joint_action: int) -> Arrival:
        if (actions := self._moves.get((state, joint_action))) is None:
            actions = self._moves[state, joint_action] = self.spelled_out(state, joint_action)
        return self.take(state, actions)

    def take(self, state: int, actions: dict[Any, Any]) -> Arrival:
        """The same, from the env's own actions."""
        try:
            shown = self.adapter.step(self._copied(actions))
        except Exception as error:
            self._note_empty_masks(error)
            raise
        frame = self.read(shown)
        rewards = tuple([paid if type(paid) is float else _one_number(paid) for paid in frame.rewards])
        if not all(map(math.isfinite, rewards)):
            raise ValueError(f"The env paid a reward that is not finite: {names.listing(rewards)}.")
        goes_on = any(frame.playing) and not frame.cut_short
        costs = self._costs(state, actions, frame) if frame.costs or self.simulator.costs else ()
        return Arrival(self.number(frame, goes_on), rewards, goes_on, frame.is_flagged, costs)

    def place_of_cost(self, name: str) -> int:
        """Among the `cost_names`, in which it may be new."""
        if name not in self.cost_names:
            self.cost_names.append(name)
        return self.cost_names.index(name)

    def read(self, frame: Frame) -> Frame:
        """A step's frame, with a truncation as the end of the game if the simulator says that it is one."""
        if not (frame.is_flagged and self.simulator.ends_on_truncation):
            return frame
        return frame._replace(playing=(False,) * len(self.agents), cut_short=False, is_flagged=False)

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
        self.frame, state_of = frame, self.simulator.state
        if state_of is not None:
            given = value = self._own_state(state_of, frame)
        else:
            given = self._default_state(frame)
            value = plain(given)
        try:
            state = self._index.get((value, frame.playing))
        except TypeError:
            raise TypeError(f"A state must be hashable, such as a string or a tuple, not {value!r}.") from None
        if state is None or (goes_on and not len(self.menus[state])):
            options = self._options(frame) if goes_on else ((),) * len(self.agents)
            state = self.add(self._described(frame, value, given, options))
        elif goes_on and any([mask is not None for mask in frame.masks]):  # noqa: C419
            self._check_options(state, self._options(frame))
        if goes_on and self._visits[state] < LOOKS:
            self._visits[state] += 1
            movers = np.flatnonzero(frame.playing).tolist()
            self._note(state, frozenset((k, key_of(self.adapter.own(frame.observations, k))) for k in movers))
        return state

    def _copied(self, actions: dict[Any, Any]) -> dict[Any, Any]:
        """An env may write into its actions."""
        return copy.deepcopy(actions) if self._has_parts else actions.copy()

    def _costs(self, state: int, actions: dict[Any, Any], frame: Frame) -> list[float]:
        """A cost that the env reports gives way to a label or a function of the same name."""
        costs = dict(frame.costs)
        for name, function in (self.simulator.costs or {}).items():
            given = self.adapter.as_given(self._copied(actions))
            costs[name] = cost_of(name, function, self.seen[state].shown, given, frame.infos)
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

    def _own_state(self, state_of: StateOf, frame: Frame) -> Hashable:
        try:
            return state_of(self.adapter.env, frame.observations)
        except NOTHING_TO_READ:
            if frame.is_blank:
                return "end"
            raise

    def _default_state(self, frame: Frame) -> Any:
        if self._has_state:
            try:
                return self.adapter.env.state()  # type: ignore[no-untyped-call, unused-ignore]
            except NotImplementedError:  # PettingZoo gives every env the method
                self._has_state = False
        return self.adapter.together(frame.observations)

    def _described(self, frame: Frame, value: Hashable, given: Any, options: Options) -> Seen:
        shown, name, aliases = given, names.of(given), [given]
        if self.simulator.state is None:
            given, shown = copy.deepcopy((given, self.adapter.together(frame.observations)))
            name = "_".join(map(_spelled, given)) if isinstance(given, tuple) else _spelled(given)
            aliases += [shown, frame.observations]
        keys = (f"{key_of(given)} for {key_of(frame.playing)}", *map(key_of, aliases))
        return Seen(value, frame.playing, options, name, given, shown, keys, frame.is_blank)

    def _menu(self, options: Options) -> Ints:
        if not any(options):
            return np.zeros(0, np.intp)
        if options not in self._menus:
            joint = np.ravel_multi_index(np.ix_(*(own or (0,) for own in options)), self.counts)
            self._menus[options] = np.ravel(joint)
        return self._menus[options]

    def _note_empty_masks(self, error: Exception) -> None:
        """Gymnasium reads such a mask as the first action, which an env that has run into a dead end may refuse."""
        columns = zip(self.agents, self.action_sets, self.frame.playing, self.frame.masks, strict=False)
        for agent, own, is_playing, mask in columns:
            if is_playing and mask is not None and not own.parts and not np.any(mask):
                error.add_note(f"The action mask of {agent} allows none of its actions, so its first was played.")

    def _check_options(self, state: int, options: Options) -> None:
        if (seen := self.seen[state]).options != options:
            raise ValueError(
                f"The action masks vary within the state {seen.name!r}, so it is not the env's whole state."
            )

    def _options(self, frame: Frame) -> Options:
        options: list[tuple[int, ...]] = []
        for k, (is_playing, mask) in enumerate(zip(frame.playing, frame.masks, strict=True)):
            if not is_playing:
                options.append(())
            elif mask is None:
                options.append(self._everything[k])
            else:
                options.append(self.action_sets[k].usable(mask))
        return tuple(options)


def why_unreadable(name: str) -> str:
    return (
        f"The env reported the cost {name!r} as a number that is not finite, or differently to different agents. To "
        f"say what it is, give the Simulator costs={{{name!r}: lambda state, actions, infos: ...}}."
    )


def close(adapter: Adapter) -> None:
    with suppress(AttributeError):  # some envs close a window that they never opened
        adapter.env.close()


def _one_number(reward: Any) -> float:
    if np.size(reward) != 1:
        raise ValueError(f"A reward must be one number, not {reward!r}.")
    return float(np.asarray(reward).item())


def _too_many(seen: Sequence[Seen]) -> str:
    """The part of a state that takes the most values is the one to round or to leave out."""
    words = f"The env has shown {len(seen) + 1:,} states, which is more than max_states, so it may not be finite. "
    rows = [_flat(each.value) for each in seen]
    if len(set(map(len, rows))) == 1 and len(rows[0]) > 1:
        counts = [len(set(column)) for column in zip(*rows, strict=True)]
        words += f"Item {np.argmax(counts)} of the {len(counts)} in a state varies most: {max(counts):,} values. "
    return words + (
        "If it is finite, raise the Simulator's max_states. Otherwise merge states that play alike, with "
        "state=lambda env, observations: ..., for example by rounding a number or leaving out a clock or a score."
    )


def _flat(value: Any) -> list[Any]:
    return [item for part in value for item in _flat(part)] if isinstance(value, tuple) else [value]


def _name(env: Any) -> Any:
    return getattr(env, "metadata", {}).get("name", type(env).__name__)


def _spelled(value: Any) -> str:
    """Text that differs for different values of one space. A long one is cut down to a digest."""
    if isinstance(value, dict):
        words = "/".join(_spelled(value[key]) for key in sorted(value))
    elif isinstance(value, tuple | list):
        words = "/".join(map(_spelled, value))
    else:
        items = np.ravel(value)
        if items.dtype.kind in "biuf" and len(items) > 2 and np.count_nonzero(items) == 1 and items.max() == 1:
            return f"#{items.argmax()}"
        words = ":".join(str(item).removesuffix(".0") for item in items.tolist())
    return words if len(words) <= 40 else hashlib.blake2b(words.encode(), digest_size=8).hexdigest()
