"""Gathering a game outcome by outcome, as rules, tables and rollouts give it."""

import math
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.actions import seated
from dbce_envs.model.averaging import averages, checked
from dbce_envs.model.checks import TRANSITION_LIMIT, Floats, check_size, whole_number
from dbce_envs.outcomes import Outcomes

END = -1
"""The next state of an outcome that ends the game. If one can happen, the game gets a terminal state `end`."""

Choices = tuple[tuple[str, ...], ...]
"""The actions that each agent has in one state."""


class Builder:
    """Numbers the actions of every state, takes outcomes, and makes the game.

    An agent gets as many slots as it has actions in its richest state, however many names it uses in all.

    Args:
        choices: for each state; None makes it a terminal state that needs no outcomes.
        slots: each agent's action names, if their numbers are fixed already.
    """

    def __init__(
        self,
        agents: Sequence[str],
        states: Sequence[str],
        choices: Sequence[Choices | None],
        slots: Choices | None = None,
    ) -> None:
        self._agents, self._states, self._choices = agents, states, choices
        kinds = [kind for kind in dict.fromkeys(choices) if kind is not None]
        if not kinds:
            raise ValueError("A game needs a state that is not terminal.")
        self._slots = slots or tuple(max(column, key=len) for column in zip(*kinds, strict=True))
        self._counts = tuple(map(len, self._slots))
        self.n_joint_actions = math.prod(self._counts)
        check_size(len(states), self.n_joint_actions, len(agents))
        self._menus = {kind: tuple(map(seated, kind, self._slots)) for kind in kinds}
        places = {
            kind: [{action: k for k, action in enumerate(row)} for row in menu] for kind, menu in self._menus.items()
        }
        self._places = [[] if kind is None else places[kind] for kind in choices]
        self._pair, self._after = array("q"), array("q")
        self._probability, self._rewards = array("d"), array("d")

    def pair(self, state: int, actions: Iterable[str]) -> int:
        """The number of a joint action in a state."""
        for count, places, action in zip(self._counts, self._places[state], actions, strict=True):
            state = state * count + places[action]
        return state

    def add(self, pair: int, probability: float, after: int, rewards: Iterable[float]) -> None:
        if probability:
            self._pair.append(pair)
            self._probability.append(probability)
            self._after.append(after)
            self._rewards.extend(rewards)
            if len(self._rewards) > TRANSITION_LIMIT:
                whole_number("This game's number of outcomes times agents", len(self._rewards), 0, TRANSITION_LIMIT)

    def build(
        self,
        initial: ArrayLike | None,
        labels: Mapping[str, ArrayLike],
        terminal: Iterable[int] = (),
        visits: Mapping[int, int] | None = None,
        costs: Mapping[str, Mapping[int, float]] | None = None,
        **details: Any,
    ) -> MarkovGame:
        """`initial` and `labels` have a number for each state given, and `visits` and `costs` one for each pair."""
        states, width = list(self._states), self.n_joint_actions
        idle = [s for s, kind in enumerate(self._choices) if kind is None]
        if END in self._after:
            idle.append(len(states))
            states.append(names.unique([*states, *labels, *(costs or ()), "end"])[-1])
        for state in idle:
            for pair in range(state * width, (state + 1) * width):
                self.add(pair, 1.0, state, [0.0] * len(self._agents))
        n_pairs = len(states) * width
        after = np.array(self._after) % len(states)  # END becomes the last state
        paid = np.array(self._rewards).reshape(-1, len(self._agents))
        given = Outcomes(np.array(self._pair), np.array(self._probability), after, paid)
        outcomes = checked(given, len(states), n_pairs)
        transitions, expected = averages(outcomes, len(states), n_pairs)

        # A reward that is certain is kept as it was given, without the rounding of an average.
        rewards = np.zeros_like(expected)
        rewards[outcomes.pair] = outcomes.rewards
        random = outcomes.pair[(outcomes.rewards != rewards[outcomes.pair]).any(axis=1)]
        rewards[random] = expected[random]

        def padded(weights: ArrayLike) -> Floats:
            return np.append(np.asarray(weights, float), [0.0] * (len(states) - len(self._states)))

        def spread(by_pair: Mapping[int, float], kind: type) -> ArrayLike:
            table: Any = np.zeros(n_pairs, kind)
            table[list(by_pair)] = list(by_pair.values())
            return np.reshape(table, (-1, width))

        own = ((s, self._menus[kind]) for s, kind in enumerate(self._choices) if kind is not None)
        return MarkovGame(
            transitions,
            rewards.reshape(len(states), width, -1),
            self._counts,
            None if initial is None else padded(initial),
            agent_names=self._agents,
            state_names=states,
            action_names=self._slots,
            labels={label: padded(weights) for label, weights in labels.items()},
            costs={name: spread(by_pair, float) for name, by_pair in (costs or {}).items()},
            visits=None if visits is None else spread(visits, np.intp),
            state_actions={s: menu for s, menu in own if menu != self._slots},
            terminal=[*terminal, *idle],
            outcomes=outcomes if len(random) else None,
            **details,
        )
