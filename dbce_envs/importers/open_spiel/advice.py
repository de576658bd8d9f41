"""What to add to a state that is not Markov. The advice is tried on the game before it is given."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from dbce_envs.importers.open_spiel.comparison import DECIMALS, Conflict, find_conflict
from dbce_envs.importers.open_spiel.positions import Positions, TooManyStatesError, one_line


class Feature(NamedTuple):
    """A fact about a position: in words, as code for the user to copy, and as the same code to run here."""

    words: str
    code: str
    of: Callable[[Any], Hashable]


TEXT = Feature("the position's text", "str(position)", str)
LEGAL_ACTIONS = Feature(
    "the legal actions",
    "tuple(tuple(position.legal_actions(i)) for i in range(position.num_players()))",
    lambda position: tuple(tuple(position.legal_actions(i)) for i in range(position.num_players())),
)
GAINERS = Feature(
    "who has gained so far",
    "tuple(r > 0 for r in position.returns())",
    lambda position: tuple(r > 0 for r in position.returns()),
)
RETURNS = Feature(
    "the returns so far",
    f"tuple(round(r, {DECIMALS}) for r in position.returns())",
    lambda position: tuple(round(r, DECIMALS) for r in position.returns()),
)
DECISIONS = Feature(
    "the number of the players' moves",
    "sum(move.player >= 0 for move in position.full_history())",
    lambda position: sum(move.player >= 0 for move in position.full_history()),
)
MOVES = Feature("the number of moves", "position.move_number()", lambda position: position.move_number())
HISTORY = Feature("the history", "tuple(position.history())", lambda position: tuple(position.history()))


def warning(positions: Positions, conflict: Conflict, has_labels: bool) -> str:
    """Names a state that is not Markov, and gives a `state` to use instead."""
    features, fits = _remedy(positions, conflict)
    own_state = positions.value is not str
    parts = ["my_state(position)" if own_state else TEXT.code, *(feature.code for feature in features)]
    sentences = [
        f"The state {one_line(positions.value(conflict.first))!r} is not Markov: two of its positions go on "
        "differently, and the first stands for both.",
        f"The state leaves out {' and '.join(feature.words for feature in features)}.",
    ]
    if not fits:
        sentences.append(
            f"That would make more than {positions.max_states:,} states, so the state below could not be tried. "
            "It needs a smaller or shorter game, or a higher max_states."
        )
    if own_state:
        sentences.append("Below, my_state is the function that you gave.")
    if has_labels:
        sentences.append("Your labels will be given the whole tuple.")
    sentences.append(f"Use state=lambda position: ({', '.join(parts)})")
    return " ".join(sentences)


def _remedy(positions: Positions, conflict: Conflict) -> tuple[list[Feature], bool]:
    """Features that leave no conflict, and whether the states that they make fit in `max_states`.

    Each round adds one that is new, since the positions of a conflict agree in all the earlier ones.
    """
    features: list[Feature] = []
    remaining: Conflict | None = conflict
    while remaining is not None:
        features.append(_telling_feature(remaining))
        finer = Positions(positions.game, _extended(positions.value, features), positions.max_states)
        try:
            finer.explore()
        except TooManyStatesError:
            return features, False
        remaining = find_conflict(finer)
    return features, True


def _telling_feature(conflict: Conflict) -> Feature:
    """The likeliest cause among the features in which two positions differ. Those that make few states come first."""
    clocks = [MOVES]
    if conflict.first.get_game().get_type().chance_mode.name != "DETERMINISTIC":
        clocks = [DECISIONS, MOVES]  # most limits on the length do not count chance moves
    others = [TEXT, LEGAL_ACTIONS, GAINERS, RETURNS]
    candidates = clocks + others if conflict.in_length else others + clocks
    for feature in [*candidates, HISTORY]:
        if feature.of(conflict.first) != feature.of(conflict.other):
            return feature
    raise ValueError(
        "The same moves led to different states. The state must depend on the position alone, "
        "and the game must draw nothing outside its chance nodes."
    )


def _extended(value: Callable[[Any], Hashable], features: Sequence[Feature]) -> Callable[[Any], Hashable]:
    functions = [value, *(feature.of for feature in features)]
    return lambda position: tuple(function(position) for function in functions)
