"""Names that users give: checking them, and saying what a mistyped one may have meant."""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence


def listing(items: Iterable[object], most: int = 12, separator: str = ", ") -> str:
    """The first `most` items, and how many were left out."""
    words = [str(item) for item in items]
    rest = f"{separator}and {len(words) - most} more" if len(words) > most else ""
    return separator.join(words[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among the `known` ones."""
    choices = {choice.casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(name).casefold(), choices, n=1)
    hint = f" Did you mean {choices[close[0]]!r}?" if close else ""
    options = f"Choose from {listing(map(repr, choices.values()))}." if choices else "There are none."
    return f"Unknown {kind} {name!r}.{hint} {options}"


def distinct(what: str, given: Iterable[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    """`count` different names: the `given` ones, or `prefix_0`, `prefix_1` and so on."""
    if given is None:
        return tuple(f"{prefix}_{k}" for k in range(count))
    names = tuple(given)
    if isinstance(given, str) or len(names) != count:
        raise ValueError(f"{what} must be a list of {count} names, not {listing(map(repr, names))}.")
    check_distinct(what, names)
    return tuple(map(str, names))


def check_distinct(what: str, names: Sequence[object]) -> None:
    """Refuse names that are empty, repeated or not text."""
    if wrong := [name for name in names if not isinstance(name, str) or not name]:
        raise ValueError(f"{what} must be non-empty strings, not {listing(map(repr, wrong))}.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"{what} must all differ, but these repeat: {listing(map(repr, repeated))}.")
