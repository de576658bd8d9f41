"""What agents who were trained elsewhere do in each state of a simulator, found from what they observe there."""

import copy
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from dbce_envs import Simulator
from dbce_envs.importers.action_sets import ActionSet
from dbce_envs.importers.adapters import Frame
from dbce_envs.importers.probe import Probe
from dbce_envs.model.checks import Bools, Floats, Ints, numbers
from dbce_envs.model.keys import plain
from dbce_solver.play.joint import BATCH

MOST_VIEWS = 64
"""The different observations that are kept of one state, to check that a policy treats them alike."""

SAME_ANSWER = 1e-5
"""A network's chances can differ so much by rounding, from one batch to another."""


class Watcher(Probe):
    """A probe that keeps what the agents observe in each state that can be played."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        self._views: dict[int, dict[Hashable, Any]] = defaultdict(dict)
        self._offered, self._rng = Counter[int](), random.Random(0)

    def number(self, frame: Frame, goes_on: bool) -> int:
        state = super().number(frame, goes_on)
        if goes_on and (key := plain(frame.observations)) not in self._views[state]:
            self._offer(state, key, frame.observations)
        return state

    def _offer(self, state: int, key: Hashable, observations: Any) -> None:
        """By reservoir sampling, so that what is seen late in an episode is kept as often as what is seen early."""
        views = self._views[state]
        self._offered[state] += 1
        if len(views) == MOST_VIEWS:
            if (place := self._rng.randrange(self._offered[state])) >= MOST_VIEWS:
                return
            del views[list(views)[place]]
        views[key] = copy.deepcopy(observations)

    def table(self, agent: int, function: Callable[[list[Any]], Any], order: Ints, is_asked: Bools) -> Floats:
        """`(S, actions)`: an agent's chances in the states of this `order`, or 0 where it is not asked.

        `function` answers a list of the agent's observations.
        """
        asked = np.flatnonzero(is_asked)
        rows = [(s, self.adapter.own(view, agent)) for s in asked for view in self._views[order[s]].values()]
        rows *= 2  # a policy that draws its actions gives itself away when it is asked twice
        states, name = np.array([s for s, _ in rows], np.intp), self.agents[agent]
        answers = np.zeros((len(rows), self.counts[agent]))
        for first in range(0, len(rows), BATCH):
            batch = [observation for _, observation in rows[first : first + BATCH]]
            answers[first : first + BATCH] = chances_of(name, self.action_sets[agent], function(batch), len(batch))
        table = np.zeros((len(order), self.counts[agent]))
        table[states] = answers
        if len(differing := states[(np.abs(table[states] - answers) > SAME_ANSWER).any(axis=1)]):
            raise ValueError(
                f"The policy of {name} gives different answers in the one state {self.seen[order[differing[0]]].name}. "
                "Give the Simulator a state that tells its observations apart. If the policy draws its actions at "
                "random, let it return their probabilities."
            )
        return table


def batched(observations: Sequence[Any]) -> Any:
    """An array with a row for each. Dicts give a dict of batches, and tuples of unlike parts a tuple of them."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: batched([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple) and not _is_regular(first):
        return tuple(map(batched, zip(*observations, strict=True)))
    return np.array(observations)


def _is_regular(parts: tuple[Any, ...]) -> bool:
    try:
        return np.array(parts).dtype.kind in "biuf"
    except ValueError:
        return False


def chances_of(agent: Any, actions: ActionSet, answer: Any, size: int) -> Floats:
    """`(size, actions)`, from a policy's answer: rows of probabilities, or the env's own actions."""
    what = f"The policy of {agent}"
    if isinstance(answer, Mapping):  # a batch of Dict actions
        answer = [dict(zip(answer, parts, strict=True)) for parts in zip(*answer.values(), strict=True)]
    if not hasattr(answer, "__len__") or len(answer) != size:
        raise ValueError(f"{what} must answer each of the {size} observations in a batch, not give {answer!r}.")
    if not isinstance(answer[0], Mapping) and not (actions.parts and isinstance(answer[0], tuple)):
        answer = numbers(f"{what}'s answer", answer)
        if answer.shape == (size, actions.count):
            return answer  # type: ignore[no-any-return]
    try:
        return np.equal.outer(list(map(actions.number, answer)), np.arange(actions.count)).astype(float)
    except ValueError as error:
        raise ValueError(f"{what} must give an action or {actions.count} probabilities: {error}") from None
