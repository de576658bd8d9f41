"""A part's figures in words: a share in per cent, and anything else in its own units."""

from dataclasses import replace
from decimal import ROUND_CEILING, Context

from dbce_envs import MarkovGame
from dbce_envs.model.sheet import percent
from dbce_solver.requirements import AtMost, Budget, EqualReturns, Fairness, Frequency, Guarantee, Requirement, Safety
from dbce_solver.requirements.amounts import Amount, seats_of
from dbce_solver.requirements.counting import WHOLES
from dbce_solver.requirements.limits import ShareLimit
from dbce_solver.requirements.parts import Score, has_units, names_in, of_part, parts_of
from dbce_solver.requirements.states import in_words, sum_in_words
from dbce_solver.tolerances import FINEST


def share_words(share: float) -> str:
    """As `percent`, but a small share keeps two digits, since a limit may be set on it."""
    return f"{100 * share:.2g}%" if FINEST < share < 0.01 else percent(share)


def rounded_up(bound: float, digits: int) -> float:
    """Rounding down would make it false. Its own last digits are noise, which must not turn a 3 into 3.001."""
    return float(Context(digits, ROUND_CEILING).create_decimal(f"{bound:.12g}"))


def asked_words(game: MarkovGame, requirement: Requirement) -> str:
    """As `str`, which cannot know whether a cost has units. A limit on one that has is no share."""
    parts = [(weight, _part_words(game, part)) for weight, part in parts_of(requirement)]
    return " and ".join(words + f" (weight {weight:g})" * (weight != 1) for weight, words in parts)


def _part_words(game: MarkovGame, part: Requirement) -> str:
    if not isinstance(part, Safety | Frequency | ShareLimit | Fairness) or not has_units(game, part):
        return str(part)
    is_discounted = of_part(game, part) == "discounted"
    if isinstance(part, Safety | Fairness):
        return str(replace(part, of="discounted")) + ", per step" * (not is_discounted)
    side = "exactly" if isinstance(part, Frequency) else "at most" if isinstance(part, AtMost) else "at least"
    return f"{side} {part.share:g} of {in_words(part.states)} per {'discounted ' * is_discounted}step"


def value_words(game: MarkovGame, score: Score) -> str:
    """Of the part's `value`; nothing if it has none."""
    if score.value is None:
        return ""
    if not has_units(game, score.requirement):
        return share_words(score.value)
    if isinstance(score.requirement, EqualReturns) and score.met and not score.requirement.within:
        return "0"  # and not its rounding
    return f"{score.value:.6g}" + " per step" * (score.share is not None)


def miss_words(game: MarkovGame, score: Score, with_whole: bool = False) -> str | None:
    """By how much the part is missed; None if only its error can say. A share may name its whole."""
    if isinstance(score.requirement, Amount):
        return f"{score.error:.4g}"
    if score.missed_by is None:
        return None
    if has_units(game, score.requirement):
        return f"{score.missed_by:.4g} per step"
    return f"{100 * score.missed_by:.3g}%" + f" of {WHOLES[of_part(game, score.requirement)]}" * with_whole


def unit_words(game: MarkovGame, part: Requirement) -> str:
    """What the error of a part that `has_units` is an amount of."""
    if isinstance(part, Guarantee | EqualReturns):
        return "return"
    total = "in an episode" if game.discount == 1 else "in discounted total"
    counted = {"discounted": total, "steps": "per step", "episodes": "per episode"}[of_part(game, part)]
    return f"{sum_in_words(part.cost) if isinstance(part, Budget) else in_words(names_in(part))} {counted}"


def amount_words(game: MarkovGame, part: Requirement) -> str:
    """What the `value` of a budget or of a requirement on returns is."""
    if isinstance(part, Guarantee):
        return f"return of {game.agent_names[seats_of(game, part)[0]]}"
    return "widest gap between returns" if isinstance(part, EqualReturns) else unit_words(game, part)
