"""Any env, seen as numbered states and joint actions."""

import copy
import hashlib
import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dbce_envs.importers.adapters import Adapter, Sight, adapted
from dbce_envs.importers.simulator import Simulator
from dbce_envs.model import names
from dbce_envs.model.checks import Ints, check_size
from dbce_envs.model.keys import key_of, plain

Options = tuple[tuple[int, ...], ...]
"""The actions that each agent may take, counted from 0. One that is not in play has none."""


class Seen(NamedTuple):
    """A state. No `options` at all mean that the game is over.

    Attributes:
        value: what tells it from other states in which the same agents play.
        given: the same, as the env or the simulator's `state` gave it.
        shown: what a simulator's labels are given.
        keys: the texts by which a game finds it. The first is its alone.
    """

    value: Hashable
    options: Options
    name: str
    given: Any
    shown: Any
    keys: tuple[str, ...]


class Probe:
    """Steps a simulator's env, and numbers the states as they turn up in `seen`.

    A copy for another process leaves the env behind, and makes its own.

    Attributes:
        menus: for each state, its joint actions. A state where the game is over has none.
        sight: what the env showed last.
    """

    can_start_anywhere = False

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.episode_steps = simulator, simulator.episode_steps
        self.agents, self.actions, env = self.adapter.agents, self.adapter.actions, self.adapter.env
        self.name = str(getattr(getattr(env, "spec", None), "id", None) or _name(env))
        self.counts = tuple(map(len, self.actions))
        check_size(1, math.prod(self.counts), len(self.agents))
        self._has_state = hasattr(env, "state_space")
        self._everything = tuple(tuple(range(count)) for count in self.counts)
        self.seen: list[Seen] = []
        self.menus: list[Ints] = []
        self._index: dict[Hashable, int] = {}
        self._menus: dict[Options, Ints] = {}
        self._moves: dict[tuple[int, int], dict[Any, int]] = {}
        self.sight = Sight(None, (), ())

    @cached_property
    def adapter(self) -> Adapter:
        given: Any = self.simulator.env
        return adapted(given() if self.simulator.makes_envs else given)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("adapter", "sight")} | {"_moves": {}}

    def close(self) -> None:
        """Close the env, if it was made here."""
        if self.simulator.makes_envs and "adapter" in vars(self):
            with suppress(AttributeError):  # some envs close a window that they never opened
                vars(self).pop("adapter").env.close()

    def reset(self, seed: int | None, wanted: int | None = None) -> int:
        """Start an episode, wherever the env likes."""
        sight = self.adapter.reset(seed)
        if not any(sight.playing):
            raise ValueError("The env has no agents after a reset.")
        return self._number(sight)

    def step(self, state: int, joint_action: int) -> tuple[int, Sequence[float], bool]:
        """Returns the next state, the rewards, and whether the episode can go on."""
        if (actions := self._moves.get((state, joint_action))) is None:
            actions = self._moves[state, joint_action] = self.spelled_out(state, joint_action)
        return self.take(actions.copy())

    def take(self, actions: dict[Any, int]) -> tuple[int, Sequence[float], bool]:
        """The same, from the env's own actions."""
        sight = self.adapter.step(actions)
        rewards = tuple(map(float, sight.rewards))
        if not all(map(math.isfinite, rewards)):
            raise ValueError(f"The env paid a reward that is not finite: {names.listing(rewards)}.")
        return self._number(sight), rewards, any(sight.playing) and not sight.cut_short

    def spelled_out(self, state: int, joint_action: int) -> dict[Any, int]:
        """The env's own action for each agent who plays."""
        parts = np.unravel_index(joint_action, self.counts)
        columns = zip(self.agents, self.actions, parts, self.seen[state].options, strict=True)
        return {agent: own[part] for agent, own, part, options in columns if options}

    def add(self, seen: Seen) -> int:
        """The number of a state, which may be new."""
        state = self._index.get(identity := (seen.value, tuple(map(bool, seen.options))), len(self.seen))
        if state < len(self.seen):
            return self._checked(state, seen.options)
        if state == self.simulator.max_states:
            raise ValueError(
                f"The env has shown more than {state:,} states, so it may not be finite. "
                "Give a coarser state=lambda env, observations: ..., or raise max_states."
            )
        check_size(state + 1, math.prod(self.counts), len(self.agents))
        if seen.options not in self._menus:
            joint = np.ravel_multi_index(np.ix_(*(own or (0,) for own in seen.options)), self.counts)
            self._menus[seen.options] = np.ravel(joint)[: None if any(seen.options) else 0]
        self.menus.append(self._menus[seen.options])
        self.seen.append(seen)
        self._index[identity] = state
        return state

    def _number(self, sight: Sight) -> int:
        self.sight, adapter, state_of = sight, self.adapter, self.simulator.state
        if state_of is not None:
            given = value = state_of(adapter.env, sight.observations)
        else:
            given = adapter.env.state() if self._has_state else adapter.together(sight.observations)
            value = plain(given)
        try:
            state = self._index.get((value, sight.playing))
        except TypeError:
            raise TypeError(f"A state must be hashable, such as a string or a tuple, not {value!r}.") from None
        if state is not None:
            masked = not sight.cut_short and any([mask is not None for mask in sight.masks])  # noqa: C419
            return self._checked(state, self._options(sight)) if masked else state
        shown, name, aliases = given, names.of(given), [given]
        if state_of is None:
            given, shown = copy.deepcopy((given, adapter.together(sight.observations)))
            name = "_".join(map(_spelled, given)) if isinstance(given, tuple) else _spelled(given)
            aliases += [shown, sight.observations]
        keys = (f"{key_of(given)} for {key_of(sight.playing)}", *map(key_of, aliases))
        return self.add(Seen(value, self._options(sight), name, given, shown, keys))

    def _checked(self, state: int, options: Options) -> int:
        if (seen := self.seen[state]).options != options:
            raise ValueError(
                f"The action masks vary within the state {seen.name!r}, so it is not the env's whole state."
            )
        return state

    def _options(self, sight: Sight) -> Options:
        options = []
        for agent, playing, mask, every in zip(self.agents, sight.playing, sight.masks, self._everything, strict=True):
            if playing and mask is not None:
                usable = tuple((mask := np.asarray(mask)).ravel().nonzero()[0].tolist())
                if mask.shape != (len(every),) or not (usable or sight.cut_short):
                    raise ValueError(f"The action mask of {agent} allows none of its actions: {mask}.")
                every = usable or every
            options.append(every if playing else ())
        return tuple(options)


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
