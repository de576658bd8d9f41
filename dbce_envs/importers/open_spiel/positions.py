"""The positions of an OpenSpiel game, merged into states and offered as a rule."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from dbce_envs.importers.open_spiel.steps import NO_MOVE, Draws, after_chance, after_moves, legal_moves
from dbce_envs.model import names

WAIT = "wait"
"""The one action of a player who has no move."""

_LONGEST_NAME = 200


class TooManyStatesError(ValueError):
    """The game has more than `max_states`."""


class Key(NamedTuple):
    """What makes two positions one state.

    Attributes:
        owed: what chance paid before the first decision, if anything. The step from this state pays it, so a later
            visit to the same position is another state.
    """

    value: Hashable
    mover: int
    owed: tuple[float, ...] = ()


OVER_AT_START = Key("over_at_start", mover=-4)  # OpenSpiel's number for the player of a final position
"""Where play starts if chance has ended the game already. Its one step pays the returns, and leads to the end."""


class Route(NamedTuple):
    """The way to a position, which takes far less memory than the position. The game's opening has no `moves`."""

    origin: Any
    moves: Sequence[int]
    draws: Draws

    def position(self) -> Any:
        position = after_moves(self.origin, self.moves) if self.moves else self.origin.clone()
        for move in self.draws:
            position.apply_action(move)
        return position


class Positions:
    """Plays a game for `from_rule`.

    Attributes:
        value: gives the `value` of a position's key.
        first: the position that stands for each state.
        merged: for each state, the routes to its other positions.
    """

    def __init__(self, game: Any, value: Callable[[Any], Hashable], max_states: int) -> None:
        self.game = game
        self.value = value
        self.max_states = max_states
        self.first: dict[Key, Any] = {}
        self.merged: dict[Key, list[Route]] = defaultdict(list)
        self._early_ends: list[tuple[float, list[float]]] = []
        self._menus: list[dict[str, int]] = []

    def starts(self) -> dict[Key, float]:
        odds: dict[Key, float] = defaultdict(float)
        opening = self.game.new_initial_state()
        for probability, position, draws in after_chance(opening):
            returns = position.returns()
            if position.is_terminal():
                key = OVER_AT_START
                self._early_ends.append((probability, returns))
            else:
                key = self.key(position)
                if any(returns):
                    key = key._replace(owed=tuple(returns))
                self._keep(key, position, Route(opening, (), draws))
            odds[key] += probability
        return dict(odds)

    def actions(self, key: Key) -> dict[str, list[str]]:
        """Each player's actions in a state. `rule` is then asked about this state, and no other."""
        if key == OVER_AT_START:
            self._menus = [{WAIT: NO_MOVE}] * self.game.num_players()
        else:
            position = self.first[key]
            self._menus = [_menu(position, player, moves) for player, moves in enumerate(legal_moves(position))]
        return {f"player_{player}": list(menu) for player, menu in enumerate(self._menus)}

    def rule(self, key: Key, actions: tuple[str, ...]) -> Iterator[tuple[float, Key | None, list[float]]]:
        if key == OVER_AT_START:
            total = sum(probability for probability, _ in self._early_ends)
            for probability, returns in self._early_ends:
                yield probability / total, None, returns
            return
        position = self.first[key]
        moves = [menu[action] for menu, action in zip(self._menus, actions, strict=True)]
        paid = [0.0] * len(moves) if key.owed else position.returns()
        for probability, after, draws in after_chance(after_moves(position, moves)):
            rewards = [now - then for now, then in zip(after.returns(), paid, strict=True)]
            if after.is_terminal():
                yield probability, None, rewards
            else:
                next_key = self.key(after)
                self._keep(next_key, after, Route(position, moves, draws))
                yield probability, next_key, rewards

    def explore(self) -> None:
        """Find the states as `from_rule` does, without building their tables."""
        keys = list(self.starts())
        known = set(keys)
        for key in keys:  # the list grows on the way
            for actions in itertools.product(*self.actions(key).values()):
                for _, next_key, _ in self.rule(key, actions):
                    if next_key is not None and next_key not in known:
                        known.add(next_key)
                        keys.append(next_key)

    def key(self, position: Any) -> Key:
        key = Key(self.value(position), int(position.current_player()))
        try:
            hash(key)
        except TypeError:
            raise TypeError(f"A state must be hashable, such as a string or a tuple, not {key.value!r}.") from None
        return key

    def _keep(self, key: Key, position: Any, route: Route) -> None:
        if key in self.first:
            self.merged[key].append(route)
            return
        if len(self.first) == self.max_states:
            raise TooManyStatesError(
                f"{self.game} has more than {self.max_states:,} states. Load a smaller game, "
                "give a coarser state=lambda position: ..., or raise max_states."
            )
        self.first[key] = position


def one_line(value: object) -> str:
    """A name for a state or an action, with a slash for each line break."""
    lines = (" ".join(line.split()) for line in names.of(value).splitlines())
    return "/".join(filter(None, lines))[:_LONGEST_NAME].strip() or "blank"


def _menu(position: Any, player: int, moves: list[int]) -> dict[str, int]:
    """A player's moves by name."""
    words = (WAIT if move == NO_MOVE else one_line(position.action_to_string(player, move)) for move in moves)
    return dict(zip(names.unique(words), moves, strict=True))
