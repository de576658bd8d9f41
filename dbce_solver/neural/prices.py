"""A price for each quantity, at which lowering the priced total lowers the error: the method of multipliers.

Each part's error is the largest of some affine pieces. The part keeps a weight on each, and the weights sum to 1. They
move towards the pieces that are highest, and so come to rest where their pull holds the policy at the target.
"""

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.neural.question import Question

AT_ONCE = 3.0
"""How far a piece's weight moves at once, if it is missed on every step. This damps the swings."""

IN_A_ROUND = 0.2
"""How far that moves its weight for good, in each round of learning."""


class Prices:
    def __init__(self, question: Question) -> None:
        self._parts = question.parts
        self._weights: dict[int, Floats] = {}
        self._spans = np.zeros(len(self._parts))

    def updated(self, x: Floats, reach: Floats, rounds: float) -> Floats:
        """`(K,)`: the prices of the critic's heads, in units of the steepest slope that any part has had.

        Args:
            x, reach: as in a `Standing`.
            rounds: the share of a round that has passed since the last call.
        """
        prices, steepest = np.zeros(len(x)), 0.0
        for k, part in enumerate(self._parts):
            slopes, levels = part.pieces(x[part.places])
            slopes = slopes * reach[part.places]
            # A curved function is flat at its least, and must keep the scale that it had on the way there.
            self._spans[k] = span = max(np.abs(slopes).max(), self._spans[k] * part.term.is_curved)
            if span:
                weights = self._weights.get(k, np.full(len(levels), 1 / len(levels)))
                self._weights[k] = weights = onto_simplex(weights + IN_A_ROUND * rounds * levels / span)
                np.add.at(prices, part.places, part.weight * onto_simplex(weights + AT_ONCE * levels / span) @ slopes)
                steepest = max(steepest, part.weight * span)
        return prices / (steepest or 1.0)


def onto_simplex(point: Floats) -> Floats:
    """The nearest point whose entries are not negative and sum to 1."""
    falling = np.sort(point)[::-1]
    shift = ((falling.cumsum() - 1) / np.arange(1, len(point) + 1)).max()
    return np.asarray(np.maximum(point - shift, 0))
