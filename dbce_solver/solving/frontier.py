"""The price of a requirement: equilibria from the least error to the highest welfare.

Each end gets a full search. Between them, the most promising gap is halved again and again: welfare is raised under a
cap on the error, by a short search from the richer neighbour, and from the safer one if that gains little. A point that
another beats on both counts is dropped.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, overload

import numpy as np

from dbce_envs import MarkovGame, Simulator
from dbce_envs.model.checks import whole_number
from dbce_envs.model.sheet import Shown
from dbce_solver.certificate.by_name import data_frame
from dbce_solver.posing.request import Algorithm
from dbce_solver.requirements import Asked, Requirement, as_requirement
from dbce_solver.requirements.parts import IdleRequirementWarning, Score, costs_in
from dbce_solver.runtime.blas import one_blas_thread
from dbce_solver.runtime.clock import Clock, Progress, outcome_of, silent
from dbce_solver.solution import ConvergenceWarning, Solution, Stop
from dbce_solver.solving.progress import reporter
from dbce_solver.solving.run import run
from dbce_solver.solving.settings import settings_from
from dbce_solver.sources import Source, resolved
from dbce_solver.tolerances import RELATIVE, TOLERANCE

WARM_EFFORT = 0.005
"""The effort of a search from a neighbour, as a share of that at the ends."""

TRIES_PER_POINT = 1.5
"""Not every try adds a point."""

NEAR_THE_CHORD = 0.95
"""A new point is good enough if it gains this share of the welfare on the line between its neighbours."""

LEAST_RISE = 1e-5
"""A smaller share of the frontier's height is no gain in welfare. The rounding of a cap can buy that much."""


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Shown, Sequence[Solution]):
    """Solutions whose error and welfare both rise. It is empty if no equilibrium was found.

    Attributes:
        stopped: `"finished"`, `"time_limit"` or `"interrupted"`.
    """

    points: tuple[Solution, ...]
    requirement: Requirement
    stopped: Stop
    seconds: float

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | Sequence[Solution]:
        return self.points[index]

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"<Frontier of {str(self.requirement)!r}: {len(self)} points>"

    def to_pandas(self) -> Any:
        """A row for each point: its error, welfare and status, and the discounted share of each label.

        Each part whose `value` is some other figure adds a column, under its own words.
        """
        labels = list(self[0].game.labels) if self else []
        parts = self[0].parts if self else ()
        asked = [k for k, part in enumerate(parts) if _has_own_figure(self[0].game, part)]
        rows = []
        for point in self:
            discounted = [own.discounted for own in point.label_shares.values()]
            rows.append((point.error, point.welfare, point.status, *discounted, *(point.parts[k].value for k in asked)))
        return data_frame(rows, ["error", "welfare", "status", *labels, *(str(parts[k].requirement) for k in asked)])


def frontier(
    source: Source, requirement: Asked, *, points: int = 9, progress: Progress | bool | None = None, **options: Any
) -> Frontier:
    """Find what a requirement costs: equilibria from the least error to the highest welfare.

    None of them beats another on both. As in `solve`, the search is local, so better points may exist.

    Args:
        source: a game, its name, or an env that plays one. A game is much quicker, since an env is stepped anew for
            every point. For a `Simulator`, give `solve(simulator).game`.
        requirement: whose error is traded against welfare.
        points: the most to return. There are fewer if there are few equilibria, or if the requirement costs nothing.
        progress: as for `solve`.
        options: those of `solve`, except `prefer`. A `time_limit` is for the whole frontier.
    """
    if (asked := as_requirement(requirement)) is None:
        raise ValueError("A frontier needs a requirement, whose error it trades against welfare.")
    if "prefer" in options:
        raise TypeError("A frontier always prefers welfare, so it takes no `prefer`.")
    whole_number("points", points, 2)
    if isinstance(source := resolved(source), Simulator):
        raise TypeError("A frontier needs one table. Learn it first: frontier(solve(simulator).game, requirement).")
    settings = settings_from("exact", options)
    with one_blas_thread(), reporter(progress) as report:
        search = _Search(source, asked, options | {"seed": settings.seed}, Clock(settings.time_limit), report)
        stopped = search.run(points, settings.effort)
    if not search.front:
        warnings.warn("No equilibrium was found, so the frontier is empty.", ConvergenceWarning, stacklevel=2)
    return Frontier(tuple(_thinned(search.front, points)), asked, stopped, search.clock.elapsed())


