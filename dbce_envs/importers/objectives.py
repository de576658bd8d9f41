"""Envs whose reward has a number for each of several objectives, as in MO-Gymnasium and MOMAland.

Such an env says so with a `reward_space`. That stays on it under a wrapper that weighs the objectives, so only a reward
that is really paid shows whether they have been weighed.
"""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

from dbce_envs.importers.wrappers import wrappers

_IN_GYMNASIUM = (
    "gymnasium.wrappers.TransformReward(env, lambda reward: numpy.dot(reward, weights)). "
    "If the numbers are instead one for each agent, set env.reward_space = None."
)
_IN_PARALLEL = (
    "momaland.utils.parallel_wrappers.LinearizeReward(env, weights), where weights has an array for each agent."
)
_IN_TURNS = "supersuit.reward_lambda_v0(env, lambda reward: numpy.dot(reward, weights))."


def reward_space_of(env: Any, agent: Any = None) -> Any:
    """The one that the outermost layer declares, or None. In a PettingZoo env, each agent has its own."""
    for layer in (*wrappers(env), getattr(env, "unwrapped", env)):
        for name in ("reward_space", "reward_spaces"):
            if hasattr(layer, name):
                return _own(getattr(layer, name), agent)
    return None


def has_objectives(space: Any) -> bool:
    """Whether a reward space holds more than one number."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        return len(space) > 1 or any(map(has_objectives, parts))
    return isinstance(space, spaces.Space) and math.prod(space.shape or ()) > 1


def check_weighed(env: Any, space: Any, reward: Any) -> None:
    """Refuse a reward of several numbers, from an env whose reward `space` has several objectives."""
    if not isinstance(reward, Mapping) and np.asarray(reward, object).size == 1:
        return
    if isinstance(env, gymnasium.Env):
        wrapper = _IN_GYMNASIUM
    else:
        wrapper = _IN_TURNS if isinstance(env, AECEnv) else _IN_PARALLEL
    raise ValueError(
        f"The env has a reward_space of several objectives, {space}, and paid {reward!r}. An agent can pursue only one "
        f"number, so weigh the objectives with a wrapper, such as {wrapper}"
    )


def _own(declared: Any, agent: Any) -> Any:
    if agent is None or isinstance(declared, spaces.Space):
        return declared
    if isinstance(declared, Mapping):
        return declared.get(agent)
    return declared(agent) if callable(declared) else declared
