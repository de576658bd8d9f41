"""Loading an OpenSpiel game, and naming and labelling its states."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

from dbce_envs.importers.open_spiel import advice
from dbce_envs.importers.open_spiel.comparison import find_conflict
from dbce_envs.importers.open_spiel.positions import OVER_AT_START, Key, Positions, one_line
from dbce_envs.importers.payoffs import STATE
from dbce_envs.importers.rules import Labels, from_rule
from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import check_discount, whole_number


def from_open_spiel(
    game: Any,
    *,
    state: Callable[[Any], Hashable] | None = None,
    discount: float = 0.99,
    labels: Labels | None = None,
    max_states: int = 20_000,
) -> MarkovGame:
    """The Markov game of an OpenSpiel game with simultaneous moves or turns, and nothing hidden.

    Every final position becomes the one terminal state `end`. A limit on the game's length is left out, unless the
    state shows the time. If two positions of one state are seen to go on differently, a warning gives a better `state`.

    What chance pays before the first decision is added to the first step. If it ends the game, play starts in the
    state `over_at_start`, whose one step pays the returns.

    Args:
        game: a `pyspiel.Game`, or text for `pyspiel.load_game` such as `"pig(winscore=10)"`.
        state: gives a hashable value for a position, by default its text. Positions with the same value and the
            same player to move are one state.
        discount: for each decision, so in a game of turns for each turn.
        labels: for each label, a function that gives the weight of such a value, or with no `state` of a position.
        max_states: stops a game that is too large.
    """
    check_discount(discount)
    game = _loaded(game)
    positions = Positions(game, state or str, whole_number("max_states", max_states, 1))
    one_shot = state is None and game.get_type().information.name == "ONE_SHOT"

    def on_keys(weigh: Any) -> Any:
        def weight(key: Key) -> Any:
            if key == OVER_AT_START:
                return 0.0  # as in `end`
            return weigh(key.value if state else positions.first[key])

        return weight if callable(weigh) else weigh  # `from_rule` refuses the latter

    def state_name(key: Key) -> str:
        if one_shot:
            return STATE
        if key.owed:
            return f"{one_line(key.value)} (start)"
        return one_line(key.value)

    model = from_rule(
        positions.rule,
        positions.starts(),
        positions.actions,
        discount=discount,
        name=game.get_type().short_name,
        labels={label: on_keys(weigh) for label, weigh in (labels or {}).items()},
        state_name=state_name,
        max_states=max_states + 1,  # `positions` keeps the limit, and does not count OVER_AT_START
    )
    if conflict := find_conflict(positions):
        warnings.warn(advice.warning(positions, conflict, has_labels=bool(labels)), stacklevel=2)
    return model


def _loaded(game: Any) -> Any:
    """A `pyspiel.Game` that is a Markov game."""
    try:
        import pyspiel
    except ImportError:
        raise ImportError('OpenSpiel needs the extra "openspiel": pip install ".[openspiel]" in a checkout.') from None
    if isinstance(game, str):
        if (name := game.partition("(")[0]) not in pyspiel.registered_names():
            raise ValueError(names.unknown("OpenSpiel game", name, pyspiel.registered_names()))
        try:
            game = pyspiel.load_game(game)
        except pyspiel.SpielError as error:
            raise ValueError(f"OpenSpiel cannot load {game!r}: {error}") from None
        except IndexError:  # how a game such as nfg_game reports a parameter that it lacks
            raise ValueError(f"OpenSpiel cannot load {game!r}: it may need a parameter, such as filename.") from None
    if not isinstance(game, pyspiel.Game):
        raise TypeError(f"from_open_spiel takes a pyspiel.Game or its name, not {type(game).__name__}.")
    kind = game.get_type()
    if kind.information.name == "IMPERFECT_INFORMATION":
        raise ValueError(
            f"{kind.short_name} has hidden information. In a Markov game every agent sees the whole state, so its "
            "equilibria would be those of another game, in which nothing is hidden."
        )
    if kind.dynamics.name == "MEAN_FIELD":
        raise ValueError(f"{kind.short_name} is a mean-field game, whose rewards depend on a whole population.")
    if kind.chance_mode.name == "SAMPLED_STOCHASTIC":
        raise ValueError(f"{kind.short_name} draws its chance moves itself, and does not tell their probabilities.")
    return game