class _Search:
    def __init__(
        self, source: Source, requirement: Requirement, options: dict[str, Any], clock: Clock, progress: Progress
    ) -> None:
        self._source = source
        self._requirement = requirement
        self._options = options
        self._progress = progress
        self._caps: list[float] = []
        self._yields: dict[Solution, float] = {}  # the share of the chord that the last try to its left gained
        self._is_hurried = False
        self.clock = clock
        self.front: list[Solution] = []

    def run(self, points: int, effort: float) -> Stop:
        """Find the two ends, and then the points between them."""
        stopped = outcome_of(partial(self._find, points, effort)).stopped
        return "time_limit" if stopped == "finished" and self._is_hurried else stopped

    def _find(self, points: int, effort: float) -> None:
        self.attempt(Algorithm("dbce"), effort, 1 / 3)
        with warnings.catch_warnings(action="ignore", category=IdleRequirementWarning):  # the first run has said it
            self.attempt(Algorithm("utilitarian", math.inf), effort, 1 / 2)
            self.fill(points, WARM_EFFORT * effort)

    def attempt(self, algorithm: Algorithm, effort: float, share: float) -> None:
        """One run, which may take a `share` of the time that is left."""
        seconds = share * self.clock.remaining()
        options = self._options | {"effort": effort, "time_limit": seconds if math.isfinite(seconds) else None}
        progress = self._progress
        if algorithm.start is not None:  # too short to be worth starting processes, or a bar of its own
            options, progress = options | {"jobs": 1}, silent
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = run(self._source, self._requirement, algorithm, progress, prefer="welfare", **options)
        if found.solved:
            self.front = _undominated([*self.front, found])
        self._is_hurried |= found.stopped == "time_limit"
        if found.stopped == "interrupted":
            raise KeyboardInterrupt

    def fill(self, points: int, effort: float) -> None:
        """Halve gaps until there are enough points. Then try to better the two ends."""
        tries = int(TRIES_PER_POINT * (points - 2))
        for done in range(tries):
            area, cap, left = max(self._gaps(), default=(0.0, 0.0, 0))
            if area < RELATIVE or len(self.front) >= points:
                break
            self._progress("Filling in the frontier", done / tries)
            self._caps.append(cap)
            safer, richer = self.front[left : left + 2]
            self._continue(richer, cap, effort)
            if self._share_of_the_chord(safer, richer, cap) < NEAR_THE_CHORD:
                self._continue(safer, cap, effort)
            self._yields[richer] = min(self._share_of_the_chord(safer, richer, cap), 1.0)
        if len(self.front) > 2:
            self._continue(self.front[1], self.front[0].error, effort)
            self._continue(self.front[-1], math.inf, effort)

    def _share_of_the_chord(self, safer: Solution, richer: Solution, cap: float) -> float:
        """The welfare gained over the `safer` point within the cap, beside that on the line to the `richer` one."""
        reached = max(point.welfare for point in self.front if point.error <= cap + 2 * _error_tie(point))
        way = (cap - safer.error) / (richer.error - safer.error)
        return (reached - safer.welfare) / (way * (richer.welfare - safer.welfare))

    def _continue(self, neighbour: Solution, cap: float, effort: float) -> None:
        self.attempt(Algorithm(f"frontier({cap:g})", cap, start=neighbour.policy), effort, 1 / 4)

    def _gaps(self) -> Iterator[tuple[float, float, int]]:
        """For each stretch of errors not yet tried: the area that a point there could add, its middle, and its left.

        Where the last try gained little, welfare may jump at the right end, and then no point can add much.
        """
        for k, (left, right) in enumerate(pairwise(self.front)):
            first, last = self.front[0], self.front[-1]
            height = (right.welfare - left.welfare) / (last.welfare - first.welfare) * self._yields.get(right, 1.0)
            low = max([left.error, *(cap for cap in self._caps if cap < right.error - _error_tie(right))])
            yield height * (right.error - low) / (last.error - first.error), (low + right.error) / 2, k


def _has_own_figure(game: MarkovGame, score: Score) -> bool:
    """Whether the part has a value that is no label's discounted share."""
    part = score.requirement
    is_a_labels = getattr(part, "of", None) == "discounted" and not costs_in(game, part)
    return score.value is not None and not is_a_labels


def _undominated(solutions: list[Solution]) -> list[Solution]:
    solutions = sorted(solutions, key=lambda point: point.error)
    height = max(point.welfare for point in solutions) - solutions[0].welfare
    kept: list[Solution] = []
    for point in solutions:
        if kept and point.welfare <= kept[-1].welfare + max(_welfare_tie(point), LEAST_RISE * height):
            continue
        if kept and point.error <= kept[-1].error + _error_tie(point):
            kept.pop()
        kept.append(point)
    return kept


def _thinned(front: list[Solution], most: int) -> list[Solution]:
    """Without the inner points that add the least area."""
    while len(front) > most:
        triples = zip(front, front[1:], front[2:], strict=False)
        areas = [(right.error - point.error) * (point.welfare - left.welfare) for left, point, right in triples]
        del front[1 + int(np.argmin(areas))]
    return front


def _error_tie(point: Solution) -> float:
    return point.certificate.error_precision


def _welfare_tie(point: Solution) -> float:
    """A millionth of how much the rewards that play meets vary, and their rounding."""
    played = (point.policy * np.isfinite(point.density)[:, None]).nonzero()  # a rest for ever pays nothing
    visits, rewards = point.density[played[0]] * point.policy[played], point.game.rewards[played]
    varying = visits @ np.abs(rewards - visits @ rewards / (visits.sum() or 1.0))
    return float(TOLERANCE * varying.sum() + point.certificate.value_precision.sum())
