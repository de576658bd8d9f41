"""Names that users give: checking them, and saying what a mistyped one may have meant."""

import difflib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from enum import Enum


def listing(items: Iterable[object], most: int = 12, separator: str = ", ") -> str:
    """The first `most` items, and how many were left out."""
    words = [str(item) for item in items]
    rest = f"{separator}and {len(words) - most} more" if len(words) > most else ""
    return separator.join(words[:most]) + rest


def printable(words: str, shown: Callable[[str], bool] = str.isprintable) -> str:
    """`words` with control characters, or all that are not `shown`, spelled out. Names can come from any file."""
    return "".join(c if shown(c) else ascii(c)[1:-1] for c in words)


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among the `known` ones."""
    choices = list(known)
    options = f"Choose from {listing(map(repr, choices))}." if choices else "There are none."
    return f"Unknown {kind} {name!r}.{hint(name, choices)} {options}"


def check_known(kind: str, name: object, known: Collection[object]) -> None:
    """Refuse a name that is not among the `known` ones."""
    if name not in known:
        raise ValueError(unknown(kind, name, known))


def hint(name: object, known: Iterable[object]) -> str:
    """A sentence, with a space before it, about the known name closest to `name`; nothing if none is close."""
    choices = {str(choice).casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(name).casefold()[:200], choices, n=1)
    return f" Did you mean {choices[close[0]]!r}?" if close else ""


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


def of(value: object) -> str:
    """A name for any state or action: text stays as it is, and `(1, "a")` becomes `1_a`."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, tuple | frozenset):
        parts = list(map(of, value))
        return "_".join(parts if isinstance(value, tuple) else sorted(parts)) or "none"
    return str(value)


def unique(wanted: Iterable[str]) -> list[str]:
    """The `wanted` names, with `_2`, `_3` and so on after one that repeats."""
    names = list(wanted)
    taken, times = set(names), Counter[str]()
    for k, name in enumerate(names):
        times[name] += 1
        if times[name] > 1:
            while f"{name}_{times[name]}" in taken:
                times[name] += 1
            names[k] = f"{name}_{times[name]}"
            taken.add(names[k])
    return names
