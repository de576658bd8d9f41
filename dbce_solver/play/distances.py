"""What played episodes show of a share, an amount or a requirement, after each step.

The paper states its requirements on a trajectory `s_0, ..., s_t`: no visit to a set (safety), a set's share of the
visits (frequency), and equal visits to two sets (fairness). So a discounted share is measured *by time*, in each
episode by itself. Any other share, and every amount, is an expectation, which only all the episodes together can show.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import terminal_mask
from dbce_solver.problem.terms import Term
from dbce_solver.requirements import (
    Budget,
    DensityFunction,
    DensityTarget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    LinearRequirement,
    Requirement,
    Safety,
    States,
    state_weights,
)
from dbce_solver.requirements.amounts import Amount, seats_of
from dbce_solver.requirements.counting import Of, Per, check_is_an_event, mass_of, resolved
from dbce_solver.requirements.limits import ShareLimit, overshoot
from dbce_solver.requirements.parts import of_part, parts_of
from dbce_solver.requirements.states import costs_among, items_of, union


class Played(NamedTuple):
    """`E` episodes of up to `T` steps, as in `Trajectories`. The `costs` are found only if they are needed."""

    game: MarkovGame
    states: NDArray[np.int32]
    rewards: Floats
    lengths: Ints
    costs: Callable[[], Mapping[str, Floats]]

    @property
    def times(self) -> Ints:
        return np.arange(self.rewards.shape[1])

    @property
    def counted(self) -> Ints:
        """`(E,)`: the steps whose states count as visits. A terminal state goes on being visited."""
        return np.where(terminal_mask(self.game)[self.states[:, -1]], self.rewards.shape[1], self.lengths)


class Seen(NamedTuple):
    """The weights `(E, T + 1)` of the visited states, and `(E, T)`: what a cost adds to those on each step."""

    at_states: Floats
    on_steps: Floats | float = 0.0

    @classmethod
    def of(cls, played: Played, states: States) -> "Seen":
        game, items = played.game, items_of(states)
        costs = costs_among(game, items)
        at_states = state_weights(game, [item for item in items if item not in costs])[played.states]
        if not costs:
            return cls(at_states)
        before, recorded = at_states[:, :-1], played.costs()
        return cls(at_states, union([before, *(recorded[name] for name in costs)]) - before)

    @property
    def by_step(self) -> Floats:
        return self.at_states[:, :-1] + self.on_steps


def running_sum(played: Played, seen: Seen) -> Floats:
    """`(E, T)`: over the steps 0 to `t`."""
    values = seen.by_step
    values[played.times >= played.counted[:, None]] = 0
    return np.cumsum(values, axis=1, out=values)


def running_share(played: Played, states: States, of: Of) -> Floats:
    """`(E, T)`: each episode's part in the share that the steps 0 to `t` show. Their mean nears the true one."""
    game, seen = played.game, Seen.of(played, states)
    match resolved(game, of):
        case "discounted":
            return _total(played, seen, game.discount) / mass_of(game)
        case "steps":
            return _per_step(played, seen)
        case "episodes":
            check_is_an_event(seen.at_states)
            if not any(item in game.cost_chances for item in items_of(states)):
                check_is_an_event(seen.by_step, "cost")
            spared = np.cumprod(1 - seen.by_step, axis=1) * (1 - seen.at_states[:, 1:])
            return np.asarray(1 - spared)


def running_amount(played: Played, part: Amount) -> Floats:
    """`(T,)`: what the part is a limit on, as all the episodes show it over the steps 0 to `t`."""
    if isinstance(part, Budget):
        each = (Seen.of(played, item) for item in dict.fromkeys(items_of(part.cost)))
        return np.asarray(sum(_spent(played, seen, part.per).mean(axis=0) for seen in each))
    nothing = np.zeros(played.states.shape)
    seats = seats_of(played.game, part) if isinstance(part, Guarantee | EqualReturns) else []
    returns = [_projected(played, Seen(nothing, played.rewards[:, :, seat])).mean(axis=0) for seat in seats]
    return np.asarray(returns[0] if isinstance(part, Guarantee) else np.ptp(returns, axis=0))


def distance(played: Played, requirement: Requirement | None) -> Floats:
    """See `Trajectories.distance`."""
    if isinstance(requirement, LinearRequirement):
        return _gaps(played, requirement)
    total = np.zeros(played.rewards.shape[:2])
    for weight, part in parts_of(requirement):
        total += weight * _miss(played, part)
    return total


def _miss(played: Played, part: Requirement) -> Floats:
    """`(E, T)`; or `(T,)`, if all episodes miss it alike."""
    if isinstance(part, Amount):
        return overshoot(part, running_amount(played, part))
    if not isinstance(part, LinearRequirement | ShareLimit):
        return np.asarray(sum(_running_error(played, part, term) for term in part.terms(played.game)))
    gaps = _gaps(played, part)
    gaps = gaps if _is_by_time(played, of_part(played.game, part)) else gaps.mean(axis=0)
    return overshoot(part, part.share + gaps) if isinstance(part, ShareLimit) else np.abs(gaps)


