"""From a trial's episodes to the figures of a result."""

import itertools
import math
from typing import Any

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.neural.episodes import DRAWS, Episodes, Sample, intervals
from dbce_solver.neural.question import Part, Question
from dbce_solver.neural.remarks import remarks
from dbce_solver.neural.results import Interval, PartEstimate
from dbce_solver.neural.rows import by_agent
from dbce_solver.neural.run import Run
from dbce_solver.requirements import Frequency, Safety
from dbce_solver.requirements.limits import ShareLimit
from dbce_solver.runtime.clock import Stop


def measured(run: Run, played: Episodes | None, stopped: Stop) -> dict[str, Any]:
    """The fields of a `Measured`, from the episodes in which everyone obeyed."""
    question, agents = run.question, len(run.reader.agents)
    x, draws = np.full(len(question.quantities), np.nan), unbounded(len(question.quantities))
    moves = np.zeros(sum(run.reader.counts)) if played is None else played.moves.sum(axis=0)
    if played is not None:
        run.envs.check_names()
        x, draws = played.estimate(question), sample_of(run, played).draws(run.rng)
    together = intervals(draws, len(question.asked))
    ranges = np.array([part.weight * np.array(_error_range(part, x, together)) for part in question.parts])
    parts = tuple(_estimate_of(question, part, x, draws) for part in question.parts)
    return {
        "name": run.reader.name,
        "agent_names": tuple(map(str, run.reader.agents)),
        "requirement": question.requirement,
        "fine": run.concept.fine,
        "seed": run.seed,
        "error": math.fsum(part.weight * part.error for part in parts),
        "error_interval": _pair(ranges.reshape(-1, 2).sum(axis=0)),
        "values": x[:agents],
        "value_intervals": around(x, intervals(draws))[:, :agents].T,
        "action_shares": tuple(own / max(own.sum(), 1) for own in by_agent(moves, run.reader.counts)),
        "parts": parts,
        "episodes": 0 if played is None else len(played.totals),
        "env_steps": run.steps_before + run.envs.taken,
        "seconds": run.clock.elapsed(),
        "stopped": stopped,
        "remarks": () if played is None else remarks(run, played),
    }


def sample_of(run: Run, episodes: Episodes) -> Sample:
    return Sample.of(episodes, run.question, run.envs.extremes.of_play(bool(episodes.is_cut.any())))


def unbounded(count: int) -> Floats:
    """The draws of so many figures of which nothing is known."""
    return np.multiply.outer([-np.inf, np.inf], np.ones((DRAWS, count)))


def around(x: Floats, box: Floats) -> Floats:
    """Intervals `(2, K)` that hold their estimates, which rounding or a very small sample might leave outside."""
    return np.array([np.fmin(box[0], x), np.fmax(box[1], x)])


def _estimate_of(question: Question, part: Part, x: Floats, draws: Floats) -> PartEstimate:
    read = part.places[part.is_read]
    box = intervals(draws, len(read))
    error = math.nan if np.isnan(x).any() else part.error(x[part.places])
    estimate = PartEstimate(part.requirement, part.weight, error, _error_range(part, x, box), None, None)
    if len(read) != 1 or part.term.is_curved:
        return estimate
    (place,), is_share = read, isinstance(part.requirement, Safety | Frequency | ShareLimit)
    unit = 1 - question.discounts[place] if is_share and question.discounts[place] < 1 else 1.0
    return estimate._replace(value=float(unit * x[place]), value_interval=_pair(unit * around(x, box)[:, place]))


def _error_range(part: Part, x: Floats, box: Floats) -> Interval:
    """Bounds on the part's error, for any quantities in the `box` `(2, K)`.

    The error is convex. So it is above each of its pieces everywhere, and is highest in a corner.
    """
    if np.isnan(x).any():
        return part.term.least, math.inf
    x, box = x[part.places], around(x, box)[:, part.places]
    slopes, levels = part.pieces(x)
    changes = slopes * np.where(slopes == 0, 0.0, (box - x)[:, None])
    low = max((levels + changes.min(axis=0).sum(axis=1)).max(), part.term.least)
    if not part.term.is_curved:
        high = (levels + changes.max(axis=0).sum(axis=1)).max()
    elif np.isfinite(box).all():
        high = max(part.error(np.array(corner)) for corner in itertools.product(*box.T))
    else:
        high = math.inf
    return _pair(np.array([min(low, part.error(x)), max(high, part.error(x))]))


def _pair(ends: Floats) -> Interval:
    return float(ends[0]) + 0.0, float(ends[1]) + 0.0
