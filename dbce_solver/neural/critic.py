"""Learning Q by temporal differences: `Q(s, a) <- signal + discount * sum over b of policy(s', b) Q(s', b)`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbce_envs.model.checks import Floats
from dbce_solver.neural.networks import DIVERGED, ByJointAction, Trainer, fixed
from dbce_solver.neural.replay import Batch
from dbce_solver.runtime.lp import SolverError

FOLLOWING = 0.05
"""The share of the way that the average moves to the network in an update, and the level to where it should be."""

LEAST_LOSS = 0.01
"""The share of the level that a step is taken to discount, at least, when the level is corrected."""

LARGEST = 1e6
"""A Q of more than so many ranges of its signal has diverged."""


class Critic:
    """Q of some `heads`, in units of each one's range.

    With a discount near 1, most of Q is a level that all states share, and a network would take long to grow to it.
    So the level is learned apart. A slow average of the network gives the targets and the answers, with less noise.
    """

    def __init__(self, size: int, counts: Sequence[int], heads: int, width: int, device: torch.device) -> None:
        self._device = device
        self._network = ByJointAction(size, counts, heads, width).to(device)
        self._average = copy.deepcopy(self._network).requires_grad_(False)
        self._pairs = list(zip(self._average.parameters(), self._network.parameters(), strict=True))
        self._trainer = Trainer(self._network)
        self._level = torch.zeros(heads, device=device)

    def q(self, inputs: Any) -> Tensor:
        """`(B, heads, A)`, less the level."""
        return self._average(self._tensor(inputs))  # type: ignore[no-any-return]

    def latest_q(self, inputs: Any) -> Tensor:
        with torch.no_grad():
            return self._network(self._tensor(inputs))  # type: ignore[no-any-return]

    def frozen(self) -> ByJointAction:
        return fixed(self._average)

    def learn(self, batch: Batch, ahead: Any, rate: float) -> Floats:
        """One step on a batch. `ahead` `(B, heads)` is the policy's mean of `q` in each next state.

        Returns the size of the error on each step.
        """
        onward, weights = self._tensor(batch.onward), self._tensor(batch.weights)[:, None]
        targets = self._tensor(batch.signals) + onward * self._tensor(ahead) - (1 - onward) * self._level
        taken = torch.as_tensor(np.ravel_multi_index(batch.actions.T, self._network.counts), device=self._device)
        errors = targets - self._network(self._tensor(batch.inputs))[torch.arange(len(taken)), :, taken]
        if not errors.abs().max() < LARGEST:
            raise SolverError(DIVERGED)
        self._trainer.descend((weights * errors.square()).mean(), rate)
        with torch.no_grad():
            self._level += (
                FOLLOWING * (weights * errors).mean(dim=0) / (weights * (1 - onward)).mean(dim=0).clamp(min=LEAST_LOSS)
            )
            for average, latest in self._pairs:
                average.lerp_(latest, FOLLOWING)
            return np.asarray(errors.norm(dim=1).cpu())

    def _tensor(self, array: Any) -> Tensor:
        return torch.as_tensor(array, dtype=torch.float32, device=self._device)
