"""Each kind of policy that a user may give, as an `Adviser` that draws the agents' actions."""

import copy
import inspect
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.importers.reader import Reader
from dbce_envs.model.checks import Floats, Ints, numbers
from dbce_envs.model.keys import plain
from dbce_envs.model.policies import checked_chances, faults_of, policy_of
from dbce_solver.chains.dynamics import terminal_mask
from dbce_solver.neural.conduct import Adviser
from dbce_solver.neural.lane import SEEDS, Lane
from dbce_solver.neural.luck import generators_in, reseed
from dbce_solver.neural.policy import Policy
from dbce_solver.neural.rows import by_agent
from dbce_solver.play.joint import are_own_policies, in_order
from dbce_solver.play.networked import network_in, table_of
from dbce_solver.play.simulated import game_behind, place_of
from dbce_solver.play.trained import functions_of
from dbce_solver.play.watching import batched, chances_of


def adviser_of(policies: Any, reader: Reader, game: MarkovGame | None) -> Adviser:
    """`game` is the one that the reader's env plays, if that was given in place of a simulator."""
    if getattr(policies, "advised", None) is not None:
        raise TypeError("This certificate is of agents in a mediated env. To assess them, give their policies.")
    if are_own_policies(policies):
        own = list(in_order(reader.agents, policies))
        if game is not None:
            own = [each if callable(each) else _as_a_function(game, seat, each) for seat, each in enumerate(own)]
        functions = functions_of(reader.agents, own)
        for agent, function in zip(reader.agents, functions, strict=True):
            _check_hides_no_memory(agent, function)
        return Independent(functions)
    if game is not None:
        return ByIndex(table_of(game, policies))
    if (known := game_behind(reader, policies)) is not None:
        return ByKey(known, policy_of(known, policies))
    network = network_in(policies)
    return ByNetwork(network) if isinstance(network, Policy) else AtRandom()


def _as_a_function(game: MarkovGame, seat: int, table: Any) -> Callable[[Any], Any]:
    """An agent's table over the game's states, as a function of its one-hot observations."""
    given = numbers(f"The policy of {game.agent_names[seat]}", table)
    chances = checked_chances(game, seat, given, ~terminal_mask(game))
    return lambda seen: chances[seen.argmax(axis=1)]


def has_memory(policy: Any) -> bool:
    return callable(getattr(policy, "reset", None))


def _check_hides_no_memory(agent: Any, policy: Any) -> None:
    """All the envs would share such a memory, and it would never be reset."""
    if inspect.ismethod(policy) and has_memory(policy.__self__):
        raise TypeError(
            f"The policy of {agent} is a method of an object that has reset(). If it has memory, give an object with "
            "the methods __call__ and reset. If it has none, wrap the method in a lambda."
        )


class ByNetwork(Adviser):
    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def advise(self, lanes: Sequence[Lane]) -> Ints:
        rows = np.array([lane.row(self._policy.layout) for lane in lanes])
        return _joint_actions(self._policy.chances(rows, np.array([lane.flags for lane in lanes])), lanes)


class ByIndex(Adviser):
    """A table over the states of the game that the env plays."""

    def __init__(self, table: Floats) -> None:
        self._table = table

    def advise(self, lanes: Sequence[Lane]) -> Ints:
        return _joint_actions(self._table[[lane.state for lane in lanes]], lanes)


class AtRandom(Adviser):
    def advise(self, lanes: Sequence[Lane]) -> Ints:
        return np.array([[lane.any_of(own) for own in lane.options] for lane in lanes])


class ByKey(AtRandom):
    """A table over the states of a game that was learned. In any other state, play is at random, as in `rollout`."""

    def __init__(self, game: MarkovGame, table: Floats) -> None:
        self._game, self._table = game, table

    def advise(self, lanes: Sequence[Lane]) -> Ints:
        actions = super().advise(lanes)
        for own, lane in zip(actions, lanes, strict=True):
            seen = lane.reader.described(lane.reader.frame, plain(lane.state), lane.state, lane.options)
            if (place := place_of(self._game, seen)) is not None:
                own[:] = _joint_actions(self._table[[place]], [lane])[0]
            elif not lane.is_over:
                lane.remarks.add("Play reached states that the solution never saw, and was at random there.")
        return actions


