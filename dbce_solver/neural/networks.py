"""The one shape of network, and how PyTorch is set up for a run."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from dbce_solver.runtime.lp import SolverError

DIVERGED = (
    "Learning diverged: what a network predicts grew without bound. Lower the learning_rate in the settings, or the "
    "Simulator's discount."
)

Network = TypeVar("Network", bound=nn.Module)

WEIGHT_DECAY = 0.2
"""AdamW's. With smooth units, it makes a network carry a rule over to states that it has not met, and not memorise."""

MOST_RANK = 32
"""The most patterns over the joint actions that a network mixes, besides each agent's own effect."""


class ByJointAction(nn.Module):
    """From inputs `(B, size)` to some `heads` for each joint action, `(B, heads, A)`.

    A head is a value, plus the effect of each agent's own action, plus a joint remainder. So what is learned of one
    joint action carries over to those that share a part with it.
    """

    def __init__(self, size: int, counts: Sequence[int], heads: int, width: int) -> None:
        super().__init__()
        self.counts, self.heads, self.width = tuple(counts), heads, width
        joint = math.prod(counts) if len(counts) > 1 else 0  # a lone agent's own effects say all
        rank = min(joint, MOST_RANK)
        self.layers = perceptron(size, heads * (1 + sum(counts) + rank), width)
        self.patterns = nn.Parameter(nn.init.orthogonal_(torch.empty(rank, joint)))
        parts = np.unravel_index(np.arange(joint), counts)
        indicators = [np.arange(count)[:, None] == own for count, own in zip(counts, parts, strict=True)]
        self.effects: Tensor
        self.register_buffer("effects", torch.tensor(np.vstack([np.ones(joint), *indicators])).float(), False)

    def forward(self, inputs: Tensor) -> Tensor:
        terms: Tensor = self.layers(inputs).view(len(inputs), self.heads, -1)
        if len(self.counts) == 1:
            return terms[:, :, :1] + terms[:, :, 1:]
        return terms @ torch.cat([self.effects, self.patterns])


def perceptron(size: int, outputs: int, width: int) -> nn.Sequential:
    """It has two hidden layers, and gives zeros at first."""
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    first, second = ([nn.Linear(inputs, width), nn.LayerNorm(width), nn.SiLU()] for inputs in (size, width))
    return nn.Sequential(*first, *second, last)


def fixed(network: Network) -> Network:
    """A copy to play with, in float64 on the CPU."""
    own = copy.deepcopy(network).cpu().double().requires_grad_(False)
    if not all(parameter.isfinite().all() for parameter in own.parameters()):
        raise SolverError(DIVERGED)
    return own


class Trainer:
    """Takes steps of AdamW on a network."""

    def __init__(self, network: nn.Module) -> None:
        parameters = list(network.parameters())
        is_fused = parameters[0].device.type in ("cpu", "cuda")
        self._adam = torch.optim.AdamW(parameters, weight_decay=WEIGHT_DECAY, fused=is_fused)

    def descend(self, loss: Any, rate: float) -> None:
        self._adam.param_groups[0]["lr"] = rate
        self._adam.zero_grad()
        loss.backward()
        self._adam.step()


def checked_device(device: Any) -> torch.device:
    try:
        found = torch.device(device)
        torch.ones(1, device=found).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(f"PyTorch cannot use the device {device!r} here: {str(error).splitlines()[0]}") from None
    return found


@contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """For making networks. PyTorch's own generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**31)))
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """More threads gain little on networks this small, and their number would change the rounding."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
