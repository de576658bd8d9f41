"""How much work a search is worth. Work is in the clock's units, roughly seconds, and `effort` multiplies it."""

import math

WORK_FOR_AN_EQUILIBRIUM = 400.0

WORK_PER_PER_CENT = 1.0

LEAST_WORK, MOST_WORK = 1.2, 30.0


def allowance(gap: float) -> float:
    """For closing a `gap` that is a share of the steps, or of a range of rewards. Without an equilibrium it is inf."""
    if gap == math.inf:
        return WORK_FOR_AN_EQUILIBRIUM
    return min(max(WORK_PER_PER_CENT * 100 * gap, LEAST_WORK), MOST_WORK)
