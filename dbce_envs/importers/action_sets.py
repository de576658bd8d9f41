"""One agent's finite action space, with its actions numbered from 0.

An action of several parts, such as one of a `MultiDiscrete`, is numbered as `numpy.ravel_multi_index` does it. Its name
is a Python literal, so a saved game can give the env's own action back.
"""

import ast
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dbce_envs.model.keys import plain

DISCRETISE = (
    " Discretise it with a wrapper: gymnasium.wrappers.DiscretizeAction(env, bins=5) for a Gymnasium env, or "
    "supersuit.action_lambda_v1 for a PettingZoo one."
)

_FLAGS_OF_A_BIT = {0: (1, 0), 1: (0, 1), 2: (1, 1)}
"""For each number in the mask of a `MultiBinary`, whether the bit may be 0 and whether it may be 1."""


class ActionSet:
    """The actions of a `Discrete`, `MultiDiscrete` or `MultiBinary` space, or of a `Tuple` or `Dict` of those.

    Attributes:
        parts: the set of each part of an action. A `Discrete` action has none.
        count: how many actions there are.
        flag_count: the length of a mask that has the flags of all parts end to end.
        space: the env's own.
    """

    def __init__(self, agent: Any, space: Any) -> None:
        self._agent, self.space = agent, space
        if isinstance(space, spaces.Discrete):
            self.parts: list[ActionSet] = []
            self.count = int(space.n)
        else:
            self.parts = [ActionSet(agent, part) for part in _parts_of(agent, space)]
            self.count = math.prod(part.count for part in self.parts)
        self._sizes = [part.count for part in self.parts]
        self.flag_count: int = sum(part.flag_count for part in self.parts) or self.count
        self._usable: dict[Hashable, tuple[int, ...]] = {}

    def action(self, number: int) -> Any:
        """The action as the env takes it."""
        if not self.parts:
            return int(self.space.start + number)
        numbers = np.unravel_index(number, self._sizes)
        return self.packed([part.action(int(k)) for part, k in zip(self.parts, numbers, strict=True)])

    def packed(self, parts: Sequence[Any]) -> Any:
        """The action that has these parts."""
        if isinstance(self.space, spaces.Dict):
            return dict(zip(self.space.keys(), parts, strict=True))
        if isinstance(self.space, spaces.MultiDiscrete | spaces.MultiBinary):
            return np.array(parts, self.space.dtype).reshape(self.space.shape)
        return tuple(parts)

    def number(self, action: Any) -> int:
        """The number of one of the env's actions."""
        if self.parts:
            given = self._split(action)
            if given is not None:
                numbers = [part.number(own) for part, own in zip(self.parts, given, strict=True)]
                return int(np.ravel_multi_index(numbers, self._sizes))
        elif np.ndim(action) == 0 and action in range(self.space.start, self.space.start + self.count):
            return int(action - self.space.start)
        raise ValueError(f"{action!r} is not an action of {self._agent}, whose space is {self.space}.")

    def name(self, number: int) -> str:
        return repr(_literal(self.action(number)))

    def usable(self, mask: Any) -> tuple[int, ...]:
        """The actions that a mask allows, which are those that the space's `sample(mask=mask)` can draw.

        So None allows all, and flags that are all 0 leave the first. For the forms of a mask, see `masks_of_parts`.
        """
        if mask is None:
            return tuple(range(self.count))
        if not self.parts:
            flags = self._array(mask)
            if flags.shape != (self.count,):
                raise self._misfit(mask)
            return tuple(flags.nonzero()[0].tolist()) or (0,)
        if (key := plain(mask)) not in self._usable:
            usable = [part.usable(own) for part, own in zip(self.parts, self.masks_of_parts(mask), strict=True)]
            self._usable[key] = tuple(np.ravel_multi_index(np.ix_(*usable), self._sizes).ravel().tolist())
        return self._usable[key]

    def masks_of_parts(self, mask: Any) -> Sequence[Any]:
        """A mask for each part, from one in Gymnasium's form, from a list of them, or from their flags end to end."""
        masks: Sequence[Any] | None
        if isinstance(mask, Mapping):
            masks = self._split(mask)
        elif not _is_sequence(mask):
            masks = None
        elif isinstance(self.space, spaces.MultiBinary) and _has_shape(mask, self.space.shape):
            masks = self._masks_of_bits(mask)
        elif all(map(np.isscalar, mask)):
            ends = np.cumsum([part.flag_count for part in self.parts])
            masks = np.split(np.asarray(mask), ends[:-1]) if len(mask) == self.flag_count else None
        elif isinstance(self.space, spaces.MultiDiscrete):
            masks = list(_innermost(mask))
        else:
            masks = list(mask)
        if masks is None or len(masks) != len(self.parts):
            raise self._misfit(mask)
        return masks

    def _masks_of_bits(self, mask: Any) -> list[Any]:
        """Booleans are refused, since True would fix a bit at 1 where it may be meant to allow a 1."""
        codes = np.ravel(mask)
        if codes.dtype.kind not in "iu" or not np.isin(codes, list(_FLAGS_OF_A_BIT)).all():
            raise self._misfit(mask)
        return [_FLAGS_OF_A_BIT[code] for code in codes.tolist()]

    def _array(self, mask: Any) -> NDArray[Any]:
        try:
            return np.asarray(mask)
        except ValueError:  # it is ragged
            raise self._misfit(mask) from None

    def _split(self, action: Any) -> list[Any] | None:
        """The parts of an action; None if it has another form."""
        if isinstance(self.space, spaces.Dict):
            fits = isinstance(action, Mapping) and action.keys() == self.space.keys()
            return [action[key] for key in self.space] if fits else None
        if not isinstance(action, Sequence | np.ndarray):
            return None
        parts = list(action if isinstance(self.space, spaces.Tuple | list) else np.ravel(action))
        return parts if len(parts) == len(self.parts) else None

    def _misfit(self, mask: Any) -> ValueError:
        if isinstance(self.space, spaces.MultiBinary):
            wanted = "an integer for each bit (0 or 1 to fix it, and 2 to leave it free)"
        else:
            wanted = "a mask for each part of its action" if self.parts else f"{self.count} flags"
        return ValueError(f"The action mask of {self._agent} must have {wanted}, as in {self.space}, not {mask!r}.")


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
    words = f"A finite game needs Discrete actions, or actions made of such parts, but {agent} has {space}."
    raise ValueError(words + DISCRETISE * isinstance(space, spaces.Box))


def _is_sequence(mask: Any) -> bool:
    return mask.ndim > 0 if isinstance(mask, np.ndarray) else isinstance(mask, Sequence) and not isinstance(mask, str)


def _has_shape(mask: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return np.isscalar(mask)
    return _is_sequence(mask) and len(mask) == shape[0] and all(_has_shape(row, shape[1:]) for row in mask)


def _innermost(mask: Any) -> Iterator[Any]:
    """The rows of flags in the mask of a `MultiDiscrete`, which has a level of tuples for each of the space's axes."""
    if _is_sequence(mask) and not any(map(np.isscalar, mask)):
        for row in mask:
            yield from _innermost(row)
    else:
        yield mask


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
