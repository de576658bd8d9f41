"""A game with one agent, from a Gymnasium env that has a `P` table as the toy-text envs do."""

from collections.abc import Iterator
from typing import Any

import gymnasium

from dbce_envs.importers.rules import Labels, from_rule
from dbce_envs.importers.wrappers import warn_of_wrappers, wrappers
from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import whole_number

_CHANGING = (gymnasium.ActionWrapper, gymnasium.RewardWrapper)


def from_gymnasium(
    env: gymnasium.Env[Any, Any], *, discount: float = 0.99, start: int | None = None, labels: Labels | None = None
) -> MarkovGame:
    """The game in `env.unwrapped.P`, whose states and actions keep their numbers. The time limit is left out.

    A state that only terminating steps enter, such as a hole in FrozenLake, is terminal. Any other terminating
    step leads to an added last state, `end`.

    Args:
        start: by default, the env's `initial_state_distrib`.
        labels: for each label, a function that gives the weight of a state's number.
    """
    base: Any = getattr(env, "unwrapped", None)
    spaces = [getattr(base, space, None) for space in ("observation_space", "action_space")]
    if not hasattr(base, "P") or not all(isinstance(space, gymnasium.spaces.Discrete) for space in spaces):
        raise TypeError(f"from_gymnasium needs an env with Discrete spaces and a table P, like FrozenLake, not {env}.")
    _check_table_is_true(env)
    states, actions = range(base.observation_space.n), range(base.action_space.n)
    if start is not None:
        initial = dict.fromkeys(states, 0.0) | {whole_number("start", start, 0, len(states) - 1): 1.0}
    elif len(getattr(base, "initial_state_distrib", ())) == len(states):
        initial = dict(enumerate(base.initial_state_distrib))
    else:
        raise ValueError(f"{base} has no initial_state_distrib: give a start.")

    entered: dict[bool, set[int]] = {True: set(), False: set()}
    for state in states:
        for action in actions:
            for probability, after, _, ended in _entries(base.P, state, action, states):
                if probability:
                    entered[bool(ended)].add(after)
    over = {state for state in entered[True] - entered[False] if not initial[state]}

    def rule(state: int, joint_action: tuple[int, ...]) -> Iterator[tuple[float, int | None, list[float]]]:
        for probability, after, reward, ended in base.P[state][joint_action[0]]:
            yield probability, None if ended and after not in over else after, [reward]

    return from_rule(
        rule,
        initial,
        {"agent_0": actions},
        discount=discount,
        name=type(base).__name__ if env.spec is None else env.spec.id,
        labels=labels,
        terminal=over.__contains__,
        state_name="state_{}".format,
    )


def _check_table_is_true(env: Any) -> None:
    if getattr(env.unwrapped, "fickle_passenger", False):
        raise ValueError("A fickle passenger changes the state outside the table P, so P is not this env's model.")
    for wrapper in wrappers(env):
        if isinstance(wrapper, _CHANGING):
            raise ValueError(
                f"The wrapper {type(wrapper).__name__} changes actions or rewards, which the table P does not show. "
                "Pass env.unwrapped for the game without it."
            )
    warn_of_wrappers(env, "The table P does not show that, so this is the game of env.unwrapped.", stacklevel=3)


def _entries(table: Any, state: int, action: int, states: range) -> Any:
    try:
        entries = table[state][action]
        if all(len(entry) == 4 and int(entry[1]) in states for entry in entries):
            return entries
    except (LookupError, TypeError):
        pass
    raise ValueError(f"P[{state}][{action}] must list (probability, next state, reward, terminated) entries.")
