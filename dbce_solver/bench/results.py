"""The runs of a comparison, with their means and standard deviations."""

import csv
import itertools
import math
import os
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dbce_envs.files import as_text, replacing
from dbce_envs.model import names
from dbce_solver.bench.identity import differences
from dbce_solver.bench.runs import Run
from dbce_solver.problem.concept import Concept

FIGURES = (
    *("error", "lower_bound", "max_regret", "relative_regret", "max_reg", "max_bf"),
    *("modified_regret", "welfare", "env_steps", "seconds"),
)
_SHOWN = {"error": "Error", "max_regret": "Regret", "welfare": "Welfare", "seconds": "Seconds"}


class Summary(NamedTuple):
    """One method on one task, over its seeds.

    Attributes:
        statuses: how many runs have each status.
        mean, std: by the name of a `Run`'s figure, over the runs that have it. Failed runs have none. `std` is the
            sample standard deviation, so it needs two runs.
    """

    task: str
    method: str
    statuses: dict[str, int]
    mean: dict[str, float]
    std: dict[str, float]

    def text(self, figure: str) -> str:
        """`"mean ± std"`, to three digits of the larger. What is below 1e-9 shows as 0, and what is absent as `-`."""
        if figure not in FIGURES:
            raise ValueError(names.unknown("figure", figure, FIGURES))
        if figure not in self.mean:
            return "-"
        mean, std = self.mean[figure], self.std.get(figure, 0.0)
        if (size := max(abs(mean), std)) < 1e-9:
            return "0"
        places = max(2 - math.floor(math.log10(size)), 0)
        mean, std = round(mean, places) + 0.0, round(std, places)
        return f"{mean:.9g}" + f" ± {std:.9g}" * (std > 0)


class Results:
    """Runs that can be compared: iterate over them, `print` their table, or read their `summary()`.

    Two results are equal if they have the same runs, in any order and whatever time they took.
    """

    def __init__(self, runs: Iterable[Run]) -> None:
        self._runs = tuple(runs)
        names.check_distinct("The runs", [str(run.key) for run in self._runs])
        first: dict[str, object] = {}
        for run in self._runs:
            for what, settings in () if run.failed else identities(run.key, run.settings, run.versions):
                if changes := names.listing(differences(first.setdefault(what, settings), settings), 4, "; "):
                    raise ValueError(f"These runs mix different settings of {what}: {changes}.")

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Results) and {run.key: run for run in self} == {run.key: run for run in other}

    def __repr__(self) -> str:
        return f"<Results: {len(self)} runs, {sum(run.failed for run in self)} failed>"

    def __str__(self) -> str:
        """The mean ± standard deviation of the main figures, task by task."""
        rows: list[list[str]] = []
        for task, group in itertools.groupby(self.summary(), lambda summary: summary.task):
            rows += [[""], [names.printable(task)], ["  Method", *_SHOWN.values(), "Status"]]
            for summary in group:
                counts = ", ".join(f"{count} {status}" for status, count in summary.statuses.items())
                counts += "".join(
                    f", judged as a {concept}" for concept in self._unusual_concepts(task, summary.method)
                )
                figures = [summary.text(figure) for figure in _SHOWN]
                rows.append(["  " + names.printable(summary.method), *figures, names.printable(counts)])
        widths = [max(map(len, column)) for column in zip(*(row for row in rows if len(row) > 1), strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows[1:]) or "No runs."

    def _unusual_concepts(self, task: str, method: str) -> list[Concept]:
        concepts = dict.fromkeys(Concept.of(run) for run in self if run.key[:2] == (task, method))
        return [concept for concept in concepts if not concept.is_plain]

    def select(self, task: str | Iterable[str] | None = None, method: str | Iterable[str] | None = None) -> "Results":
        """The runs of one or several tasks and methods, in the order named."""
        runs = list(self._runs)
        for kind, given in (("task", task), ("method", method)):
            if given is not None:
                known = list(dict.fromkeys(getattr(run, kind) for run in self))
                wanted = dict.fromkeys([given] if isinstance(given, str) else given)
                if unknown := [name for name in wanted if name not in known]:
                    raise ValueError(names.unknown(kind, unknown[0], known))
                runs = [run for name in wanted for run in runs if getattr(run, kind) == name]
        return Results(runs)

    def summary(self) -> list[Summary]:
        """An entry for each task and method, task by task."""
        groups: dict[str, dict[str, list[Run]]] = {}
        for run in self:
            groups.setdefault(run.task, {}).setdefault(run.method, []).append(run)
        return [_summary(runs) for by_method in groups.values() for runs in by_method.values()]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each run, with its task, method, seed, status, figures, `equilibrium` and `fine`."""
        with replacing(path) as target, open(target, "w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(["task", "method", "seed", "status", *FIGURES, "equilibrium", "fine"])
            for run in self:
                head = [as_text(run.task), as_text(run.method), run.seed, as_text(run.status)]
                table.writerow([*head, *(getattr(run, figure) for figure in FIGURES), *Concept.of(run)])


def identities(
    key: tuple[str, str, int], settings: dict[str, object], versions: dict[str, str]
) -> list[tuple[str, object]]:
    """What must be the same in all runs that share it: a task's settings, a method's, and the packages."""
    task, method, _ = key
    return [
        (f"the task {task!r}", settings.get("task")),
        (f"the method {method!r}", settings.get("method")),
        ("the packages", versions),
    ]


def _summary(runs: list[Run]) -> Summary:
    values = {key: [value for run in runs if (value := getattr(run, key)) is not None] for key in FIGURES}
    return Summary(
        runs[0].task,
        runs[0].method,
        dict(Counter(run.status for run in runs).most_common()),
        {key: statistics.fmean(numbers) for key, numbers in values.items() if numbers},
        {key: statistics.stdev(numbers) for key, numbers in values.items() if len(numbers) > 1},
    )
