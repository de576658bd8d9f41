"""One agent's finite action space, with its actions numbered from 0.

An action of several parts, such as one of a `MultiDiscrete`, is numbered as `numpy.ravel_multi_index` does it. Its name
is a Python literal, so a saved game can give the env's own action back.
"""

import ast
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from dbce_envs.model.keys import plain


class ActionSet:
    """The actions of a `Discrete`, `MultiDiscrete` or `MultiBinary` space, or of a `Tuple` or `Dict` of those.

    Attributes:
        parts: the set of each part of an action. A `Discrete` action has none.
        count: how many actions there are.
    """

    def __init__(self, agent: Any, space: Any) -> None:
        self._agent, self._space = agent, space
        if isinstance(space, spaces.Discrete):
            self.parts: list[ActionSet] = []
            self.count = int(space.n)
        else:
            self.parts = [ActionSet(agent, part) for part in _parts_of(agent, space)]
            self.count = math.prod(part.count for part in self.parts)
        self._sizes = [part.count for part in self.parts]
        self._usable: dict[Hashable, tuple[int, ...]] = {}

    def action(self, number: int) -> Any:
        """The action as the env takes it."""
        if not self.parts:
            return int(self._space.start + number)
        numbers = np.unravel_index(number, self._sizes)
        return self.packed([part.action(int(k)) for part, k in zip(self.parts, numbers, strict=True)])

    def packed(self, parts: Sequence[Any]) -> Any:
        """The action that has these parts."""
        if isinstance(self._space, spaces.Dict):
            return dict(zip(self._space.keys(), parts, strict=True))
        if isinstance(self._space, spaces.MultiDiscrete | spaces.MultiBinary):
            return np.array(parts, self._space.dtype).reshape(self._space.shape)
        return tuple(parts)

    def number(self, action: Any) -> int:
        """The number of one of the env's actions."""
        if self.parts:
            given = self._split(action)
            if given is not None:
                numbers = [part.number(own) for part, own in zip(self.parts, given, strict=True)]
                return int(np.ravel_multi_index(numbers, self._sizes))
        elif np.ndim(action) == 0 and action in range(self._space.start, self._space.start + self.count):
            return int(action - self._space.start)
        raise ValueError(f"{action!r} is not an action of {self._agent}, whose space is {self._space}.")

    def name(self, number: int) -> str:
        return repr(_literal(self.action(number)))

    def usable(self, mask: Any) -> tuple[int, ...]:
        """The actions that a mask allows. An action of several parts has a mask for each, in a tuple or end to end."""
        if not self.parts:
            flags = np.asarray(mask)
            if flags.shape != (self.count,):
                raise self._misfit(mask)
            return tuple(flags.nonzero()[0].tolist())
        if (key := plain(mask)) not in self._usable:
            usable = [part.usable(own) for part, own in zip(self.parts, self.masks_of_parts(mask), strict=True)]
            self._usable[key] = tuple(np.ravel_multi_index(np.ix_(*usable), self._sizes).ravel().tolist())
        return self._usable[key]

    def masks_of_parts(self, mask: Any) -> Sequence[Any]:
        if isinstance(mask, Mapping):
            masks = self._split(mask)
        elif not isinstance(mask, Sequence | np.ndarray) or not len(mask):
            masks = None
        elif not np.isscalar(mask[0]):
            masks = list(mask)
        elif len(mask) == sum(self._sizes):
            masks = np.split(np.asarray(mask), np.cumsum(self._sizes)[:-1])
        else:
            masks = None
        if masks is None or len(masks) != len(self.parts):
            raise self._misfit(mask)
        return masks

    def _split(self, action: Any) -> list[Any] | None:
        """The parts of an action; None if it has another form."""
        if isinstance(self._space, spaces.Dict):
            fits = isinstance(action, Mapping) and action.keys() == self._space.keys()
            return [action[key] for key in self._space] if fits else None
        if not isinstance(action, Sequence | np.ndarray):
            return None
        parts = list(action if isinstance(self._space, spaces.Tuple | list) else np.ravel(action))
        return parts if len(parts) == len(self.parts) else None

    def _misfit(self, mask: Any) -> ValueError:
        wanted = "a mask for each part of its action" if self.parts else f"{self.count} flags"
        return ValueError(f"The action mask of {self._agent} must have {wanted}, as in {self._space}, not {mask!r}.")


def action_named(name: str) -> Any:
    """The env's action that `ActionSet.name` gave this name."""
    return _with_arrays(ast.literal_eval(name))


def _parts_of(agent: Any, space: Any) -> Sequence[Any]:
    if isinstance(space, spaces.MultiDiscrete):
        return [spaces.Discrete(n, start=start) for n, start in zip(space.nvec.flat, space.start.flat, strict=True)]
    if isinstance(space, spaces.MultiBinary):
        return [spaces.Discrete(2)] * math.prod(space.shape)
    if isinstance(space, spaces.Dict):
        return list(space.values())
    if isinstance(space, spaces.Tuple | list):
        return list(space)
    raise ValueError(f"A finite game needs Discrete actions, or actions made of such parts, but {agent} has {space}.")


def _literal(action: Any) -> Any:
    """With lists for arrays."""
    if isinstance(action, dict):
        return {key: _literal(part) for key, part in action.items()}
    if isinstance(action, tuple):
        return tuple(map(_literal, action))
    return action.tolist() if isinstance(action, np.ndarray) else action


def _with_arrays(literal: Any) -> Any:
    if isinstance(literal, dict):
        return {key: _with_arrays(part) for key, part in literal.items()}
    if isinstance(literal, tuple):
        return tuple(map(_with_arrays, literal))
    return np.array(literal) if isinstance(literal, list) else literal
