"""The *trial*: fresh episodes of fixed policies, which nothing learns from."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dbce_envs.importers.simulator import DefaultLength
from dbce_solver.neural.conduct import Conduct
from dbce_solver.neural.episodes import Episodes
from dbce_solver.neural.run import Run

FEWEST_EPISODES, USUAL_EPISODES = 10, 30
"""Episodes always leave room for the first number of them. Where nothing is discounted, they aim at the second."""

STRAY_EPISODES = 3.7
"""An interval allows for about so many episodes of a kind that never turned up: the logarithm of 1 / 2.5%."""


class Trial(NamedTuple):
    """Each of the `waves` has some episodes under each conduct, from the same seeds."""

    waves: list[list[Episodes]]

    @property
    def episodes(self) -> list[Episodes]:
        """All those of each conduct."""
        return [Episodes.joined(own) for own in zip(*self.waves, strict=True)]


def trials(run: Run, conducts: Sequence[Conduct]) -> Iterator[Trial]:
    """The trial so far, as it uses up the run's steps.

    Episodes begin in waves, each only if it can be played to its end. To drop those that were unfinished when the steps
    ran out would favour short ones. The first waves are small, so that a time limit leaves something.
    """
    first, waves = run.envs.taken, list[list[Episodes]]()
    horizon = trial_horizon(run, max(run.steps_left // len(conducts), 1))
    while count := min(
        (len(waves) + 1) ** 2, run.envs.most_lanes, (run.steps - run.envs.taken) // (horizon * len(conducts))
    ):
        run.progress("Playing the trial", (run.envs.taken - first) / (run.steps - first))
        waves.append(run.envs.episodes(conducts, count, horizon, run.rng))
        yield Trial(waves)


def trial_horizon(run: Run, steps: int) -> int:
    """The length of episodes that makes intervals narrowest, if so many steps are played.

    Longer ones leave less weight beyond the cut, `discount ** length`. But then they are fewer, and the stray has more.
    """
    given, discount = run.reader.simulator.episode_steps, run.question.discounts.max()
    if not isinstance(given, DefaultLength):
        best = given
    elif discount == 1:
        best = max(given, steps // USUAL_EPISODES)
    elif discount == 0:
        best = 1
    else:
        rate = -math.log(discount)
        best = math.ceil(math.log(max(rate * steps / STRAY_EPISODES, math.e)) / rate)
    return max(min(best, steps // FEWEST_EPISODES), 1)