def _gaps(played: Played, part: LinearRequirement | ShareLimit) -> Floats:
    """`(E, T)`: the share less the one that is asked for."""
    game, of = played.game, of_part(played.game, part)

    def share(states: States) -> Floats:
        is_by_time = _is_by_time(played, of)
        return _by_time(played, Seen.of(played, states)) if is_by_time else running_share(played, states, of)

    match part:
        case Safety():
            return share(part.states)
        case Frequency() | ShareLimit():
            return share(part.states) - part.share
        case Fairness():
            return share(part.first) - share(part.second)
    weights, target = part.linear_form(game)
    is_named = isinstance(part, DensityTarget) and isinstance(part.weights, str)
    seen = Seen.of(played, str(part.weights)) if is_named else Seen(weights[played.states])  # type: ignore[attr-defined]
    if _is_by_time(played, of):
        return _by_time(played, seen) - target * (1 - game.discount)
    return _total(played, seen, 1.0) - target


def _is_by_time(played: Played, of: Of) -> bool:
    return of == "discounted" and played.game.discount < 1


def _by_time(played: Played, seen: Seen) -> Floats:
    return running_sum(played, seen) / np.minimum(played.times + 1, played.counted[:, None])


def _per_step(played: Played, seen: Seen) -> Floats:
    is_played = played.times < played.lengths[:, None]
    return np.asarray((seen.by_step * is_played).cumsum(axis=1) / is_played.cumsum(axis=1).mean(axis=0), float)


def _total(played: Played, seen: Seen, discount: float) -> Floats:
    """The state that a step leads to counts with that step."""
    times = np.arange(played.states.shape[1])
    visits = seen.at_states * (times <= played.lengths[:, None]) * discount**times
    if discount < 1:
        visits[terminal_mask(played.game)[played.states]] /= 1 - discount  # it counts for ever
    visits[:, 1:] += seen.on_steps * discount ** times[:-1]
    return np.asarray(visits.cumsum(axis=1)[:, 1:])


def _spent(played: Played, seen: Seen, per: Per) -> Floats:
    if per == "step":
        return _per_step(played, seen)
    return _total(played, seen, 1.0) if per == "episode" else _projected(played, seen)


def _projected(played: Played, seen: Seen) -> Floats:
    """The discounted total. Until an episode has ended, its later steps are taken to be like those so far."""
    discount, total = played.game.discount, _total(played, seen, played.game.discount)
    if discount == 1:
        return total
    weights = discount**played.times * (played.times < played.lengths[:, None])
    mean = (weights * seen.by_step).cumsum(axis=1) / weights.cumsum(axis=1)
    return np.where(terminal_mask(played.game)[played.states[:, 1:]], total, mean / (1 - discount))


def _running_error(played: Played, part: Requirement, term: Term) -> Floats:
    """`(E, T)`, of a function. With a discount of 1 it is the error itself, at the mean visits of all the episodes."""
    if isinstance(part, DensityFunction) and part.states is not None:
        return _of_groups(played, [Seen.of(played, item) for item in part.states], term)
    game, errors, step = played.game, np.empty(played.rewards.shape[:2]), 1 - played.game.discount
    if game.discount == 1:
        visits = np.bincount(played.states[:, 0], minlength=game.n_states)
        for t in played.times:
            visits += np.bincount(played.states[played.lengths > t, t + 1], minlength=len(visits))
            errors[:, t] = _at_density(term, visits / len(errors))
        return errors
    for row, states, steps in zip(errors, played.states, played.counted, strict=True):
        counts = np.zeros(game.n_states)
        for t in range(steps):
            counts[states[t]] += 1
            row[t] = step * _at_density(term, counts / ((t + 1) * step))
        row[steps:] = row[steps - 1]
    return errors


def _of_groups(played: Played, groups: list[Seen], term: Term) -> Floats:
    """The same, where the function's arguments are these. Its last quantity is the number of all visits."""
    everything, step = [*groups, Seen(np.ones(played.states.shape))], 1 - played.game.discount
    if played.game.discount == 1:
        points = np.stack([_total(played, seen, 1.0).mean(axis=0) for seen in everything], axis=-1)
        return np.broadcast_to(np.apply_along_axis(term.value, -1, points), played.rewards.shape[:2])
    points = np.stack([_by_time(played, seen) for seen in everything], axis=-1)
    return np.asarray(step * np.apply_along_axis(term.value, -1, points / step))


def _at_density(term: Term, density: Floats) -> float:
    return term.value(np.concatenate([block.under_random_play(density) for block in term.quantities.blocks]))
