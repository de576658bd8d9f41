"""An env with no table, as a source of steps."""

from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dbce_envs.importers.adapters import Env
from dbce_envs.importers.rules import Costs, Labels, checked_cost_functions, label_weights
from dbce_envs.model.checks import check_discount, whole_number

StateOf = Callable[[Any, Any], Hashable]
"""From the env and the agents' observations to the state."""


class DefaultLength(int):
    """An `episode_steps` that nobody gave. Unlike a given one, it grows while what lies beyond it can matter."""


EPISODE_STEPS = DefaultLength(250)


@dataclass(frozen=True, repr=False)
class Simulator:
    """Any env with finitely many states and actions, for `solve`, `certify`, the baselines, `rollout` and sweeps.

    `dbce_solver.neural` takes one with any number of states, which may then be arrays.

    It may be a PettingZoo parallel or AEC env, or a Gymnasium env. The last has one agent, unless it pays a reward for
    each part of its action, or has a tuple of observations to match a tuple of actions.

    Args:
        env: the env, or a function that makes one. Only a function lets several processes take steps.
        state: `state(env, observations)` gives a hashable state, which must decide what can happen next. Text is
            also the state's name. By default `env.state()` if the env has that and a `state_space`, else all
            observations.
        labels: for each label, a function that gives the weight of a state. With no `state`, it is given the
            observations: a Gymnasium env's as they are, and a PettingZoo env's by the agent's id, or else by its place.
        costs: for each cost, a function `(state, actions, infos)` that gives a number for a step, and may be random.
            It gets the state before the step, as a label does, and the env's own actions and infos. No function is
            needed for `info["cost"]`, for the cost in a step of six values, or for the names in `info["costs"]`.
        discount: of each step. In a turn-based env a step is one turn.
        episode_steps: an episode is cut off after this many steps, which does not end the game. By default that is
            250, or more while the states beyond can matter.
        ends_on_truncation: whether the game is over when the env truncates an episode. Otherwise a truncation is a
            time limit, and values are those of play that goes on.
        max_states: stops an env whose states never run out.
    """

    env: Env | Callable[[], Env]
    _: KW_ONLY
    state: StateOf | None = None
    labels: Labels | None = None
    costs: Costs | None = None
    discount: float = 0.99
    episode_steps: int = EPISODE_STEPS
    ends_on_truncation: bool = False
    max_states: int = 10_000

    def __post_init__(self) -> None:
        if not callable(self.env) and not hasattr(self.env, "step"):
            raise TypeError(f"A Simulator needs an env, or a function that makes one, not {self.env!r}.")
        if self.state is not None and not callable(self.state):
            raise TypeError(f"state must be a function of the env and the observations, not {self.state!r}.")
        if not isinstance(self.ends_on_truncation, bool):
            raise TypeError(f"ends_on_truncation must be True or False, not {self.ends_on_truncation!r}.")
        whole_number("episode_steps", self.episode_steps, 1)
        whole_number("max_states", self.max_states, 1)
        check_discount(self.discount)
        label_weights(self.labels, [])  # a mistake should not wait for the steps
        checked_cost_functions(self.costs, self.labels, "the state, the actions and the infos")

    @property
    def makes_envs(self) -> bool:
        """Whether it was given a function."""
        return isinstance(self.env, type) or not hasattr(self.env, "step")

    def __repr__(self) -> str:
        return f"<Simulator of {getattr(self.env, '__name__', type(self.env).__name__)}>"
