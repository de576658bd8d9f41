"""A finite Markov game as data.

There are `S` states, `N` agents and `A` joint actions, numbered in C order (the last agent varies fastest).
Joint action `a` in state `s` is the *pair* `s * A + a`. It pays `rewards[s, a]` in expectation, and row
`s * A + a` of `transitions` is the distribution of the next state.
"""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dbce_envs.model import layouts, names
from dbce_envs.model.actions import Menu, allowed_pairs, checked_menu, stand_ins
from dbce_envs.model.agents import checked_ids
from dbce_envs.model.averaging import averages, checked
from dbce_envs.model.checks import (
    TRANSITION_LIMIT,
    Bools,
    Floats,
    Ints,
    check_discount,
    check_size,
    frozen,
    numbers,
    refuse_rows,
    stochastic_rows,
    whole_number,
)
from dbce_envs.model.costs import SpareCosts, check_cost_names, checked_chances, checked_cost
from dbce_envs.model.coverage import Coverage, coverage_of
from dbce_envs.model.ending import check_totals_exist
from dbce_envs.model.keys import key_of
from dbce_envs.model.overflow import check_rewards_fit
from dbce_envs.model.sheet import Shown
from dbce_envs.outcomes import Outcomes

State = int | str
"""A state's index or name."""


class MarkovGame(Shown):
    """An immutable Markov game with sparse transitions, names and labels.

    Args:
        transitions: dense `(S, A, S)` or sparse `(S * A, S)`, and kept as the latter. Rows must sum to 1 within 1e-6.
        rewards: `(S, A, N)` expected rewards, at most 20 million in all.
        action_counts: how many actions each agent has. Their product is `A`.
        initial: `(S,)` start distribution, or one start state. If left out, uniform over the non-terminal states.
        discount: from 0 to 1. It may be 1 if every policy ends the game; see `with_horizon`. If one agent makes all
            the choices, it may also be 1 if endless play pays nothing, or loses without end.
        name: what results call the game.
        agent_names: by default `agent_0`, `agent_1` and so on.
        state_names: by default `state_0`, `state_1` and so on.
        action_names: a list of names for each agent.
        labels: for each label, `(S,)` weights or a list of state names.
        costs: for each cost, `(S, A)`: what a step uses up or risks, in units of your own. The agents do not pay it;
            a requirement may limit it. No step is played in a terminal state, so the rows of those are taken as 0.
        tasks: named requirements, each `{"avoid": label}`, `{"visit": label, "share": 0.1}`,
            `{"balance": [label, label]}`, `{"at_most": {label: 0.05}}`, `{"at_least": {label: 0.2}}`,
            `{"budget": {cost: 25}}`, `{"guarantee": {agent: 3.0}}`, `{"equal_returns": [agent, agent]}` or a mix.
            The entries `"of"`, `"per"` and `"within"` mean what they do in a requirement.
        state_actions: for the states whose actions differ from `action_names`, a list of names for each agent, with
            None (or a shorter list) where an action does not exist. The tables' rows for such actions are ignored.
        terminal: the states where the game is over. They must lead to themselves and pay nothing.
        outcomes: the random rewards that an env pays; see `from_outcomes`.
        visits: `(S, A)`, for a game that is only an estimate: how often each pair was tried. See `coverage`.
        state_keys: for a game learned from a `Simulator`: from the env's own values, as text, to their states.
        agent_ids: for a game learned from an env: what the env calls the agents. By default their names.
        cost_chances: for a cost that is 0 or 1 at random, as one learned from an env may be: sparse `(S * A, S)`, the
            chance that a step has the cost and leads to each state. A share of episodes needs that.

    Each argument is also an attribute.

    Attributes:
        n_states, n_joint_actions, n_agents: `S`, `A` and `N`.
        joint_actions: `(A, N)`, each agent's part in each joint action.
        allowed: `(S, A)`, whether a joint action exists in a state. The rows of one that does not are copies of
            the state's first allowed row.
    """

    rewards: Floats
    action_counts: tuple[int, ...]
    initial: Floats
    discount: float
    name: str
    agent_names: tuple[str, ...]
    state_names: tuple[str, ...]
    action_names: tuple[tuple[str, ...], ...]
    labels: Mapping[str, Floats]
    costs: Mapping[str, Floats]
    cost_chances: Mapping[str, sp.csr_array]
    state_actions: Mapping[int, Menu]
    terminal: tuple[int, ...]
    outcomes: Outcomes | None
    visits: Ints | None
    state_keys: Mapping[str, int]
    agent_ids: tuple[Hashable, ...]
    joint_actions: Ints
    allowed: Bools
    n_states: int
    n_joint_actions: int
    n_agents: int

    def __init__(
        self,
        transitions: ArrayLike | sp.sparray | sp.spmatrix,
        rewards: ArrayLike,
        action_counts: Sequence[int],
        initial: ArrayLike | State | None = None,
        discount: float = 0.99,
        *,
        name: str = "game",
        agent_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
        labels: Mapping[str, ArrayLike] | None = None,
        costs: Mapping[str, ArrayLike] | None = None,
        tasks: Mapping[str, Mapping[str, Any]] | None = None,
        state_actions: Mapping[Any, Sequence[Sequence[str | None]]] | None = None,
        terminal: Iterable[State] = (),
        outcomes: Outcomes | None = None,
        visits: ArrayLike | None = None,
        state_keys: Mapping[str, int] | None = None,
        agent_ids: Sequence[Hashable] | None = None,
        cost_chances: Mapping[str, sp.sparray] | None = None,
    ) -> None:
        self.action_counts = _action_counts(action_counts)
        self.n_agents, self.n_joint_actions = len(self.action_counts), math.prod(self.action_counts)
        self.n_states = self._count_states(transitions, rewards)
        self.discount = check_discount(discount)

        self.name = str(name)
        self.agent_names = names.distinct("agent_names", agent_names, self.n_agents, "agent")
        self.agent_ids = checked_ids(agent_ids, self.agent_names)
        self.state_names = names.distinct("state_names", state_names, self.n_states, "state")
        self._state_indices = {state: s for s, state in enumerate(self.state_names)}
        self.state_keys = MappingProxyType({str(key): self._index(s) for key, s in (state_keys or {}).items()})
        self._has_own_numbers = any(key.lstrip("-").isdigit() for key in self.state_keys)
        self._name_actions(action_names, state_actions or {})
        self.labels = MappingProxyType({label: self._label(label, given) for label, given in (labels or {}).items()})
        self._tasks = {task: copy.deepcopy(dict(terms)) for task, terms in (tasks or {}).items()}

        self._set_tables(transitions, numbers("rewards", rewards))
        self.outcomes = None if outcomes is None else self._matching(outcomes)
        self.terminal = self._terminal(terminal)
        self._set_costs({} if costs is None else costs, cost_chances or {})
        self.initial = self._initial(initial)
        self.visits = None if visits is None else self._visits(visits)
        if self.discount == 1:
            is_end = np.isin(np.arange(self.n_states), self.terminal)
            check_totals_exist(
                self._transitions, self.allowed, self.rewards, is_end, self._choosers(), self.state_names
            )
        check_rewards_fit(self._transitions, self.rewards, self.discount, self.initial, self.agent_names)
        self._built = True

    @classmethod
    def from_outcomes(
        cls, outcomes: Outcomes, n_states: int, action_counts: Sequence[int], **details: Any
    ) -> "MarkovGame":
        """The game whose transitions and expected rewards average `outcomes`. Its env pays the outcome drawn."""
        counts = _action_counts(action_counts)
        check_size(whole_number("n_states", n_states, 1), math.prod(counts), len(counts))
        n_pairs = n_states * math.prod(counts)
        transitions, rewards = averages(checked(outcomes, n_states, n_pairs), n_states, n_pairs)
        return cls(transitions, rewards.reshape(n_states, math.prod(counts), -1), counts, outcomes=outcomes, **details)

    @property
    def transitions(self) -> sp.csr_array:
        """`(S * A, S)`: a new sparse array over the game's read-only buffers."""
        return copy.copy(self._transitions)

    @property
    def tasks(self) -> dict[str, dict[str, Any]]:
        """A copy of the game's named requirements."""
        return copy.deepcopy(self._tasks)

    @property
    def coverage(self) -> Coverage | None:
        """How well each state was tried, if the game is an estimate; else None."""
        return None if self.visits is None else coverage_of(self.visits, self.allowed, self.terminal, self.state_names)

    def replace(self, **changes: Any) -> "MarkovGame":
        """A new game with some arguments changed. New transitions or rewards drop the old `outcomes`.

        New `agent_names` drop the old `agent_ids`. New transitions or terminal states drop the old `cost_chances`,
        and a changed cost drops its own.
        """
        dropped: dict[str, Any] = {"outcomes": None} if {"transitions", "rewards"} & changes.keys() else {}
        if "agent_names" in changes:
            dropped["agent_ids"] = None
        dropped["cost_chances"] = self._chances_left(changes)
        return MarkovGame(**(self._arguments() | dropped | changes))

    def state_index(self, state: Any) -> int:
        """The index of a state given by name or index.

        A game learned from a `Simulator` takes the env's own values too. If those are numbers, a number is no index.
        """
        if self.state_keys:
            if (key := key_of(state)) in self.state_keys:
                return self.state_keys[key]
            if not isinstance(state, str) and (self._has_own_numbers or not isinstance(state, int | np.integer)):
                raise ValueError(f"Learning never saw the state {state!r}.")
        return self._index(state)

    def actions_in(self, state: State) -> Menu:
        """Each agent's action names in a state, with None for an action that it does not have there."""
        return self.state_actions.get(self._index(state), self.action_names)

    def joint_action_names(self, state: State, joint_action: int) -> tuple[str, ...]:
        """What each agent's part of a joint action is called in a state."""
        parts = zip(self.actions_in(state), self.joint_actions[joint_action], strict=True)
        return tuple(str(menu[action]) for menu, action in parts)

    def __repr__(self) -> str:
        return f"<MarkovGame {self.name!r}: {self.n_states} states, actions {self.action_counts}>"

    def __setattr__(self, attribute: str, value: object) -> None:
        if "_built" in self.__dict__:
            self.__delattr__(attribute)
        super().__setattr__(attribute, value)

    def __delattr__(self, attribute: str) -> NoReturn:
        raise AttributeError(f"A MarkovGame cannot be changed; game.replace({attribute}=...) makes a new one.")

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        MarkovGame.__init__(self, **arguments)

    def __deepcopy__(self, memo: object) -> "MarkovGame":
        return self

    def _arguments(self) -> dict[str, Any]:
        plain = "transitions rewards action_counts initial discount name agent_names state_names action_names tasks"
        arguments = {key: getattr(self, key) for key in [*plain.split(), "terminal", "outcomes", "visits"]}
        if self.agent_ids != self.agent_names:  # a sweep knows a game by a digest of these arguments
            arguments["agent_ids"] = self.agent_ids
        arguments["costs"] = SpareCosts(self.costs) if self._has_spare_costs else dict(self.costs)
        mappings = ("labels", "cost_chances", "state_actions", "state_keys")
        return arguments | {key: dict(getattr(self, key)) for key in mappings}

    def _chances_left(self, changes: dict[str, Any]) -> dict[str, sp.csr_array]:
        """The `cost_chances` that still hold after these changes."""
        costs = changes.get("costs", self.costs)
        if {"transitions", "terminal"} & changes.keys() or not isinstance(costs, Mapping):
            return {}
        return {name: own for name, own in self.cost_chances.items() if costs.get(name) is self.costs[name]}

    def _index(self, state: State) -> int:
        if isinstance(state, str):
            names.check_known("state", state, self._state_indices)
            return self._state_indices[state]
        if isinstance(state, bool) or not isinstance(state, int | np.integer) or not 0 <= state < self.n_states:
            raise ValueError(f"A state is a name or an index from 0 to {self.n_states - 1}, not {state!r}.")
        return int(state)

    def _choosers(self) -> Ints:
        """The agents who have a choice in some state that is not terminal."""
        playable = np.delete(self.allowed, self.terminal, axis=0)
        firsts = self.joint_actions[playable.argmax(axis=1)]
        differs = playable[:, :, None] & (self.joint_actions != firsts[:, None])
        return np.flatnonzero(differs.any(axis=(0, 1)))

    def _where(self, pair: int) -> str:
        state, action = divmod(pair, self.n_joint_actions)
        parts = ", ".join(self.joint_action_names(state, action))
        return f"state {state} ({self.state_names[state]}), joint action {action} ({parts})"

    def _count_states(self, transitions: Any, rewards: ArrayLike) -> int:
        shape = layouts.shape_of("rewards", rewards)
        if shape[1:] != (self.n_joint_actions, self.n_agents) or not shape[0]:
            raise ValueError(
                f"rewards must have shape (states, {self.n_joint_actions}, {self.n_agents}) "
                f"for action_counts {self.action_counts}, not {shape}."
                + layouts.advice(transitions, rewards, self.n_joint_actions, self.n_agents)
            )
        check_size(shape[0], self.n_joint_actions, self.n_agents)
        return int(shape[0])

    def _name_actions(
        self, everywhere: Sequence[Sequence[str]] | None, by_state: Mapping[Any, Sequence[Sequence[str | None]]]
    ) -> None:
        if everywhere is not None and len(everywhere) != self.n_agents:
            raise ValueError(f"action_names must hold a list of names for each of the {self.n_agents} agents.")
        self.action_names = tuple(
            names.distinct(f"action_names of {agent}", None if everywhere is None else everywhere[i], count, "action")
            for i, (agent, count) in enumerate(zip(self.agent_names, self.action_counts, strict=True))
        )
        strides = self.n_joint_actions // np.cumprod(self.action_counts)
        self.joint_actions = frozen(np.arange(self.n_joint_actions)[:, None] // strides % self.action_counts)

        counts = dict(zip(self.agent_names, self.action_counts, strict=True))
        menus = {self._index(state): checked_menu(state, menu, counts) for state, menu in by_state.items()}
        self.state_actions = MappingProxyType({s: menu for s, menu in menus.items() if menu != self.action_names})
        self.allowed = frozen(allowed_pairs(self.n_states, self.joint_actions, self.state_actions))

    def _label(self, label: str, given: Any) -> Floats:
        names.check_distinct("Labels", [label])
        if label in self._state_indices:
            raise ValueError(f"The label {label!r} is also a state's name, so a requirement could mean either.")
        items = [given] if isinstance(given, str) else given
        if isinstance(items, list | tuple | set | frozenset) and all(isinstance(item, str) for item in items):
            return frozen(np.isin(np.arange(self.n_states), [self._index(item) for item in items]).astype(float))
        weights = numbers(f"The label {label!r}", given)
        if weights.shape != (self.n_states,) or not np.isfinite(weights).all():
            raise ValueError(f"The label {label!r} must be {self.n_states} finite weights or a list of state names.")
        return frozen(weights)

    def _set_tables(self, transitions: Any, rewards: Floats) -> None:
        states, actions = self.allowed.shape
        shape = layouts.shape_of("transitions", transitions)
        if shape not in ((states, actions, states), (states * actions, states)) or layouts.is_by_action(transitions):
            raise ValueError(
                f"transitions must have shape {(states, actions, states)} or {(states * actions, states)} "
                f"to agree with rewards of shape {rewards.shape}, not {shape}."
                + layouts.advice(transitions, rewards, actions, self.n_agents)
            )
        infinite = ~np.isfinite(rewards).all(axis=2) & self.allowed
        forbidden = layouts.FORBIDDEN * bool(np.isneginf(rewards[infinite]).any())
        refuse_rows(f"{forbidden}Rewards must be finite", np.flatnonzero(infinite), self._where)
        given: Any = transitions if sp.issparse(transitions) else numbers("transitions", transitions)
        matrix = sp.csr_array(given.reshape((states * actions, states)), dtype=np.float64, copy=True)
        matrix = stochastic_rows("Transition probabilities", matrix, self.allowed.ravel(), self._where)
        if not self.allowed.all():
            rows = stand_ins(self.allowed)
            entries = int(np.diff(matrix.indptr)[rows].sum(dtype=np.int64))
            whole_number("This game's number of transition probabilities", entries, 0, TRANSITION_LIMIT)
            matrix, rewards = matrix[rows], rewards.reshape(len(rows), -1)[rows].reshape(rewards.shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        matrix.data, matrix.indices, matrix.indptr = (
            frozen(a.copy()) for a in (matrix.data, matrix.indices, matrix.indptr)
        )
        self._transitions, self.rewards = matrix, frozen(rewards)

    def _set_costs(self, costs: Mapping[str, ArrayLike], chances: Mapping[str, sp.sparray]) -> None:
        self._has_spare_costs = isinstance(costs, SpareCosts)
        if isinstance(costs, SpareCosts):
            costs = costs.fitting(lambda name: name in self.labels or name in self._state_indices, self.allowed.shape)
        check_cost_names(costs, self.labels, self._state_indices)
        tables = {name: checked_cost(name, costs[name], self.allowed, self.terminal, self._where) for name in costs}
        self.costs, found = MappingProxyType(tables), {}
        for name, given in chances.items():
            names.check_known("cost", name, tables)
            found[name] = checked_chances(name, given, tables[name], self._transitions, self.allowed)
        self.cost_chances = MappingProxyType(found)

    def _matching(self, given: Outcomes) -> Outcomes:
        outcomes = checked(given, self.n_states, self.allowed.size)
        if outcomes.rewards.shape[1] != self.n_agents:
            raise ValueError(f"Each outcome must have {self.n_agents} rewards, not {outcomes.rewards.shape[1]}.")
        transitions, rewards = averages(outcomes, self.n_states, self.allowed.size)
        transitions = stochastic_rows("Outcome probabilities", transitions, self.allowed.ravel(), self._where)
        margin = 1e-6 * np.abs(outcomes.rewards).max(axis=0)
        agree = (np.abs(rewards - self.rewards.reshape(rewards.shape)) <= margin).all(axis=1)
        agree &= abs(transitions - self._transitions).sum(axis=1) <= 1e-6
        wrong = np.flatnonzero(~agree & self.allowed.ravel())
        refuse_rows("Outcomes must average to the transitions and rewards", wrong, self._where)
        return outcomes

    def _terminal(self, given: Iterable[State]) -> tuple[int, ...]:
        states = sorted({self._index(state) for state in ([given] if isinstance(given, str) else given)})
        owner = np.repeat(np.array(states, dtype=np.intp), self.n_joint_actions)
        pairs = owner * self.n_joint_actions + np.tile(np.arange(self.n_joint_actions), len(states))
        rows = self._transitions[pairs]
        leaves = (np.diff(rows.indptr) > 1) | (rows.indices[rows.indptr[:-1]] != owner)
        pays = self.rewards[states].any(axis=2).ravel()
        refuse_rows("A terminal state must lead to itself and pay nothing", pairs[leaves | pays], self._where)
        return tuple(states)

    def _visits(self, given: ArrayLike) -> Ints:
        visits = np.asarray(given)
        if visits.shape != self.allowed.shape or visits.dtype.kind not in "iu" or (visits < 0).any():
            raise ValueError(f"visits must be counts of shape {self.allowed.shape}.")
        return frozen(visits.astype(np.intp))

    def _initial(self, given: Any) -> Floats:
        if given is None:
            start = np.ones(self.n_states)
            start[list(self.terminal)] = 0
            start /= max(start.sum(), 1)
        elif isinstance(given, str | int | np.integer):
            start = 1.0 * (np.arange(self.n_states) == self._index(given))  # type: ignore[arg-type]
        else:
            start = numbers("initial", given)
        if start.shape != (self.n_states,):
            raise ValueError(f"initial must have shape ({self.n_states},), not {start.shape}.")

        def where(s: int) -> str:
            return f"state {s} ({self.state_names[s]}): {start[s]}"

        wrong = ~(np.isfinite(start) & (start >= 0))
        refuse_rows("initial must be finite and not negative", np.flatnonzero(wrong), where)
        ends = np.array(self.terminal, dtype=np.intp)
        refuse_rows("Play cannot start in a terminal state", ends[start[ends] > 0], where)
        row = stochastic_rows("Start probabilities", sp.csr_array(start[None]), np.ones(1, bool), lambda _: "initial")
        return frozen(row.toarray()[0].copy())


def with_drawn_tables(game: MarkovGame, **tables: Any) -> MarkovGame:
    """As `replace`, with no checks. It is for the hundreds of games that are drawn around one estimate."""
    drawn = object.__new__(MarkovGame)
    vars(drawn).update(vars(game), outcomes=None, _transitions=tables.pop("transitions"), **tables)
    return drawn


def _action_counts(given: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(given) != 1 or not len(given):
        raise ValueError(f"action_counts must list each agent's number of actions, not {given!r}.{layouts.ORDER}")
    return tuple(whole_number("Each of action_counts", count, 1) for count in given)
