"""The mediator of a correlated equilibrium: it draws a joint action and tells each agent only its own part."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs.model import State
from dbce_envs.model.checks import whole_number
from dbce_envs.model.policies import policy_of
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver.certificate import Certificate
from dbce_solver.solution import Solution
from dbce_solver.sources import Source, game_of

Policy = Solution | Certificate | ArrayLike | Literal["random"]
"""An `(S, A)` array, something that holds one, or `"random"` for a uniform choice among the actions that exist."""


class Mediator:
    """Recommends actions from a joint policy.

    Args:
        source: the game or an env that plays it. A `Solution` alone is enough, since it holds both game and policy.
        policy: a `Solution`, an `(S, A)` array or `"random"`.
        seed: None draws one. The mediator's draws are independent of those of an env that has the same seed.
    """

    def __init__(self, source: Source | Solution, policy: Policy | None = None, *, seed: int | None = None) -> None:
        self._game = source.game if isinstance(source, Solution) else game_of(source)
        if policy is None and not isinstance(source, Solution):
            raise TypeError("A Mediator needs a Solution, or a game and a policy.")
        self._choices = Lotteries(policy_of(self._game, source if policy is None else policy))
        self._rng, self._parts = generator(seed).spawn(1)[0], self._game.joint_actions.tolist()

    def recommend(self, state: State) -> dict[str, int]:
        """Draw a joint action for a state, given by name or index. An agent's entry is all that it should be told."""
        drawn = self._choices.draw_one(self._game.state_index(state), self._rng.random)
        return dict(zip(self._game.agent_names, self._parts[drawn], strict=True))


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
