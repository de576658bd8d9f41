"""A game from an OpenSpiel game of perfect information.

A *position* is what OpenSpiel calls a state: it holds the whole history. Positions with the same key are one state
here, and the first found stands for them all. A step runs from one decision to the next, through any chance nodes.
"""

import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from dbce_envs.importers.payoffs import STATE
from dbce_envs.importers.rules import Labels, from_rule
from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import check_discount, whole_number

WAIT = "wait"
"""The one action of a player who has no move."""

CHANCE_LIMIT = 200_000
"""The most chance outcomes between one decision and the next."""

_NO_MOVE = -1
_LONGEST_NAME = 200


class Key(NamedTuple):
    """What makes two positions one state."""

    value: Hashable
    mover: int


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
    state shows the time. If two positions of one state are seen to go on differently, there is a warning.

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
        return (lambda key: weigh(key.value if state else positions.first[key])) if callable(weigh) else weigh

    model = from_rule(
        positions.rule,
        positions.starts(),
        positions.actions,
        discount=discount,
        name=game.get_type().short_name,
        labels={label: on_keys(weigh) for label, weigh in (labels or {}).items()},
        state_name=lambda key: STATE if one_shot else _name(key.value),
        max_states=max_states,
    )
    if (mixed := positions.mixed_state()) is not None:
        warnings.warn(
            f"The state {_name(mixed.value)!r} is not Markov: two of its positions go on differently, and the first "
            "stands for both. Give a state that tells them apart. If the game's length is the cause, "
            "use state=lambda position: (str(position), position.move_number()).",
            stacklevel=2,
        )
    return model


class Positions:
    """Plays a game for `from_rule`.

    Attributes:
        first: the position that stands for each state.
    """

    def __init__(self, game: Any, value: Callable[[Any], Hashable], max_states: int) -> None:
        self._game, self._value, self._max_states = game, value, max_states
        self._players = range(game.num_players())
        self.first: dict[Key, Any] = {}
        self._last: dict[Key, Any] = {}
        self._menus: list[dict[str, int]] = []

    def starts(self) -> dict[Key, float]:
        odds: Any = Counter()
        for probability, position in _after_chance(self._game.new_initial_state()):
            if position.is_terminal():
                raise ValueError(f"{self._game} can be over before anyone has moved, and play cannot start there.")
            odds[self._kept(position)] += probability
        return dict(odds)

    def actions(self, key: Key) -> dict[str, list[str]]:
        """Each player's actions in a state. `rule` is then asked about this state, and no other."""
        position, self._menus = self.first[key], []
        for player, moves in enumerate(self._moves(position)):
            words = (WAIT if move == _NO_MOVE else _name(position.action_to_string(player, move)) for move in moves)
            self._menus.append(dict(zip(names.unique(words), moves, strict=True)))
        return {f"player_{player}": list(menu) for player, menu in enumerate(self._menus)}

    def rule(self, key: Key, actions: tuple[str, ...]) -> Iterator[tuple[float, Key | None, list[float]]]:
        moves = [menu[action] for menu, action in zip(self._menus, actions, strict=True)]
        for probability, after, rewards in _step(self.first[key], moves):
            yield probability, None if after.is_terminal() else self._kept(after), rewards

    def mixed_state(self) -> Key | None:
        """A state whose first and last positions differ in what can follow, if there is one."""
        return next((key for key, last in self._last.items() if self._fate(last) != self._fate(self.first[key])), None)

    def _fate(self, position: Any) -> Counter[Hashable]:
        """What each joint action leads to. Their names play no part, so mirror images agree."""
        fates = Counter[Hashable]()
        for moves in itertools.product(*self._moves(position)):
            odds: Any = Counter()
            for probability, after, rewards in _step(position, list(moves)):
                odds[None if after.is_terminal() else self._key(after), *(round(r, 8) for r in rewards)] += probability
            fates[frozenset((outcome, round(p, 8)) for outcome, p in odds.items() if p)] += 1
        return fates

    def _moves(self, position: Any) -> list[list[int]]:
        together, mover = position.is_simultaneous_node(), position.current_player()
        return [
            ((together or player == mover) and position.legal_actions(player)) or [_NO_MOVE] for player in self._players
        ]

    def _key(self, position: Any) -> Key:
        key = Key(self._value(position), int(position.current_player()))
        try:
            hash(key)
        except TypeError:
            raise TypeError(f"A state must be hashable, such as a string or a tuple, not {key.value!r}.") from None
        return key

    def _kept(self, position: Any) -> Key:
        key = self._key(position)
        if self.first.setdefault(key, position) is not position:
            self._last[key] = position
        elif len(self.first) > self._max_states:
            raise ValueError(
                f"{self._game} has more than {self._max_states:,} states. Load a smaller game, "
                "give a coarser state=lambda position: ..., or raise max_states."
            )
        return key


def _step(position: Any, moves: list[int]) -> Iterator[tuple[float, Any, list[float]]]:
    """The positions that a joint action leads to, each with its probability and the returns gained on the way."""
    before, child = position.returns(), position.clone()
    if position.is_simultaneous_node():
        child.apply_actions(moves)
    else:
        child.apply_action(moves[position.current_player()])
    for probability, after in _after_chance(child):
        yield probability, after, [now - then for now, then in zip(after.returns(), before, strict=True)]


def _after_chance(position: Any) -> Iterator[tuple[float, Any]]:
    waiting, count = [(1.0, position)], 0
    while waiting:
        probability, position = waiting.pop()
        if not position.is_chance_node():
            yield probability, position
            continue
        outcomes = [(move, odds) for move, odds in position.chance_outcomes() if odds]
        if (count := count + len(outcomes)) > CHANCE_LIMIT:
            raise ValueError(f"{position.get_game()} has more than {CHANCE_LIMIT:,} chance outcomes in one step.")
        waiting += [(probability * odds, position.child(move)) for move, odds in reversed(outcomes)]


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


def _name(value: object) -> str:
    """One line, with a slash for each line break."""
    lines = (" ".join(line.split()) for line in names.of(value).splitlines())
    return "/".join(filter(None, lines))[:_LONGEST_NAME].strip() or "blank"
