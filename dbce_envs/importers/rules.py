"""A game from a Python function that gives the outcomes of a state and a joint action."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from dbce_envs.importers.builder import END, Builder, Choices
from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import check_size, one_number, real_number, whole_number
from dbce_envs.model.costs import check_cost_names

Rule = Callable[[Any, tuple[Any, ...]], Iterable[tuple[float, Any, Sequence[float]]]]
Actions = Mapping[str, Iterable[Any]]
Labels = Mapping[str, Callable[[Any], float]]
Costs = Mapping[str, Callable[..., float]]

OUTCOME_LIMIT = 5_000_000


def from_rule(
    rule: Rule,
    start: Hashable | list[Any] | Mapping[Any, float],
    actions: Actions | Callable[[Any], Actions],
    *,
    discount: float = 0.99,
    name: str | None = None,
    labels: Labels | None = None,
    costs: Costs | None = None,
    tasks: Mapping[str, Mapping[str, Any]] | None = None,
    terminal: Callable[[Any], bool] | None = None,
    state_name: Callable[[Any], str] = names.of,
    max_states: int = 100_000,
) -> MarkovGame:
    """The game of all the states that `rule` reaches from `start`, numbered in the order found.

    A state is any hashable value but None. An action is any value.

    Args:
        rule: `rule(state, joint_action)` returns or yields every outcome as `(probability, next_state, rewards)`.
            The joint action and the rewards have an item for each agent. A next state of None ends the game.
        start: a state, a list of equally likely states, or a dict of their probabilities.
        actions: a dict from each agent's name to its actions, or a function that gives one for a state.
        name: by default the rule's.
        labels: for each label, a function that gives a state's weight, such as True or False.
        costs: for each cost, a function of the state and the joint action, as the rule gets them, that gives a number.
        terminal: says whether the game is over in a state. Neither `rule` nor `actions` is asked about such a state.
        state_name: by default text stays as it is, and `(1, "a")` is called `1_a`.
        max_states: stops a rule whose states never run out.
    """
    whole_number("max_states", max_states, 1)
    costs = checked_cost_functions(costs, labels, "the state and the joint action")
    starts = _starts(start)
    states, index = list(starts), {state: s for s, state in enumerate(starts)}
    fixed = None if callable(actions) else _options(actions, "")
    agents: list[str] = []
    choices: list[Choices | None] = []
    found, spent = [], []
    for s, state in enumerate(states):  # the list grows on the way
        if terminal is not None and terminal(state):
            choices.append(None)
            continue
        options = fixed or _options(actions(state), f" in state {state!r}")  # type: ignore[operator]
        agents = agents or list(options)
        if options.keys() != set(agents):
            raise ValueError(f"Every state needs the agents {agents}, but {state!r} has {list(options)}.")
        menus = [options[agent] for agent in agents]
        choices.append(tuple(map(tuple, menus)))
        check_size(len(states), math.prod(map(len, menus)), len(agents))
        joint_actions = itertools.product(*(menu.values() for menu in menus))
        for words, joint_action in zip(itertools.product(*menus), joint_actions, strict=True):
            for probability, after, rewards in _outcomes(rule, state, joint_action):
                if after is not None and after not in index:
                    if len(states) >= max_states:
                        raise ValueError(
                            f"The rule reaches more than {max_states:,} states, such as {after!r}. "
                            "Bound what grows in them, or raise max_states."
                        )
                    index[after] = len(states)
                    states.append(after)
                found.append((s, words, probability, END if after is None else index[after], rewards))
            if costs:
                spent.append((s, words, {name: cost_of(name, costs[name], state, joint_action) for name in costs}))
            if len(found) > OUTCOME_LIMIT:
                raise ValueError(f"The rule gives more than {OUTCOME_LIMIT:,} outcomes. Build such a game from arrays.")

    builder = Builder(agents, names.unique(map(state_name, states)), choices)
    for s, words, probability, target, rewards in found:
        builder.add(builder.pair(s, words), probability, target, rewards)
    return builder.build(
        [starts.get(state, 0.0) for state in states],
        label_weights(labels, states),
        costs={name: {builder.pair(s, words): own[name] for s, words, own in spent} for name in costs},
        discount=discount,
        name=name or getattr(rule, "__name__", "game").strip("<>"),
        tasks=tasks,
    )


def label_weights(labels: Labels | None, states: Sequence[Any]) -> dict[str, list[float]]:
    """Each label's function, applied to every state."""
    weights = {}
    for label, weigh in (labels or {}).items():
        if not callable(weigh):
            raise TypeError(f"The label {label!r} must be a function of the state, not {weigh!r}.")
        weights[label] = [weigh(state) for state in states]
    return weights


