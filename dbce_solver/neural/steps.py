"""Steps of play, as columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints


class Steps(NamedTuple):
    """`B` steps, in order of episode and then of time. The env has `N` agents, and the question `K` quantities.

    Attributes:
        episode: its seed.
        is_last: whether the episode ends with this step.
        is_cut: whether it does so though the game would go on.
        is_on_policy: whether the whole episode is played as advised.
        is_counted: False for a step that the env truncates, unless it is the episode's only one. As in a learned table,
            it is left out, since many envs pay nothing for it and show nonsense after it.
        actions: `(B, N)`, as they were played.
        signals: `(B, K)`: what the step adds to each quantity. A reward is net of any fine.
        onward: `(B, K)`: the discount that it puts on what follows.
        weights, next_weights: `(B, K)`: the discount of the step itself, or 0 if it is left out; and that after it.
        totals: `(B, K)`: of the episode, up to and with this step.
        views, next_views: what a learner sees before and after the step.
        flags, next_flags: the options before and after it. See `flags_of`.
    """

    episode: Ints
    is_last: Bools
    is_cut: Bools
    is_on_policy: Bools
    is_counted: Bools
    actions: Ints
    signals: Floats
    onward: Floats
    weights: Floats
    next_weights: Floats
    totals: Floats
    views: Floats
    next_views: Floats
    flags: Bools
    next_flags: Bools

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        """Their order does not depend on which process took them."""
        steps = cls._make(map(np.concatenate, zip(*parts, strict=True)))
        return steps.where(np.argsort(steps.episode, kind="stable"))

    def where(self, rows: Any) -> "Steps":
        return Steps._make(column[rows] for column in self)

    @property
    def size(self) -> int:
        return len(self.episode)
