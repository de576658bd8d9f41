"""What `solve` and `assess` both set up: the checked options, the question, and the envs to play."""

import math
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dbce_envs import MarkovGame
from dbce_envs.importers.reader import Reader
from dbce_envs.importers.simulator import DefaultLength
from dbce_envs.model.checks import Floats, positive_number, whole_number
from dbce_solver.neural.copies import has_independent_copies
from dbce_solver.neural.envs import Envs
from dbce_solver.neural.games import simulator_of
from dbce_solver.neural.networks import checked_device, one_thread
from dbce_solver.neural.question import Question
from dbce_solver.neural.settings import EPISODES_IN_A_LANE, Schedule, Settings
from dbce_solver.problem.concept import Concept
from dbce_solver.requirements import Asked, as_requirement
from dbce_solver.runtime.clock import Clock, Progress
from dbce_solver.runtime.pools import check_workers, pinned
from dbce_solver.runtime.staff import Staff, is_wanted
from dbce_solver.solving.progress import reporter
from dbce_solver.sources import Source

FEWEST_STEPS = 1000

FORESIGHT = 3
"""Episodes of learning last so many times `1 / (1 - discount)` steps, which covers 95% of the discounted steps."""

LONGEST_EPISODE = 1000
"""Of learning, unless the simulator's `episode_steps` was given."""


@dataclass(frozen=True)
class Arguments:
    """Those that `solve` and `assess` share, as a user gave them."""

    fine: Any
    max_steps: int
    seed: int | None
    time_limit: float | None
    progress: Progress | bool | None
    device: Any
    jobs: int | None
    scheduler: str | None
    settings: Settings | None


@dataclass(frozen=True)
class Run:
    """One call of `solve` or `assess`.

    Attributes:
        game: the source, if that was no simulator.
        reader: of a copy of the env that is at the start of an episode, and is there to be looked at.
        steps: those that may be played.
        steps_before: those that were taken to compare copies of the env.
    """

    game: MarkovGame | None
    reader: Reader
    question: Question
    envs: Envs
    concept: Concept
    settings: Settings
    steps: int
    steps_before: int
    seed: int
    rng: np.random.Generator
    device: torch.device
    clock: Clock
    progress: Progress

    @property
    def fines(self) -> Floats:
        return np.broadcast_to(np.array(self.concept.fine, float), len(self.reader.agents))

    @property
    def seconds_left(self) -> float:
        return max(self.clock.limit - self.clock.elapsed(), 1e-9)

    @property
    def steps_left(self) -> int:
        """Those that have not been played; or fewer, if at the envs' pace so far the time would run out first."""
        left = self.steps - self.envs.taken
        if not self.envs.seconds:
            return left
        return int(min(left, self.envs.taken / self.envs.seconds * self.seconds_left))

    def schedule(self, share: float, seconds: float) -> Schedule:
        """For a learner that has this share of the steps."""
        steps, horizon = max(int(share * self.steps), 1), self.reader.simulator.episode_steps
        if isinstance(horizon, DefaultLength):
            horizon = math.ceil(FORESIGHT / max(1 - self.question.discounts.max(), FORESIGHT / LONGEST_EPISODE))
        horizon = min(horizon, max(steps // EPISODES_IN_A_LANE, 1))
        return Schedule(self.settings, steps, horizon, self.envs.most_lanes, seconds)


@contextmanager
def running(source: Source, requirement: Asked, arguments: Arguments, most_joint_actions: float) -> Iterator[Run]:
    """The arguments, the kind of requirement and the number of joint actions are checked before the first step."""
    asked, concept = as_requirement(requirement), Concept.checked(fine=arguments.fine)
    max_steps = whole_number("max_steps", arguments.max_steps, FEWEST_STEPS)
    seed = secrets.randbits(32) if arguments.seed is None else whole_number("seed", arguments.seed, 0)
    time_limit = None if arguments.time_limit is None else positive_number("time_limit", arguments.time_limit)
    if not isinstance(settings := Settings() if arguments.settings is None else arguments.settings, Settings):
        raise TypeError(f"settings must be a neural.Settings, not {settings!r}.")
    check_workers(arguments.jobs, arguments.scheduler)
    clock, device, rng = Clock(time_limit), checked_device(arguments.device), np.random.default_rng(seed)
    simulator, game = simulator_of(source, asked)

    with ExitStack() as stack:
        reader = stack.enter_context(closing(Reader(simulator)))
        if reader.width > most_joint_actions:
            raise ValueError(
                f"There are {reader.width:,} joint actions, and neural.solve takes at most {most_joint_actions:,}."
            )
        question = Question(asked, reader.agents, simulator.discount, has_numbers=game is not None)
        concept = concept.in_game(question.outline())
        progress = stack.enter_context(reporter(arguments.progress))
        has_copies, steps_before = has_independent_copies(reader, rng)
        reader.first_frame(int(rng.integers(2**31)))
        jobs, staff = arguments.jobs or 1, None
        if is_wanted(jobs, arguments.scheduler, simulator.makes_envs, stacklevel=4) and has_copies:
            staff = Staff(stack.enter_context(pinned(jobs, arguments.scheduler)))
        envs = stack.enter_context(closing(Envs(reader, question, settings.envs if has_copies else 1, staff)))
        stack.enter_context(one_thread())
        spare = min(settings.envs, max_steps // 10) + 2  # a Gymnasium env may take a step to count its agents
        steps = max_steps - steps_before - spare
        yield Run(
            game, reader, question, envs, concept, settings, steps, steps_before, seed, rng, device, clock, progress
        )
