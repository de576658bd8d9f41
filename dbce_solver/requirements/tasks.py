"""A game's named requirements."""

from dbce_envs.model import MarkovGame, names
from dbce_solver.requirements.kinds import Fairness, Frequency, Requirement, Safety


def task(game: MarkovGame, name: str) -> Requirement:
    """One of a game's named requirements. The paper's are `"safety"`, `"frequency"` and `"fairness"`."""
    if name not in game.tasks:
        raise ValueError(names.unknown(f"{game.name} task", name, game.tasks))
    match terms := game.tasks[name]:
        case {"avoid": states} if len(terms) == 1:
            return Safety(states)
        case {"visit": states, "share": share} if len(terms) == 2:
            return Frequency(states, share)
        case {"balance": [first, second]} if len(terms) == 1:
            return Fairness(first, second)
    raise ValueError(f"The task {name!r} must have 'avoid', 'visit' and 'share', or 'balance', not {terms}.")
