"""A game that has a table, as a `Simulator`. A network steps its env like any other, and never reads the table."""

from functools import partial
from typing import Any

from gymnasium import spaces

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator
from dbce_envs.model.checks import Floats
from dbce_solver.neural.question import Question
from dbce_solver.requirements import Requirement, state_weights
from dbce_solver.sources import Source, game_of, is_bare


def simulator_of(source: Source, asked: Requirement | None) -> tuple[Simulator, MarkovGame | None]:
    """The simulator to play, and the source's game if it has one. A state that is `asked` about becomes a label."""
    if isinstance(source, Simulator):
        return source, None
    game = game_of(source)
    if not is_bare(source):
        raise TypeError("This env has wrappers, or code of its own. To play through them, give it to a Simulator.")
    named = [*game.labels, *Question(asked, game.agent_names, game.discount, has_numbers=True).names]
    labels = {name: partial(_weight, state_weights(game, name)) for name in named if name not in game.costs}
    return Simulator(partial(_Numbered, game), labels=labels, discount=game.discount), game


class _Numbered(MarkovGameEnv):
    """Its state is an index, which takes less room than a one-hot row."""

    def __init__(self, game: MarkovGame) -> None:
        super().__init__(game, max_cycles=None)
        self.state_space = spaces.Discrete(game.n_states)  # type: ignore[assignment]

    def state(self) -> Any:
        return self.state_index


def _weight(weights: Floats, observations: Any) -> float:
    """A label is given the agents' observations, which are one-hot."""
    return float(weights[observations[0].argmax()])