def checked_cost_functions(costs: Costs | None, labels: Labels | None, arguments: str) -> Costs:
    """`arguments` says in words what each is a function of."""
    if costs is None:
        return {}
    check_cost_names(costs, labels or ())
    for name, function in costs.items():
        if not callable(function):
            raise TypeError(f"The cost {name!r} must be a function of {arguments}, not {function!r}.")
    return costs


def cost_of(name: str, function: Callable[..., Any], state: Any, actions: Any, *more: Any) -> float:
    """What a user's function gives for one step. True counts as 1."""
    try:
        given = function(state, actions, *more)
    except Exception as error:
        error.add_note(f"The cost {name!r} was asked about state {state!r} and actions {actions!r}.")
        raise
    if (number := one_number(given)) is None or not math.isfinite(number):
        raise ValueError(
            f"The cost {name!r} must be a finite number, but in state {state!r}, after {actions!r}, it is {given!r}."
        )
    return number


def _starts(start: Any) -> dict[Any, float]:
    try:
        if isinstance(start, Mapping):
            starts = {state: real_number("A start probability", odds) for state, odds in start.items()}
        else:
            listed = dict.fromkeys(start if isinstance(start, list | range) else [start])
            starts = dict.fromkeys(listed, 1 / max(len(listed), 1))
    except TypeError:
        starts = {}
    if not starts or None in starts:
        raise ValueError(f"start must be a hashable state but None, or a list or dict of such states, not {start!r}.")
    return starts


def _options(actions: Any, where: str) -> dict[str, dict[str, Any]]:
    """For each agent, its actions by name."""
    if not isinstance(actions, Mapping) or not actions:
        raise TypeError(f"The actions{where} must be a dict from each agent's name to its actions, not {actions!r}.")
    options = {}
    for agent, given in actions.items():
        values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | set | frozenset) else []
        if not values:
            raise ValueError(f"{agent} needs a list of at least one action{where}, not {given!r}.")
        words = list(map(names.of, values))
        names.check_distinct(f"The actions of {agent}{where}", words)
        options[agent] = dict(zip(words, values, strict=True))
    return options


def _outcomes(rule: Rule, state: Any, joint_action: tuple[Any, ...]) -> list[tuple[float, Any, list[float]]]:
    """The outcomes that can happen. The model checks the numbers themselves."""
    try:
        given: Any = rule(state, joint_action)
        given = list(given) if isinstance(given, Iterable) else given
    except Exception as error:
        error.add_note(f"The rule was asked about state {state!r} and joint action {joint_action!r}.")
        raise
    try:
        outcomes = [(float(odds), after, list(map(float, rewards))) for odds, after, rewards in given]
        for _, after, rewards in outcomes:
            hash(after)
            if len(rewards) != len(joint_action):
                raise ValueError(f"{len(rewards)} rewards for {len(joint_action)} agents")
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(
            f"In state {state!r}, after {joint_action!r}, the rule gave {given!r}. It must give a list of "
            f"(probability, hashable next state, a reward for each agent): {error}."
        ) from None
    return [outcome for outcome in outcomes if outcome[0]]