class Independent(Adviser):
    """A function for each agent, of its own observations. One that `has_memory` is copied for each lane.

    A function may draw its own actions. So the generators in any copy of it are seeded anew as each episode begins.
    """

    def __init__(self, functions: Sequence[Callable[[Any], Any]]) -> None:
        self._functions = functions
        self._copied_generators: list[Any] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._functions = state["_functions"]
        self._copied_generators = generators_in(self._functions)

    def begin(self, lane: Lane) -> None:
        shared, *own = lane.rng.integers(SEEDS, size=1 + len(self._functions)).tolist()
        reseed(self._copied_generators, shared)
        for seat, function in enumerate(self._functions):
            if has_memory(function):
                if seat not in lane.memories:
                    lane.memories[seat] = _Memory.of(lane.reader.agents[seat], function)
                reseed(lane.memories[seat].generators, own[seat])
                lane.memories[seat].policy.reset()

    def advise(self, lanes: Sequence[Lane]) -> Ints:
        actions = np.zeros((len(lanes), len(self._functions)), np.intp)
        for seat in range(len(self._functions)):
            if moving := [k for k, lane in enumerate(lanes) if lane.options[seat]]:
                own = [lanes[k] for k in moving]
                actions[moving, seat] = _drawn(_checked(self._chances(seat, own), seat, own), own)
        return actions

    def _chances(self, seat: int, lanes: list[Lane]) -> Floats:
        agent, actions = lanes[0].reader.agents[seat], lanes[0].reader.action_sets[seat]

        def asked(function: Callable[[Any], Any], batch: list[Lane]) -> Floats:
            answer = function(batched([lane.observation(seat) for lane in batch]))
            return chances_of(agent, actions, answer, len(batch))

        if has_memory(self._functions[seat]):
            return np.vstack([asked(lane.memories[seat].policy, [lane]) for lane in lanes])
        return asked(self._functions[seat], lanes)


class _Memory(NamedTuple):
    """One lane's copy of a policy."""

    policy: Any
    generators: list[Any]

    @classmethod
    def of(cls, agent: Any, policy: Any) -> "_Memory":
        need = f"The policy of {agent} has memory, so each env needs a copy of it"
        try:
            own = copy.deepcopy(policy)
        except (RuntimeError, TypeError) as error:
            cure = "If it holds a tensor from an earlier call, call its reset() first."
            raise TypeError(f"{need}, and copy.deepcopy failed. {cure}") from error
        if own is policy:
            cure = "Make it an object with the methods __call__ and reset."
            raise TypeError(f"{need}, and a function cannot be copied. {cure}")
        return cls(own, generators_in(own))


def _checked(chances: Floats, seat: int, lanes: list[Lane]) -> Floats:
    """A mask means nothing once the episode is cut."""
    reader = lanes[0].reader
    exists = by_agent(np.array([lane.flags for lane in lanes]), reader.counts)[seat]
    goes_on = np.array([not lane.is_over for lane in lanes])
    masked = "not choose actions that its mask forbids", ((chances != 0) & ~exists).any(axis=1)
    for problem, is_wrong in chain(faults_of(chances), [masked]):
        for k in np.flatnonzero(is_wrong & goes_on):
            raise ValueError(
                f"The policy of {reader.agents[seat]} must {problem}, but its answer to "
                f"{lanes[k].observation(seat)!r} is {np.array2string(chances[k], precision=4, threshold=16)}."
            )
    return chances


def _drawn(chances: Floats, lanes: Sequence[Lane]) -> Ints:
    """A column from each row, with that lane's own luck."""
    cumulative = chances.cumsum(axis=1)
    luck = np.array([lane.rng.random() for lane in lanes]) * cumulative[:, -1]
    return np.asarray((cumulative > luck[:, None]).argmax(axis=1))


def _joint_actions(chances: Floats, lanes: Sequence[Lane]) -> Ints:
    return np.column_stack(np.unravel_index(_drawn(chances, lanes), lanes[0].reader.counts))
