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


def with_horizon(game: MarkovGame, steps: int) -> MarkovGame:
    """The game that ends after at most `steps` steps. Its discount stays, and may then be replaced by 1.

    The state `x` at step `t`, counting from 0, is called `x@t`. Only those that play can reach are kept. Labels and
    tasks carry over, and in a requirement `x` stands for that state at any step. Terminal states stay as they are.
    The last step leads to one of them, or else to a new terminal state `end`, which has no label.
    """
    if not isinstance(game, MarkovGame):
        raise TypeError(f"with_horizon takes a MarkovGame, such as make_game(name) or env.unwrapped.model: {game!r}.")
    layers = _layers(game, whole_number("The horizon", steps, 1))
    ends = np.array(game.terminal, np.intp)
    copied = np.concatenate([*layers, ends])  # the state that each new one is a copy of; `end` comes after them
    end, playing = len(copied), len(copied) - len(ends)

    timed = [f"{game.state_names[s]}{AT}{step}" for step, layer in enumerate(layers) for s in layer.tolist()]
    wanted = [*game.labels, *timed, *(game.state_names[s] for s in game.terminal), "end"]
    transitions, outcomes = _moves(game, layers)
    return MarkovGame(
        transitions,
        _with_end(game.rewards[copied]),
        game.action_counts,
        np.append(game.initial[layers[0]], np.zeros(end + 1 - len(layers[0]))),
        game.discount,
        name=f"{game.name} for {steps} step{'s' if steps > 1 else ''}",
        agent_names=game.agent_names,
        agent_ids=game.agent_ids,
        state_names=names.unique(wanted)[len(game.labels) :],
        action_names=game.action_names,
        labels={label: _with_end(weights[copied]) for label, weights in game.labels.items()},
        tasks={task: _by_name(game, terms) for task, terms in game.tasks.items()},
        state_actions={new: game.state_actions[s] for new, s in enumerate(copied.tolist()) if s in game.state_actions},
        terminal=range(playing, end + 1),
        outcomes=outcomes,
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


def _moves(game: MarkovGame, layers: list[Ints]) -> tuple[sp.csr_array, Outcomes | None]:
    """The new transitions, and the new outcomes if the game has any."""
    actions, playing = game.n_joint_actions, sum(map(len, layers))
    end = playing + len(game.terminal)
    old_pairs = _pairs(game, np.concatenate(layers))
    step_of = np.repeat(np.arange(len(layers)), [actions * len(layer) for layer in layers])
    keys = np.concatenate([step * game.n_states + layer for step, layer in enumerate(layers)])
    end_of = np.full(game.n_states, end)
    end_of[list(game.terminal)] = np.arange(playing, end)

    def following(pairs: Any, targets: Any) -> Ints:
        """The new state that each new pair leads to, where the old one led to its target."""
        wanted = (step_of[pairs] + 1) * game.n_states + targets
        found = np.minimum(np.searchsorted(keys, wanted), playing - 1)
        return np.asarray(np.where(keys[found] == wanted, found, end_of[targets]))

    resting = np.arange(playing * actions, (end + 1) * actions)
    old = sp.coo_array(game.transitions[old_pairs])
    where: Any = np.append(old.row, resting), np.append(following(old.row, old.col), resting // actions)
    transitions = sp.csr_array((np.append(old.data, np.ones(len(resting))), where), ((end + 1) * actions, end + 1))
    if (known := game.outcomes) is None:
        return transitions, None

    numbers = np.arange(len(known.pair))
    by_pair = sp.csr_array((np.ones(len(numbers)), (known.pair, numbers)), (game.allowed.size, len(numbers)))
    copies = sp.coo_array(by_pair[old_pairs])
    return transitions, Outcomes(
        np.append(copies.row, resting),
        np.append(known.probability[copies.col], np.ones(len(resting))),
        np.append(following(copies.row, known.next_state[copies.col]), resting // actions),
        np.vstack([known.rewards[copies.col], np.zeros((len(resting), game.n_agents))]),
    )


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

    return {key: given if key == "share" else named(given) for key, given in terms.items()}
