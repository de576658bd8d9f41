"""Which column of a table holds what."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from dbce_envs.importers.problems import Problems
from dbce_envs.importers.tables.cells import unescaped
from dbce_envs.model import names

SINGLE = ("state", "to_state", "start", "terminal", "outcomes", "times_tried")
REMARKS = ("note", "notes", "comment", "comments")

_FAMILY = re.compile(r"(a|u|phi|label|cost|task)(_ ?| )(.+)", re.IGNORECASE)


class Header:
    """Column numbers: `single` by title, and the others by the name after a prefix such as `a_`, `u_` or `cost_`.

    Attributes:
        ignored: the columns that have a title and mean nothing here.
        unnamed: those without a title, after the first that has one.
    """

    def __init__(self, row: int, titles: Sequence[str], problems: Problems) -> None:
        self.row, self.titles, self._problems = row, titles, problems
        self.ignored: list[int] = []
        self.unnamed: list[int] = []
        found = defaultdict[str, dict[str, int]](dict)
        for column, title in enumerate(titles):
            kind, name = _meaning(title)
            if not title:
                self.unnamed += [column] * bool(found or self.ignored)
            elif kind is None:
                self.ignored.append(column)
            elif found[kind].setdefault(name, column) != column:
                problems.add(row, f"the column {title!r} appears twice")
        self.single, self.actions, self.phi = found[""], found["a"], found["phi"]
        self.labels, self.costs, self.tasks = found["label"], found["cost"], found["task"]

        paid = matched(found["u"], self.actions)
        self.rewards = [paid[agent] for agent in self.actions if agent in paid]
        lacking = ["state"] * ("state" not in self.single) + [f"u_{a}" for a in self.actions if a not in paid]
        lacking += [f"a_{agent}" for agent in paid if agent not in self.actions]
        lacking += ["a_<agent> and u_<agent>"] * (not paid and not self.actions)
        lacking += ["to_state or phi_<state>"] * ("to_state" not in self.single and not self.phi)
        for title in lacking:
            problems.add(row, f"the header has no column {title}")
        for name in self.costs.keys() & self.labels.keys():
            problems.add(row, f"{name!r} names both a label and a cost")
        if "to_state" in self.single and self.phi:
            problems.add(row, "the header has both to_state and phi_ columns: keep one kind")

    def phi_columns(self, states: Collection[str]) -> dict[str, int]:
        """The column of each state, and of `end` if it has one."""
        plain = {unescaped(name): column for name, column in self.phi.items()}
        escapes = len(plain) == len(self.phi) and sum(map(states.__contains__, plain)) > len(self.phi.keys() & states)
        columns = matched(plain if escapes else self.phi, dict.fromkeys([*states, "end"]))
        if strangers := [self.titles[k] for name, k in columns.items() if name not in states and name != "end"]:
            self._problems.add(self.row, f"unknown state in {names.listing(strangers)}: it has no rows of its own")
        return {name: column for name, column in columns.items() if name in states or name == "end"}


def matched(columns: Mapping[str, int], known: Collection[str]) -> dict[str, int]:
    """`columns`, with a name respelled as a `known` one if only that one differs from it in case alone."""
    free, asking = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for name in known:
        free[_folded(name)] += [name] * (name not in columns)
    for name in columns:
        asking[_folded(name)] += [name] * (name not in known)
    spelling = {asked[0]: free[key][0] for key, asked in asking.items() if len(asked) == len(free[key]) == 1}
    return {spelling.get(name, name): column for name, column in columns.items()}


def _meaning(title: str) -> tuple[str | None, str]:
    if _folded(title) in SINGLE:
        return "", _folded(title)
    if not (found := _FAMILY.fullmatch(title)) or (found[2] == " " and found[1].lower() in ("label", "cost", "task")):
        return None, title
    # A title in capitals says nothing about the case of its name.
    return found[1].lower(), found[3].lower() if title.isupper() else found[3]


def _folded(name: str) -> str:
    return name.casefold().replace(" ", "_")
