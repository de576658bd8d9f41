"""Whether an env can be played side by side with copies of itself. Episodes that share their luck are no sample."""

import warnings
from contextlib import closing
from typing import Any

import numpy as np

from dbce_envs.importers.reader import Reader
from dbce_envs.model.keys import plain

COMPARED_STEPS = 50
"""Two copies of the env each take so many steps twice, to show whether they have luck of their own."""


def has_independent_copies(reader: Reader, rng: np.random.Generator) -> tuple[bool, int]:
    """Whether the simulator makes envs that are independent of each other, and the steps that it took to tell."""
    if not reader.simulator.makes_envs:
        return False, 0
    other = Reader(reader.simulator)
    if other.adapter.env.unwrapped is reader.adapter.env.unwrapped:
        return False, 0
    our_seed, their_seed = rng.integers(2**31, size=2).tolist()
    with closing(other):
        ours, theirs = [_trace(reader, our_seed) for _ in range(2)], [_trace(other, their_seed) for _ in range(2)]
    # Other seeds changed nothing, and yet the same seed did not give the same play.
    if are_replays := ours == theirs and ours[0] != ours[1]:
        warnings.warn(
            "Copies of this env draw the same random numbers, since reset(seed=...) does not seed its generator. "
            "So only one is played.",
            stacklevel=5,
        )
    return not are_replays, 4 * COMPARED_STEPS


def _trace(reader: Reader, seed: int) -> list[Any]:
    """What the env shows under choices that are always the same, in episodes whose seeds come from this one."""
    seeds, choices, trace, goes_on = np.random.default_rng(seed), np.random.default_rng(0), [], False
    for _ in range(COMPARED_STEPS):
        frame = reader.frame if goes_on else reader.first_frame(int(seeds.integers(2**31)))
        seats = zip(reader.agents, reader.action_sets, reader.options_in(frame), strict=True)
        frame = reader.next_frame({agent: own.action(choices.choice(some)) for agent, own, some in seats if some})
        trace.append(plain((frame.observations, frame.rewards, frame.costs)))
        goes_on = any(frame.playing) and not frame.cut_short
    return trace
