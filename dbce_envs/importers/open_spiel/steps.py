"""Playing an OpenSpiel game from one decision to the next."""

from collections.abc import Iterator, Sequence
from typing import Any

CHANCE_LIMIT = 200_000
"""The most chance outcomes between one decision and the next."""

NO_MOVE = -1
"""The one move of a player who is not asked."""

Draws = tuple[int, ...]
"""The chance moves of one step."""


def legal_moves(position: Any) -> list[list[int]]:
    """Each player's moves."""
    players = range(position.num_players())
    if position.is_simultaneous_node():
        return [position.legal_actions(player) or [NO_MOVE] for player in players]
    moves = [[NO_MOVE] for _ in players]
    moves[position.current_player()] = position.legal_actions() or [NO_MOVE]
    return moves


def after_moves(position: Any, moves: Sequence[int]) -> Any:
    """The position after a move of each player, and before chance has its turn."""
    child = position.clone()
    if position.is_simultaneous_node():
        child.apply_actions(moves)
    else:
        child.apply_action(moves[position.current_player()])
    return child


def after_chance(position: Any) -> Iterator[tuple[float, Any, Draws]]:
    """The decisions and final positions that chance leads to, each with its probability and the way there."""
    waiting: list[tuple[float, Any, Draws]] = [(1.0, position, ())]
    count = 0
    while waiting:
        outcome = waiting.pop()
        probability, position, draws = outcome
        if not position.is_chance_node():
            yield outcome
            continue
        for move, odds in reversed(position.chance_outcomes()):
            if odds:
                waiting.append((probability * odds, position.child(move), (*draws, move)))
                count += 1
        if count > CHANCE_LIMIT:
            raise ValueError(f"{position.get_game()} has more than {CHANCE_LIMIT:,} chance outcomes in one step.")
