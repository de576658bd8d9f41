"""A mediator's policy as a network, fixed and ready to be played."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dbce_envs.importers.reader import Options, Reader
from dbce_envs.model import agents
from dbce_envs.model.checks import Bools, Floats
from dbce_solver.neural.networks import ByJointAction
from dbce_solver.neural.rows import Layout, Scaler, allowed, by_agent, flags_of, with_movers
from dbce_solver.play.networked import Masks, StatePolicy

DUST = 0.02
"""Every chance is lowered by this share of the largest. A softmax has no zeros, and what is unsafe must have one."""

BATCH = 1024
"""The most states that the network is asked about at once."""


@dataclass(frozen=True, eq=False, repr=False)
class Policy(StatePolicy):
    """A network from the state to a distribution over the joint actions. Call it with a batch of states.

    It runs on the CPU, whichever device it was trained on.

    Attributes:
        guesser: gives a logit for each of a state's flags. There is none if every flag was always set.
    """

    agents: tuple[Any, ...]
    action_names: tuple[tuple[str, ...], ...]
    layout: Layout
    scaler: Scaler
    network: ByJointAction
    guesser: "nn.Module | None"  # as text, since the docs are built with a stand-in for PyTorch

    def __call__(self, states: Iterable[Any], masks: Sequence[Masks] | None = None) -> Floats:
        """`(B, A)`: the chances, with the joint actions in the order of `numpy.ravel_multi_index`.

        Args:
            states: the simulator's own. With no `state`, each is `env.state()` or else the env's observations. For a
                game, each is an index.
            masks: for each state, a dict from every agent who moves to a flag for each of its actions, or to None if it
                may take any. Without them, a network that has learned the env's masks guesses who may do what, and can
                be wrong. An agent who does not move is given its first action.
        """
        rows = self._rows(states)
        if masks is None:
            return self.chances(rows, self._guessed_flags(rows))
        if not isinstance(masks, Sequence) or len(masks) != len(rows):
            raise ValueError(f"masks must be a list with a dict for each of the {len(rows)} states, not {masks!r}.")
        return self.chances(rows, self._flags(list(map(self._options_of, masks))))

    @property
    def n_states(self) -> int | None:
        columns = self.layout.columns
        return int(columns[0, 1]) if len(columns) == 1 and columns[0, 0] == 0 < columns[0, 1] else None

    def seated_in(self, reader: Reader) -> "Policy":
        self.check_fits(reader.agents, reader.counts)
        layout = replace(self.layout, agents=tuple(map(str, reader.agents))) if self.layout.agents else self.layout
        actions = tuple(map(tuple, reader.action_names))
        return replace(self, agents=tuple(reader.agents), action_names=actions, layout=layout)

    def options_in(self, state: Any, masks: Masks | None) -> Options:
        if masks is not None:
            return self._options_of(masks)
        (flags,) = self._guessed_flags(self._rows([state]))
        return tuple(tuple(np.flatnonzero(own).tolist()) for own in by_agent(flags, self.action_counts))

    def chances_in(self, states: Sequence[Any], options: Sequence[Options]) -> Floats:
        return self.chances(self._rows(states), self._flags(options))

    def chances(self, rows: Floats, flags: Bools) -> Floats:
        """The same, for the learner's use. In float64, the rows that share a batch make no difference to a draw."""
        found = np.empty((len(rows), int(np.prod(self.action_counts))))
        for first in range(0, len(rows), BATCH):
            part = slice(first, first + BATCH)
            is_allowed = torch.from_numpy(allowed(flags[part], self.action_counts))
            inputs = with_movers(self.scaler(rows[part]), flags[part], self.action_counts)
            found[part] = played(log_chances(self.network, torch.from_numpy(inputs).double(), is_allowed)).numpy()
        if not np.isfinite(found).all():
            raise ValueError("A state is so far from all that the network learned from that its answer overflows.")
        return found

    def _rows(self, states: Iterable[Any]) -> Floats:
        if not isinstance(states, Iterable) or isinstance(states, dict | str):
            raise TypeError(f"A policy takes a list or an array of states, not {states!r}. For one, give [state].")
        return np.array(list(map(self.layout.checked_row, states))).reshape(-1, len(self.layout.columns))

    def _flags(self, options: Sequence[Options]) -> Bools:
        flags = [flags_of(own, self.action_counts) for own in options]
        return np.array(flags, bool).reshape(-1, sum(self.action_counts))

    def _guessed_flags(self, rows: Floats) -> Bools:
        """Somebody always moves, so the likeliest flag is set in any case."""
        if self.guesser is None:
            return np.ones((len(rows), sum(self.action_counts)), bool)
        logits = self.guesser(torch.from_numpy(self.scaler(rows)).double()).numpy()
        return np.asarray((logits > 0) | (logits == logits.max(axis=1, keepdims=True)))

    def _options_of(self, masks: Masks) -> Options:
        if not isinstance(masks, dict) or not masks:
            raise ValueError(f"A state's masks must be a dict from each agent who moves to its mask, not {masks!r}.")
        given, options = agents.by_agent(self.agents, masks), []
        for agent, count in zip(self.agents, self.action_counts, strict=True):
            mask = np.ones(count) if given.get(agent) is None else np.asarray(given[agent])
            if mask.shape != (count,):
                raise ValueError(f"The mask of {agent} must have a flag for each of its {count} actions, not {mask!r}.")
            options.append((tuple(np.flatnonzero(mask).tolist()) or (0,)) if agent in given else ())
        return tuple(options)

    def __repr__(self) -> str:
        return f"<Policy of a network, for agents with {self.action_counts} actions>"


def log_chances(network: ByJointAction, inputs: Tensor, is_allowed: Tensor) -> Tensor:
    """`(B, A)`: the network's own, with their dust."""
    logits: Tensor = network(inputs)[:, 0]
    return logits.masked_fill(~is_allowed, torch.finfo(logits.dtype).min / 2).log_softmax(dim=1)


def played(logs: Tensor) -> Tensor:
    """`(B, A)`: the chances that are played, from `log_chances`."""
    chances = logs.detach().exp()
    kept = (chances - DUST * chances.amax(dim=1, keepdim=True)).clamp(min=0)
    return kept / kept.sum(dim=1, keepdim=True)
