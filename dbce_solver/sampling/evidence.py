"""What the steps show of a policy in an env that has no true table."""

import math
from typing import NamedTuple

LEARNED_TOLERANCE = 0.02
"""What a million steps can show in a game of some hundred state-action pairs."""


class Evidence(NamedTuple):
    """The figures of a learned policy that allow for the noise of its steps. See `Solution`.

    Attributes:
        doubt: why the steps do not show an equilibrium, as a sentence; None if they do.
        tolerance: at which they were judged.
        least: whether they show that no policy has a lower error: the whole `error_interval` is at the lower bound.
        gain_bound: the most that an agent gains from the start by disobeying throughout, with 95% confidence.
        everywhere: whether they show an equilibrium in every state. If not, they show only that the gain is small.
        remarks: sentences on how the env was read, and on what the steps may have missed.
    """

    error_interval: tuple[float, float] = (-math.inf, math.inf)
    regret_bound: float = math.inf
    doubt: str | None = "The run ended before the steps could test the policy."
    tolerance: float = 0.0
    least: bool = False
    gain_bound: float = math.inf
    everywhere: bool = True
    remarks: tuple[str, ...] = ()


UNAUDITED = Evidence(
    doubt="These figures come from the game's table. Too few steps were taken to show that the env's wrappers leave "
    "that game unchanged. More steps or more time may help."
)
"""Of a wrapped env, until its steps have been compared with its table."""
