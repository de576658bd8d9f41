"""Which wrappers leave an env's game as its table has it.

A *harmless* wrapper passes actions, rewards and terminations on untouched. It may check, record or render, change
what is observed, or cut an episode short. Any other may change the game, even a subclass of a harmless one.
"""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium

from dbce_envs.model import names

# By package and class name, so that neither SuperSuit nor the newest release of anything need be installed.
_HARMLESS = {
    "dbce_envs": r"_CheckedTurns",
    "gymnasium": r"""TimeLimit | Autoreset | PassiveEnvChecker | OrderEnforcing | RecordEpisodeStatistics
        | RenderCollection | RecordVideo | HumanRendering | AddWhiteNoise | ObstructView
        | (Delay|TimeAware|FrameStack)Observation""",
    "pettingzoo": r"""Base(Parallel)?Wrapper | (OrderEnforcing|AssertOutOfBounds|CaptureStdout)Wrapper
        | (aec_to_parallel|parallel_to_aec)_wrapper | RecordVideo(Parallel)? | _FrameStack(AEC|Parallel)
        | ((Max|Rescale|Reshape|Flatten|Dtype|ColorReduction|Delay)Observation|PadObservations|AgentIndicator)
          (Parallel)?V\d+""",
    "supersuit": r"(aec|gym)_observation_lambda | (DelayObs|FrameStack|MaxObs)Modifier",
}


def doubtful_wrappers(env: Any) -> list[str]:
    """The names of the wrappers around a Gymnasium or PettingZoo env that are not known to be harmless."""
    return [kind.__name__ for kind in map(_kind, wrappers(env)) if not _is_harmless(kind)]


def warn_of_wrappers(env: Any, consequence: str, stacklevel: int = 1) -> None:
    """Warn if `env` has doubtful wrappers. `consequence` is a sentence, and `stacklevel` counts from the caller."""
    if doubtful := doubtful_wrappers(env):
        subject = f"The wrapper{'s' * (len(doubtful) > 1)} {names.listing(doubtful)}"
        warnings.warn(f"{subject} may change actions, rewards or moves. {consequence}", stacklevel=stacklevel + 1)


def wrappers(env: Any) -> Iterator[Any]:
    """The layers around `env.unwrapped`, from the outside in, as far as they can be followed."""
    base = getattr(env, "unwrapped", env)
    while env is not None and env is not base:
        yield env
        held = vars(env)  # getattr would be passed on to an inner layer
        env = held.get("env", held.get("aec_env"))


def _kind(wrapper: Any) -> type:
    """The class that does a wrapper's work. SuperSuit has one wrapper for many jobs, each done by a modifier."""
    if type(wrapper).__module__.startswith("supersuit.") and type(wrapper).__name__.startswith("shared_wrapper"):
        held = vars(wrapper)
        modifier = held.get("modifier_class", type(held.get("modifier", wrapper)))
        return modifier if isinstance(modifier, type) else type(wrapper)
    return type(wrapper)


def _is_harmless(kind: type) -> bool:
    observing = gymnasium.ObservationWrapper
    if issubclass(kind, observing) and kind.step is observing.step and kind.reset is observing.reset:
        return True
    known = _HARMLESS.get(kind.__module__.partition(".")[0])
    return known is not None and re.fullmatch(known, kind.__name__, re.VERBOSE) is not None
