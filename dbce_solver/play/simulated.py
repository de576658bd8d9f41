"""Playing a solution in a `Simulator`, whose env may reach states that learning never saw."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs import MarkovGame
from dbce_envs.importers.estimation import estimated, menu_of, weights_of
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.reader import Reader, Seen
from dbce_envs.importers.tally import Tally
from dbce_envs.model import names
from dbce_envs.model.checks import Floats
from dbce_envs.model.policies import policy_of
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver.play.networked import network_in
from dbce_solver.play.trajectories import Indices, Trajectories


def played(
    probe: Probe,
    policy: Any,
    room: tuple[Indices, Indices, Floats],
    agents: Mapping[Any, Callable[[Any, Any], Any]],
    rng: np.random.Generator,
) -> Trajectories:
    """Fill the arrays of `room` with episodes. The result's game is the policy's, with any new states at its end."""
    (states, actions, rewards), game = room, game_behind(probe, policy)
    choices = None if game is None else Lotteries(policy_of(game, policy))
    network = network_in(policy)
    places: dict[int, int | None] = {}
    costs = defaultdict[str, Floats](lambda: np.zeros((states.shape[1], len(actions))))
    lengths, terminated = np.zeros(states.shape[1], np.intp), np.zeros(states.shape[1], bool)
    seed, seats = int(rng.integers(2**31)), {agent: k for k, agent in enumerate(probe.agents)}
    for episode in range(len(lengths)):
        states[0, episode] = state = probe.reset(None if episode else seed)
        for t in range(len(actions)):
            if state not in places:
                places[state] = place_of(game, probe.seen[state])
            place = places[state]
            if network is not None:
                joint = network.draw(probe.seen[state].given, probe.seen[state].options, rng)
            elif choices is None or place is None:
                joint = rng.choice(probe.menus[state])
            else:
                joint = choices.draw_one(place, rng.random)
            chosen = probe.spelled_out(state, joint)
            for agent in filter(chosen.__contains__, agents):
                chosen[agent] = agents[agent](probe.adapter.own(probe.frame.observations, seats[agent]), chosen[agent])
            actions[t, episode] = [
                own.number(chosen[agent]) if agent in chosen else 0
                for agent, own in zip(seats, probe.action_sets, strict=True)
            ]
            state, rewards[t, episode], goes_on, _, spent = probe.take(state, chosen)
            for name, cost in zip(probe.cost_names, spent, strict=False):
                costs[name][episode, t] = cost
            states[t + 1, episode] = state
            if not goes_on:
                break
        lengths[episode], terminated[episode] = t + 1, not any(probe.frame.playing)
        states[t + 1 :, episode], actions[t + 1 :, episode], rewards[t + 1 :, episode] = state, -1, 0

    if game is None:
        found = np.arange(len(probe.seen))
        game = estimated(
            probe, Tally.empty(len(seats)), np.bincount(states[0], minlength=len(found)).astype(float), found
        )
    else:
        for state, seen in enumerate(probe.seen):
            if state not in places:  # nobody moved there, so it does not matter whether the policy could
                places[state] = place_of(game, seen._replace(options=()))
        found = np.array([-1 if places[state] is None else places[state] for state in range(len(places))])
        new = np.flatnonzero(found < 0).tolist()
        found[new] = game.n_states + np.arange(len(new))
        if guessed := np.count_nonzero(np.isin(states[:-1], new) & (actions[..., 0] >= 0)):
            message = f"{guessed:,} steps were in states that learning never saw, so their actions were random."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        game = _extended(game, probe, [probe.seen[state] for state in new]) if new else game
    reported = {name: own for name, own in costs.items() if name not in probe.unreadable}
    visited = found[states.T].astype(np.int32)
    return Trajectories(game, visited, actions.swapaxes(0, 1), rewards.swapaxes(0, 1), lengths, terminated, reported)


def game_behind(probe: Reader, policy: Any) -> MarkovGame | None:
    """The game whose states number the policy's rows. Random play and a network have none."""
    if (network := network_in(policy)) is not None:
        network.check_fits(probe.agents, probe.counts)
        return None
    if isinstance(policy, str):
        names.check_known("policy", policy, ["random"])
        return None
    if not isinstance(game := getattr(policy, "game", None), MarkovGame):
        raise TypeError(
            "A Simulator does not number its states, so it needs a Solution, a Certificate or 'random' "
            "as its joint policy."
        )
    if game.action_counts != probe.counts:
        raise ValueError(f"This policy is for {game!r}, and the env's agents have {probe.counts} actions.")
    return game


def place_of(game: MarkovGame | None, seen: Seen) -> int | None:
    """A state's number in a policy's game; None if it is not there. A game that has a table knows states by name."""
    if game is None:
        return None
    if game.state_keys:
        place = game.state_keys.get(seen.keys[0])
    else:
        place = game.state_index(seen.name) if seen.name in game.state_names else None
    if place is None or seen.is_out_of_time:
        return place
    return place if (place in game.terminal) != any(seen.playing) else None


def warn_of_new_state(seen: Seen) -> None:
    warnings.warn(
        f"The policy does not know the state {seen.name}, so its actions there are drawn at random. If it was learned "
        "with a `state` function, use the same Simulator.",
        RuntimeWarning,
        stacklevel=2,
    )


def _extended(game: MarkovGame, probe: Probe, new: list[Seen]) -> MarkovGame:
    """With more states, which stay where they are for no reward and at no cost."""
    count, first, labels = len(new), game.n_states, weights_of(probe.simulator.labels, new)
    staying = sp.kron(sp.eye_array(count), np.ones((game.n_joint_actions, 1)))
    keys = {key: s for s, seen in enumerate(new, first) for key in seen.keys} if game.state_keys else {}
    menus = {s: menu_of(probe, seen.options) for s, seen in enumerate(new, first) if any(seen.options)}
    return game.replace(
        transitions=sp.block_diag([game.transitions, staying], format="csr"),
        rewards=np.pad(game.rewards, ((0, count), (0, 0), (0, 0))),
        initial=np.pad(game.initial, (0, count)),
        state_names=names.unique([*game.state_names, *(seen.name for seen in new)]),
        labels={name: np.append(old, labels.get(name, np.zeros(count))) for name, old in game.labels.items()},
        costs={name: np.pad(old, ((0, count), (0, 0))) for name, old in game.costs.items()},
        state_actions={**game.state_actions, **menus},
        terminal=[*game.terminal, *(s for s in range(first, first + count) if s not in menus)],
        visits=None if game.visits is None else np.pad(game.visits, ((0, count), (0, 0))),
        state_keys={**keys, **game.state_keys},
    )
