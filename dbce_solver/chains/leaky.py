"""Undiscounted play that a step can bring to an end, whatever state it would have led to."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats
from dbce_envs.model.ending import endless_states
from dbce_solver.chains.dynamics import Chain, Dynamics, expectation
from dbce_solver.chains.long_run import classes_and_passing_visits


class Leaky(Dynamics):
    """Each pair has a chance, one of the `leaks` `(S, A)`, of being the last. Its `transitions` sum to the rest."""

    def __init__(self, transitions: sp.csr_array, leaks: Floats, initial: Floats, allowed: Bools) -> None:
        super().__init__(transitions, 1.0, initial, allowed)
        self.leaks = leaks

    @cached_property
    def is_endless(self) -> bool:
        is_tight = self.allowed & (self.leaks == 0)
        return bool(endless_states(self.transitions, is_tight, ~is_tight.any(axis=1)).any())

    def passing_visits(self, policy: Floats) -> Floats:
        """`(S,)`: the expected visits to each state, however long play lasts; but 0 where it goes on for ever.

        They are those of an ordinary chain, in which what leaks goes to one more state.
        """
        leaving = sp.csr_array(expectation(policy, self.leaks)[:, None])
        blocks: Any = [[self.moves(policy), leaving], [None, sp.eye_array(1)]]
        moves = sp.csr_array(sp.block_array(blocks))
        only = np.ones((self.n_states + 1, 1))
        closed = Dynamics(moves, 1.0, np.append(self.initial, 0.0), only > 0)
        return classes_and_passing_visits(Chain(closed, only))[1][:-1]
