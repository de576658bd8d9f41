"""The sheets of `neural`'s results. They say what was found, and never that no more can be."""

import math
from collections.abc import Iterable

import numpy as np

from dbce_envs.model.sheet import Sheet, Table, sheet_of
from dbce_solver.certificate.wording import rounded_up
from dbce_solver.neural.results import Assessment, Measured, Solution

Fact = tuple[str, str]

STOPS = {"finished": "", "time_limit": ", cut short by the time limit", "interrupted": ", interrupted"}


@sheet_of.register
def solution_sheet(found: Solution) -> Sheet:
    first = ("Incentives", "not tested. neural.assess trains each agent to disobey, and measures its gain.")
    rows = zip(found.agent_names, map(_figure, found.values, found.value_intervals), strict=True)
    return _sheet(found, "a mediator learned by a network", first, Table(list(rows), ["Agent", "Return"], (1,)))


@sheet_of.register
def assessment_sheet(seen: Assessment) -> Sheet:
    returns, gains = map(_figure, seen.values, seen.value_intervals), map(_figure, seen.gains, seen.gain_intervals)
    rows = zip(seen.agent_names, returns, gains, (f"{steps:,}" for steps in seen.deviation_steps), strict=True)
    agents = Table(list(rows), ["Agent", "Return", "Gain found", "Training steps"], (1, 2, 3))
    return _sheet(seen, "assessed by play", ("Incentives", _finding(seen)), agents)


def _finding(seen: Assessment) -> str:
    if np.isnan(seen.gains).all():
        return "not measured."
    seat = int(seen.gain_intervals[:, 0].argmax())
    if (least := seen.gain_intervals[seat, 0]) > 0:
        return f"{seen.agent_names[seat]} can gain at least {_down(least)} by deviating."
    return "no trained deviation gained beyond doubt. One that was not found may gain more."


def _sheet(result: Measured, what: str, first: Fact, agents: Table) -> Sheet:
    facts = [first]
    if np.any(result.fine):
        facts.append(("Fine", ", ".join(f"{own:.6g}" for own in np.ravel(result.fine))))
    if result.requirement is not None:
        facts += [("Asked", str(result.requirement)), ("Error", _figure(result.error, result.error_interval))]
    trial = f"{result.episodes:,} fresh episodes. Ranges are 95% intervals." if result.episodes else "none was played."
    facts += [("Trial", trial), ("Run", f"{result.env_steps:,} steps in {result.seconds:.3g} s{STOPS[result.stopped]}")]
    facts += [("Note", remark) for remark in result.remarks]
    return Sheet(f"{result.name}: {what}", [Table(facts), agents, _parts(result)])


def _parts(result: Measured) -> Table:
    rows = []
    for part in result.parts:
        name = str(part.requirement) + f" (weight {part.weight:g})" * (part.weight != 1)
        value = "" if part.value is None or part.value_interval is None else _figure(part.value, part.value_interval)
        rows.append([name, value, _figure(part.error, part.error_interval)])
    return Table(rows, ["Requirement", "Value", "Error"], (1, 2))


def _figure(estimate: float, interval: Iterable[float]) -> str:
    """An interval is rounded outwards, which keeps it true."""
    if math.isnan(estimate):
        return "not measured"
    low, high = interval
    return f"{estimate + 0.0:.4g} ({_down(low)} to {_up(high)})"


def _up(bound: float) -> str:
    return f"{rounded_up(bound, 4) + 0.0:.4g}"


def _down(bound: float) -> str:
    return f"{0.0 - rounded_up(-bound, 4):.4g}"
