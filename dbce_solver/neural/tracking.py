"""The quantities under the present policy, from episodes that earlier policies played.

The critic's own values lag too far behind the policy to hold it at a target, and so do the episodes' totals. Together
they do not. By the performance difference lemma, a quantity under the present policy is

    the mean over episodes of the discounted sum of  (signal - the advantage of the action that was played),

where an advantage is Q less its mean under the present policy. An error in Q counts only where the policies differ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.neural.episodes import Episodes
from dbce_solver.neural.question import Question
from dbce_solver.neural.replay import Replay
from dbce_solver.neural.rows import Inputs
from dbce_solver.neural.steps import Steps
from dbce_solver.runtime.chunks import chunks

WINDOW = 12_000
"""The latest steps of obedient play that count. More have less noise, but come from policies that differ more."""

VISITS = 2048
"""The states that stand for where play goes."""

Evaluate = Callable[[Inputs, Bools], tuple[Floats, Floats]]
"""From some states to the critic's Q `(B, K, A)` and the chances that are played `(B, A)`."""


class Visits(NamedTuple):
    """States drawn from where play goes.

    Attributes:
        chances: `(B, A)`: the policy in them, when they were drawn.
        weights: `(B, K)`: a mean over the states with these weights is one over each quantity's own density.
    """

    inputs: Inputs
    flags: Bools
    chances: Floats
    weights: Floats

    def some(self, count: int, rng: np.random.Generator) -> "Visits":
        rows = rng.integers(len(self.inputs), size=count)
        return Visits._make(column[rows] for column in self)


class Standing(NamedTuple):
    """Where a policy stands.

    Attributes:
        x: `(K,)`: its quantities.
        reach: `(K,)`: how much each would rise if the critic's advantage were 1 on every step.
    """

    x: Floats
    reach: Floats
    visits: Visits

    def moved(self, visits: Visits, q: Floats, chances: Floats) -> Floats:
        """`(K,)`: the quantities if Q is fixed, and the policy now has these `chances` in some of the visits."""
        advantages = np.einsum("bka,ba->bk", q, chances - visits.chances)
        return np.asarray(self.x + self.reach * (visits.weights * advantages).mean(axis=0))


class Tracker:
    """Keeps the latest whole episodes in which everyone obeyed."""

    def __init__(self, question: Question, counts: tuple[int, ...]) -> None:
        self._question, self._counts = question, counts
        self._unfinished: list[Steps] = []
        self._whole: list[Steps] = []

    def add(self, steps: Steps) -> None:
        steps = Steps.joined([*self._unfinished, steps.where(steps.is_on_policy)])
        is_whole = np.isin(steps.episode, steps.episode[steps.is_last])
        self._unfinished = [steps.where(~is_whole)]
        if is_whole.any():
            self._whole.append(steps.where(is_whole))
        while sum(part.size for part in self._whole[1:]) >= WINDOW:
            del self._whole[0]

    def standing(self, replay: Replay, evaluate: Evaluate, rng: np.random.Generator) -> Standing | None:
        """None until an episode has been finished."""
        if not self._whole:
            return None
        question, steps = self._question, Steps.joined(self._whole)
        inputs, played = replay.scaler(steps.views), np.asarray(np.ravel_multi_index(steps.actions.T, self._counts))

        def advantages(rows: Ints) -> Floats:
            q, chances = evaluate(inputs[rows], steps.flags[rows])
            return np.asarray(q[np.arange(len(rows)), :, played[rows]] - np.einsum("bka,ba->bk", q, chances))

        parts = chunks(np.arange(steps.size), len(replay.ranges) * int(np.prod(self._counts)) + 1000)
        corrections = np.vstack(list(map(advantages, parts))) * replay.ranges
        episodes = Episodes.of(steps._replace(signals=steps.signals - corrections), self._counts)
        lengths = episodes.lengths + episodes.steps_unplayed(question)
        reach = replay.ranges * lengths.sum(axis=0) / episodes.divisors(question).sum(axis=0)

        densities = steps.weights / steps.weights.sum(axis=0)
        odds = densities.mean(axis=1)
        rows = rng.choice(steps.size, min(VISITS, steps.size), p=odds)
        chances = evaluate(inputs[rows], steps.flags[rows])[1]
        visits = Visits(inputs[rows], steps.flags[rows], chances, densities[rows] / odds[rows, None])
        return Standing(episodes.estimate(question), reach, visits)
