"""What can happen after a joint action, for games whose rewards are random or depend on the next state."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Outcomes(NamedTuple):
    """`K` outcomes: row `pair[k] = s * A + a` leads with `probability[k]` to `next_state[k]` and pays `rewards[k]`."""

    pair: NDArray[np.intp]  # (K,)
    probability: NDArray[np.float64]  # (K,)
    next_state: NDArray[np.intp]  # (K,)
    rewards: NDArray[np.float64]  # (K, N)
