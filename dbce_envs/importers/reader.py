"""A simulator's env, and what each of its frames means: the state, the options, the rewards and the costs."""

import copy
import hashlib
import math
from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dbce_envs.importers.adapters import Adapter, Frame, adapted
from dbce_envs.importers.rules import cost_of
from dbce_envs.importers.simulator import Simulator
from dbce_envs.model import names
from dbce_envs.model.keys import key_of

Options = tuple[tuple[int, ...], ...]
"""The actions that each agent may take, counted from 0. One that is not in play has none."""

NOTHING_TO_READ = (LookupError, TypeError)
"""What a user's function raises if it is given an observation that is missing, or makes no sense."""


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


class Reader:
    """Steps a simulator's env. It keeps no record of the states, so there may be any number of them.

    A copy for another process leaves the env behind, and makes or is given its own `adapter`.

    Attributes:
        frame: what the env showed last.
        everything: the options if every agent may take every action.
    """

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.agents, self.action_sets, env = self.adapter.agents, self.adapter.action_sets, self.adapter.env
        self.name = str(getattr(getattr(env, "spec", None), "id", None) or _name(env))
        self.counts = tuple(own.count for own in self.action_sets)
        self.width = math.prod(self.counts)
        self.has_state = hasattr(env, "state_space") and callable(getattr(env, "state", None))
        self._has_parts = any(own.parts for own in self.action_sets)
        self.frame = Frame(None, (), ())

    @cached_property
    def adapter(self) -> Adapter:
        given: Any = self.simulator.env
        return adapted(given() if self.simulator.makes_envs else given)

    @cached_property
    def everything(self) -> Options:
        return tuple(tuple(range(count)) for count in self.counts)

    @cached_property
    def action_names(self) -> list[list[str]]:
        """An action is named by the env's own value for it."""
        return [list(map(own.name, range(own.count))) for own in self.action_sets]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("adapter", "frame")}

    def close(self) -> None:
        """Close the env, if it was made here."""
        if self.simulator.makes_envs and "adapter" in vars(self):
            close(vars(self).pop("adapter"))

    def first_frame(self, seed: int | None) -> Frame:
        """Start an episode."""
        self.frame = self.adapter.reset(seed)
        if not any(self.frame.playing):
            raise ValueError("The env has no agents after a reset.")
        return self.frame

    def next_frame(self, actions: dict[Any, Any]) -> Frame:
        """Take a step with the env's own actions."""
        try:
            shown = self.adapter.step(self._copied(actions))
        except Exception as error:
            self._note_empty_masks(error)
            raise
        self.frame = self.read(shown)
        return self.frame

    def read(self, frame: Frame) -> Frame:
        """A step's frame, with a truncation as the end of the game if the simulator says that it is one."""
        if not (frame.is_flagged and self.simulator.ends_on_truncation):
            return frame
        return frame._replace(playing=(False,) * len(self.agents), cut_short=False, is_flagged=False)

    def state_in(self, frame: Frame) -> Any:
        """The state of the latest frame, as the simulator's `state` or the env gives it."""
        if (state_of := self.simulator.state) is None:
            return self._default_state(frame)
        try:
            return state_of(self.adapter.env, frame.observations)
        except NOTHING_TO_READ:
            if frame.is_blank:
                return "end"
            raise

    def shown_in(self, frame: Frame, state: Any) -> Any:
        """What the simulator's labels and costs are given in this state."""
        return self.adapter.together(frame.observations) if self.simulator.state is None else state

    def options_in(self, frame: Frame) -> Options:
        options: list[tuple[int, ...]] = []
        for k, (is_playing, mask) in enumerate(zip(frame.playing, frame.masks, strict=True)):
            if not is_playing:
                options.append(())
            elif mask is None:
                options.append(self.everything[k])
            else:
                options.append(self.action_sets[k].usable(mask))
        return tuple(options)

    def costs_of(self, shown: Any, actions: dict[Any, Any], frame: Frame) -> dict[str, float]:
        """Of the step that led to this frame. A cost that the env reports gives way to a function of the same name."""
        costs = dict(frame.costs)
        for name, function in (self.simulator.costs or {}).items():
            given = self.adapter.as_given(self._copied(actions))
            costs[name] = cost_of(name, function, shown, given, frame.infos)
        return costs

    def described(self, frame: Frame, value: Hashable, given: Any, options: Options) -> Seen:
        shown, name, aliases = given, names.of(given), [given]
        if self.simulator.state is None:
            given, shown = copy.deepcopy((given, self.shown_in(frame, given)))
            name = "_".join(map(_spelled, given)) if isinstance(given, tuple) else _spelled(given)
            aliases += [shown, frame.observations]
        keys = (f"{key_of(given)} for {key_of(frame.playing)}", *map(key_of, aliases))
        return Seen(value, frame.playing, options, name, given, shown, keys, frame.is_blank)

    def _copied(self, actions: dict[Any, Any]) -> dict[Any, Any]:
        """An env may write into its actions."""
        return copy.deepcopy(actions) if self._has_parts else actions.copy()

    def _default_state(self, frame: Frame) -> Any:
        if self.has_state:
            try:
                return self.adapter.env.state()  # type: ignore[no-untyped-call, unused-ignore]
            except NotImplementedError:  # PettingZoo gives every env the method
                self.has_state = False
        return self.adapter.together(frame.observations)

    def _note_empty_masks(self, error: Exception) -> None:
        """Gymnasium reads such a mask as the first action, which an env that has run into a dead end may refuse."""
        columns = zip(self.agents, self.action_sets, self.frame.playing, self.frame.masks, strict=False)
        for agent, own, is_playing, mask in columns:
            if is_playing and mask is not None and not own.parts and not np.any(mask):
                error.add_note(f"The action mask of {agent} allows none of its actions, so its first was played.")


def rewards_in(frame: Frame) -> tuple[float, ...]:
    rewards = tuple([paid if type(paid) is float else _one_number(paid) for paid in frame.rewards])
    if not all(map(math.isfinite, rewards)):
        raise ValueError(f"The env paid a reward that is not finite: {names.listing(rewards)}.")
    return rewards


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
