"""The flags that state a requirement."""

import re
from collections.abc import Iterator
from typing import Annotated

from dbce_envs import MarkovGame
from dbce_solver import (
    AtLeast,
    AtMost,
    Budget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Requirement,
    Safety,
    Solution,
    task,
)
from dbce_solver.cli.flags import PAIR, Given, flag, option
from dbce_solver.requirements.parts import parts_of
from dbce_solver.requirements.tasks import counted

_NUMBER = re.compile(r"[+-]?\d*\.?\d+")
_LIMIT = "STATES SHARE"
_OF = (
    "What the shares are of: discounted (the default), steps (those played, or the long run) or episodes (the chance "
    "of ever). As LABEL=MEASURE it holds for one part, and may repeat."
)
_BUDGET = "Use at most this much of a cost, in its own units. May repeat."
_EQUAL = "Give these agents the same return. Separate them by commas, or write all."
_PER = (
    "What a budget is for: each step, or each episode. By default it is on the discounted total. As COST=PERIOD it "
    "holds for one budget, and may repeat."
)
_COUNTINGS = {
    "of": ("what shares are of, so it needs a requirement such as --avoid or --at-most", "LABEL=MEASURE"),
    "per": ("what a budget is for, so it needs --budget", "COST=PERIOD"),
}
_REQUIREMENT = {
    "avoid": (str, option("Requirement", "Keep out of these states, or use as little of a cost as can be.", "STATES")),
    "visit": (str, option("Requirement", "Be in these states on --share of steps.", "STATES")),
    "share": (str, option("Requirement", "The share for --visit, as 10% or 0.1.", "SHARE")),
    "balance": (tuple[str, str], option("Requirement", "Be in both equally often.", "STATES STATES")),
    "at_most": (list[str], option("Requirement", "Be in them on at most this share of steps. May repeat.", _LIMIT)),
    "at_least": (list[str], option("Requirement", "Be in them on at least this share of steps. May repeat.", _LIMIT)),
    "budget": (list[str], option("Requirement", _BUDGET, "COST LIMIT")),
    "guarantee": (list[str], option("Requirement", "Give an agent at least this return. May repeat.", "AGENT RETURN")),
    "equal_returns": (str, option("Requirement", _EQUAL, "AGENTS")),
    "within": (float, option("Requirement", "The gap that --equal-returns allows. By default 0.", "GAP")),
    "of": (list[str], option("Requirement", _OF, "MEASURE")),
    "per": (list[str], option("Requirement", _PER, "PERIOD")),
}

RequirementFlags = Annotated[Given, _REQUIREMENT.copy]


def chosen_requirement(
    game: MarkovGame, task_name: str | None, flags: Given, saved: Solution | None = None
) -> Requirement | None:
    """The sum of the requirements given. With none, that of the `saved` solution, if any."""
    if ("visit" in flags) != ("share" in flags):
        raise ValueError("--visit and --share go together, as in: --visit STATES --share 10%")
    parts = [] if task_name is None else [task(game, task_name)]
    if "avoid" in flags:
        parts.append(Safety(_states(game, flags["avoid"])))
    if "visit" in flags:
        parts.append(Frequency(_states(game, flags["visit"]), _share("--share", flags["share"])))
    if "balance" in flags:
        parts.append(Fairness(*(_states(game, words) for words in flags["balance"])))
    for key, limit in (("at_most", AtMost), ("at_least", AtLeast)):
        for states, share in (words.split(PAIR) for words in flags.get(key, ())):
            advice = " To limit an amount in a cost's own units, use --budget." * (limit is AtMost)
            parts.append(limit(_states(game, states), _share(f"The share of {flag(key)} {states}", share, advice)))
    parts += _amounts(game, flags)
    if not parts and saved and saved.requirement:
        parts = [saved.requirement]
    for field in _COUNTINGS:
        if field in flags:
            parts = _counted(parts, field, flags[field])
    return sum(parts[1:], parts[0]) if parts else None


def _amounts(game: MarkovGame, flags: Given) -> Iterator[Requirement]:
    if "within" in flags and "equal_returns" not in flags:
        raise ValueError("--within goes with --equal-returns, as in: --equal-returns all --within 0.5")
    for cost, limit in (words.split(PAIR) for words in flags.get("budget", ())):
        yield Budget(_states(game, cost), _number(f"The limit of --budget {cost}", limit))
    for agent, least in (words.split(PAIR) for words in flags.get("guarantee", ())):
        yield Guarantee(_agent(game, agent), _number(f"The return of --guarantee {agent}", least))
    if (words := flags.get("equal_returns")) is not None:
        agents = None if words == "all" else [_agent(game, word.strip()) for word in words.split(",")]
        yield EqualReturns(agents, flags.get("within", 0.0))


def _counted(parts: list[Requirement], field: str, given: list[str]) -> list[Requirement]:
    """With the `of` or the `per` that is given."""
    weighted, (meaning, form) = [each for part in parts for each in parts_of(part)], _COUNTINGS[field]
    if not any(hasattr(part, field) for _, part in weighted):
        raise ValueError(f"{flag(field)} says {meaning}.")
    if len(given) > 1 and not all("=" in words for words in given):
        raise ValueError(f"Give {flag(field)} once for all parts, or as {form} for each of them.")
    values = dict(words.rpartition("=")[::2] for words in given) if "=" in given[0] else given[0]
    try:
        found = counted([part for _, part in weighted], field, values)
    except ValueError as error:
        raise ValueError(f"In {flag(field)}: {error}") from None
    return [part if weight == 1 else weight * part for (weight, _), part in zip(weighted, found, strict=True)]


def _agent(game: MarkovGame, word: str) -> str | int:
    return int(word) if word.isdecimal() and word not in game.agent_names else word


def _number(what: str, words: str) -> float:
    try:
        return float(words)
    except ValueError:
        raise ValueError(f"{what} must be a number in the game's own units, not {words!r}.") from None


def state_named(game: MarkovGame, word: str) -> str | int:
    """A number is a state's index, unless a label or a cost is called that, or any state is called a number."""
    if (
        not word.isdecimal()
        or word in game.labels
        or word in game.costs
        or any(map(_NUMBER.fullmatch, game.state_names))
    ):
        return word
    name = game.state_names[game.state_index(int(word))]
    return int(word) if name in game.labels else name


def _states(game: MarkovGame, words: str) -> list[str | int]:
    if words in game.labels or words in game.costs or words in game.state_names:
        return [words]
    return list(dict.fromkeys(state_named(game, word.strip()) for word in words.split(",") if word.strip()))


def _share(what: str, words: str, advice: str = "") -> float:
    try:
        share = float(words.strip().removesuffix("%")) / (100 if words.strip().endswith("%") else 1)
    except ValueError:
        raise ValueError(f"{what} must be written like 10% or 0.1, not {words!r}.") from None
    if not 0 <= share <= 1:
        hint = f" Did you mean {words}%?" if 1 < share <= 100 and "%" not in words else ""
        raise ValueError(f"{what} must be from 0% to 100%, or from 0 to 1, not {words}.{hint}{advice * (share > 1)}")
    return share
