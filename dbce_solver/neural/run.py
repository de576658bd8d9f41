"""What `solve` and `assess` both set up: the checked options, the question, and the envs to play."""

import math
import secrets
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator
from dbce_envs.importers.reader import Reader
from dbce_envs.importers.simulator import DefaultLength
from dbce_envs.model.checks import Floats, real_number, whole_number
from dbce_envs.model.keys import plain
from dbce_solver.neural.envs import Envs
from dbce_solver.neural.networks import checked_device, one_thread
from dbce_solver.neural.question import Question
from dbce_solver.neural.settings import EPISODES_IN_A_LANE, Schedule, Settings
from dbce_solver.problem.concept import Concept
from dbce_solver.requirements import Asked, Requirement, as_requirement, state_weights
from dbce_solver.runtime.clock import Clock, Progress
from dbce_solver.runtime.pools import check_workers, pinned
from dbce_solver.runtime.staff import Staff
from dbce_solver.solving.progress import reporter
from dbce_solver.sources import Source, game_of, is_bare

FEWEST_STEPS = 1000

FORESIGHT = 3
"""Episodes of learning last so many times `1 / (1 - discount)` steps, which covers 95% of the discounted steps."""

LONGEST_EPISODE = 1000
"""Of learning, unless the simulator's `episode_steps` was given."""

COMPARED_STEPS = 50
"""Two copies of the env each take so many steps twice, to show whether they have luck of their own."""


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
    if arguments.time_limit is not None and real_number("time_limit", arguments.time_limit) <= 0:
        raise ValueError(f"time_limit must be above 0, not {arguments.time_limit}.")
    if not isinstance(settings := Settings() if arguments.settings is None else arguments.settings, Settings):
        raise TypeError(f"settings must be a neural.Settings, not {settings!r}.")
    check_workers(arguments.jobs, arguments.scheduler)
    clock, device, rng = Clock(arguments.time_limit), checked_device(arguments.device), np.random.default_rng(seed)
    game = None if isinstance(source, Simulator) else _game(source)
    simulator = source if isinstance(source, Simulator) else _simulator_of(game_of(source), asked)

    with ExitStack() as stack:
        reader = stack.enter_context(closing(Reader(simulator)))
        if reader.width > most_joint_actions:
            raise ValueError(
                f"There are {reader.width:,} joint actions, and neural.solve takes at most {most_joint_actions:,}."
            )
        question = Question(asked, reader.agents, simulator.discount, has_numbers=game is not None)
        concept = concept.in_game(question.outline())
        progress = stack.enter_context(reporter(arguments.progress))
        has_copies, steps_before = _has_copies(reader, rng)
        reader.first_frame(int(rng.integers(2**31)))
        staff = _staff(arguments, simulator, has_copies, stack)
        envs = stack.enter_context(closing(Envs(reader, question, settings.envs if has_copies else 1, staff)))
        stack.enter_context(one_thread())
        spare = min(settings.envs, max_steps // 10) + 2  # a Gymnasium env may take a step to count its agents
        steps = max_steps - steps_before - spare
        yield Run(
            game, reader, question, envs, concept, settings, steps, steps_before, seed, rng, device, clock, progress
        )


class _Numbered(MarkovGameEnv):
    """Its state is an index, which takes less room than a one-hot row."""

    def __init__(self, game: MarkovGame) -> None:
        super().__init__(game, max_cycles=None)
        self.state_space = spaces.Discrete(game.n_states)  # type: ignore[assignment]

    def state(self) -> Any:
        return self.state_index


def _game(source: Source) -> MarkovGame:
    game = game_of(source)
    if not is_bare(source):
        raise TypeError("This env has wrappers, or code of its own. To play through them, give it to a Simulator.")
    return game


def _simulator_of(game: MarkovGame, asked: Requirement | None) -> Simulator:
    """It has a label for each state that is asked about too. Its labels are given the agents' one-hot observations."""
    named = [*game.labels, *Question(asked, game.agent_names, game.discount, has_numbers=True).names]
    labels = {name: partial(_weight, state_weights(game, name)) for name in named if name not in game.costs}
    return Simulator(partial(_Numbered, game), labels=labels, discount=game.discount)


def _weight(weights: Floats, observations: Any) -> float:
    return float(weights[observations[0].argmax()])


def _has_copies(reader: Reader, rng: np.random.Generator) -> tuple[bool, int]:
    """Whether the simulator makes envs that are independent of each other, and the steps that it took to tell."""
    if not reader.simulator.makes_envs:
        return False, 0
    other = Reader(reader.simulator)
    if other.adapter.env.unwrapped is reader.adapter.env.unwrapped:
        return False, 0
    with closing(other):
        ours, theirs = ([_trace(each, rng) for _ in range(2)] for each in (reader, other))
    if are_replays := ours == theirs and ours[0] != ours[1]:
        warnings.warn(
            "Copies of this env draw the same random numbers, since reset(seed=...) does not seed its generator. "
            "So only one is played.",
            stacklevel=5,
        )
    return not are_replays, 4 * COMPARED_STEPS


def _trace(reader: Reader, rng: np.random.Generator) -> list[Any]:
    """What the env shows under choices that are always the same, from new seeds."""
    choices, trace, goes_on = np.random.default_rng(0), [], False
    for _ in range(COMPARED_STEPS):
        frame = reader.frame if goes_on else reader.first_frame(int(rng.integers(2**31)))
        seats = zip(reader.agents, reader.action_sets, reader.options_in(frame), strict=True)
        frame = reader.next_frame({agent: own.action(choices.choice(some)) for agent, own, some in seats if some})
        trace.append(plain((frame.observations, frame.rewards, frame.costs)))
        goes_on = any(frame.playing) and not frame.cut_short
    return trace


def _staff(arguments: Arguments, simulator: Simulator, has_copies: bool, stack: ExitStack) -> Staff | None:
    if (arguments.jobs or 1) == 1 and arguments.scheduler is None:
        return None
    if not simulator.makes_envs:
        message = "One process takes all the steps. To use more, give the Simulator a function that makes the env."
        warnings.warn(message, stacklevel=5)
    return Staff(stack.enter_context(pinned(arguments.jobs or 1, arguments.scheduler))) if has_copies else None
