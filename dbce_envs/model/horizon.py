"""A game that ends after a fixed number of steps."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import names
from dbce_envs.model.checks import TRANSITION_LIMIT, Ints, check_size, whole_number
from dbce_envs.model.game import MarkovGame
from dbce_envs.outcomes import Outcomes

AT = "@"
"""Stands between a state's name and its step."""

ABOUT_STATES = ("avoid", "visit", "balance", "at_most", "at_least")
"""The entries of a task that may give a state by its index."""


def with_horizon(game: MarkovGame, steps: int) -> MarkovGame:
    """The game that ends after at most `steps` steps. Its discount stays, and may then be replaced by 1.

    The state `x` at step `t`, counting from 0, is called `x@t`. Only those that play can reach are kept. Labels,
    costs and tasks carry over, and in a requirement `x` stands for that state at any step. Terminal states stay as they
    are. The last step leads to one of them, or else to a new terminal state `end`, which has no label.
    """
    if not isinstance(game, MarkovGame):
        raise TypeError(f"with_horizon takes a MarkovGame, such as make_game(name) or env.unwrapped.model: {game!r}.")
    layers = _layers(game, whole_number("The horizon", steps, 1))
    ends = np.array(game.terminal, np.intp)
    copied = np.concatenate([*layers, ends])  # the state that each new one is a copy of; `end` comes after them
    end, playing = len(copied), len(copied) - len(ends)

    timed = [f"{game.state_names[s]}{AT}{step}" for step, layer in enumerate(layers) for s in layer.tolist()]
    taken = [*game.labels, *game.costs]
    wanted = [*taken, *timed, *(game.state_names[s] for s in game.terminal), "end"]
    unrolling = _Unrolling(game, layers)
    return MarkovGame(
        unrolling.moves(game.transitions, stay=1.0),
        _with_end(game.rewards[copied]),
        game.action_counts,
        np.append(game.initial[layers[0]], np.zeros(end + 1 - len(layers[0]))),
        game.discount,
        name=f"{game.name} for {steps} step{'s' if steps > 1 else ''}",
        agent_names=game.agent_names,
        agent_ids=game.agent_ids,
        state_names=names.unique(wanted)[len(taken) :],
        action_names=game.action_names,
        labels={label: _with_end(weights[copied]) for label, weights in game.labels.items()},
        costs={name: _with_end(table[copied]) for name, table in game.costs.items()},
        cost_chances={name: unrolling.moves(own, stay=0.0) for name, own in game.cost_chances.items()},
        tasks={task: _by_name(game, terms) for task, terms in game.tasks.items()},
        state_actions={new: game.state_actions[s] for new, s in enumerate(copied.tolist()) if s in game.state_actions},
        terminal=range(playing, end + 1),
        outcomes=None if game.outcomes is None else unrolling.outcomes(game.outcomes),
        visits=None if game.visits is None else _with_end(game.visits[copied]),
    )


def at_any_step(game: MarkovGame, state: str) -> list[int]:
    """The states that `with_horizon` made of the one with this name."""
    parts = (name.rpartition(AT) for name in game.state_names)
    return [s for s, (name, _, step) in enumerate(parts) if name == state and step.isdecimal()]


def _layers(game: MarkovGame, steps: int) -> list[Ints]:
    """For each step, the states in which play may still go on."""
    transitions, layers = game.transitions, [np.flatnonzero(game.initial)]
    last_seen: dict[bytes, int] = {}
    count = links = 0
    while True:
        targets = transitions[_pairs(game, layers[-1])].indices
        count += len(layers[-1])
        links += len(targets)
        # Once a layer repeats, so do all that follow. That shows at once if a long horizon is too long.
        period = len(layers) - last_seen.get(layers[-1].tobytes(), len(layers))
        last_seen[layers[-1].tobytes()] = len(layers)
        to_come = (steps - len(layers)) // period * len(layers[-1]) if period else 0
        check_size(count + to_come, game.n_joint_actions, game.n_agents)
        whole_number("With this horizon, the number of transition probabilities", links, 0, TRANSITION_LIMIT)
        following = np.setdiff1d(targets, game.terminal).astype(np.intp)
        if len(layers) == steps or not len(following):
            return layers
        layers.append(following)


class _Unrolling:
    """From the game's own tables of moves to those of the game with a horizon."""

    def __init__(self, game: MarkovGame, layers: list[Ints]) -> None:
        self._game, self._playing = game, sum(map(len, layers))
        actions, end = game.n_joint_actions, self._playing + len(game.terminal)
        self._shape = (end + 1) * actions, end + 1
        self._old_pairs = _pairs(game, np.concatenate(layers))
        self._step_of = np.repeat(np.arange(len(layers)), [actions * len(layer) for layer in layers])
        self._keys = np.concatenate([step * game.n_states + layer for step, layer in enumerate(layers)])
        self._end_of = np.full(game.n_states, end)
        self._end_of[list(game.terminal)] = np.arange(self._playing, end)
        self._resting = np.arange(self._playing * actions, (end + 1) * actions)
        self._rests = self._resting // actions

    def moves(self, table: sp.csr_array, stay: float) -> sp.csr_array:
        """For a `table` `(S * A, S)`. A terminal state's move to itself gets the entry `stay`."""
        old = sp.coo_array(table[self._old_pairs])
        where: Any = np.append(old.row, self._resting), np.append(self._following(old.row, old.col), self._rests)
        return sp.csr_array((np.append(old.data, np.full(len(self._resting), stay)), where), self._shape)

    def outcomes(self, known: Outcomes) -> Outcomes:
        game, resting, numbers = self._game, self._resting, np.arange(len(known.pair))
        by_pair = sp.csr_array((np.ones(len(numbers)), (known.pair, numbers)), (game.allowed.size, len(numbers)))
        copies = sp.coo_array(by_pair[self._old_pairs])
        return Outcomes(
            np.append(copies.row, resting),
            np.append(known.probability[copies.col], np.ones(len(resting))),
            np.append(self._following(copies.row, known.next_state[copies.col]), self._rests),
            np.vstack([known.rewards[copies.col], np.zeros((len(resting), game.n_agents))]),
        )

    def _following(self, pairs: Any, targets: Any) -> Ints:
        """The new state that each new pair leads to, where the old one led to its target."""
        wanted = (self._step_of[pairs] + 1) * self._game.n_states + targets
        found = np.minimum(np.searchsorted(self._keys, wanted), self._playing - 1)
        return np.asarray(np.where(self._keys[found] == wanted, found, self._end_of[targets]))


def _pairs(game: MarkovGame, states: Ints) -> Ints:
    return (states[:, None] * game.n_joint_actions + np.arange(game.n_joint_actions)).ravel()


def _with_end(table: Any) -> Any:
    return np.concatenate([table, np.zeros_like(table[:1])])


def _by_name(game: MarkovGame, terms: dict[str, Any]) -> dict[str, Any]:
    """A task's terms with names in place of the states' indices, which change."""

    def named(states: Any) -> Any:
        if isinstance(states, int | np.integer):
            return game.state_names[game.state_index(states)]
        return states if isinstance(states, str | dict) else [named(item) for item in states]

    return {key: named(given) if key in ABOUT_STATES else given for key, given in terms.items()}
