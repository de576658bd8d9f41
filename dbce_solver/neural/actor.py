"""The mediator's network while it is being trained."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from dbce_envs.importers.reader import Reader
from dbce_envs.model.checks import Bools, Floats
from dbce_solver.neural.networks import ByJointAction, Trainer, fixed, perceptron
from dbce_solver.neural.policy import Policy, log_chances
from dbce_solver.neural.rows import Inputs, Layout, Scaler, allowed, with_movers


class Actor:
    """It also learns to guess a state's flags, once it has met one that is not set, for users who give no masks."""

    def __init__(self, reader: Reader, layout: Layout, size: int, width: int, device: torch.device) -> None:
        self._agents, self._action_names = tuple(reader.agents), tuple(map(tuple, reader.action_names))
        self._layout, self._counts, self._device = layout, reader.counts, device
        self._network = ByJointAction(size + len(reader.counts), reader.counts, 1, width).to(device)
        self._guesser = perceptron(size, sum(reader.counts), width).to(device)
        self._trainer, self._guess_trainer = Trainer(self._network), Trainer(self._guesser)
        self._has_met_masks = False

    def log_chances(self, inputs: Inputs, flags: Bools) -> Tensor:
        """`(B, A)`."""
        seen, is_allowed = with_movers(inputs, flags, self._counts), allowed(flags, self._counts)
        return log_chances(self._network, self._tensor(seen), self._tensor(is_allowed))

    def fit(self, logs: Tensor, wanted: Floats, rate: float) -> None:
        """One step of the cross-entropy, from some `log_chances` towards the chances that are `wanted`."""
        self._trainer.descend(-(self._tensor(wanted.astype(np.float32)) * logs).sum(dim=1).mean(), rate)

    def fit_guesses(self, inputs: Inputs, flags: Bools, rate: float) -> None:
        self._has_met_masks |= not flags.all()
        if self._has_met_masks:
            logits = self._guesser(self._tensor(inputs))
            self._guess_trainer.descend(binary_cross_entropy_with_logits(logits, self._tensor(flags).float()), rate)

    def policy(self, scaler: Scaler) -> Policy:
        guesser = fixed(self._guesser) if self._has_met_masks else None
        return Policy(self._agents, self._action_names, self._layout, scaler, fixed(self._network), guesser)

    def _tensor(self, array: Any) -> Tensor:
        return torch.as_tensor(array, device=self._device)
