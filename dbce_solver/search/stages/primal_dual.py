"""First-order steps from several random policies side by side, under a rising penalty on regret.

A low penalty lets each policy find where the error is low, and a high one squeezes out the regret. The most promising
policy is then finished: by the interior-point method where that is cheaper, and else by more of the same steps.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.goal import Candidate
from dbce_solver.search.numerics.assembly import MOST_ENTRIES
from dbce_solver.search.stages import interior_point
from dbce_solver.search.stages.attempt import Attempt, Search
from dbce_solver.search.stages.jump import jumped
from dbce_solver.search.stages.repair import cleaned

if TYPE_CHECKING:
    from dbce_solver.search.numerics.lagrangian import Lagrangian

STRETCH = 250
"""The steps between two looks at the policies."""

LEAST_EXPLORING, MOST_EXPLORING, TYPICAL_FINISHING, MOST_FINISHING = 24, 32, 50, 200
"""In stretches."""

PACES = (1.2, 1.0, 1.0, 1.0, 0.8, 0.7, 0.5, 0.3)
FIRST_PENALTIES = (3.0, 3.0, 1.5, 10.0, 3.0, 30.0, 3.0, 3.0)
"""For exploring, one for each lane, since no pace or penalty suits every game."""

EXPLORING_RISE, FINISHING_RISE = 1400.0, 1.45
"""What the penalty is multiplied by: over all the exploring, and in each stretch of the finishing."""

EXPLORING_ADJOINT_RATE, FINISHING_ADJOINT_RATE = 0.25, 0.8
"""A slow adjoint steadies long steps. But its lag keeps the multipliers ringing, and they must settle in the end."""

FINISHING_PACES, SLOWER, SLOWEST = (0.35, 0.75), 0.7, 0.35
"""The range of the first paces. One that overshoots is multiplied by `SLOWER`, unless it is `SLOWEST` or less."""

FINISHING_PENALTY, JUMPING_PENALTY, MOST_PENALTY = 1.5e3, 2e3, 1e7
"""Where the finishing starts, from where stubborn states jump, and where the penalty stops rising."""

RECOVERY, RECOVERY_RISE = 300.0, 1.7
"""The penalty after a jump of all of a state's probability. A low one wins back what the jump costs, but makes more
states stubborn, so it rises with each jump."""

REGRET_PRICE, PRICE_RISE = 40.0, 1.12
"""What shedding a mean regret is taken to cost, in the objective's unit, and the factor on that in each stretch of
the finishing. So a lane that never sheds its last regret loses its lead in the end."""

EXPLORED_REGRET_PRICE = 10.0
"""Lower, since the regret that exploring leaves is mostly cheap to shed."""

NEAR = 0.1
"""A policy is worth finishing if it is behind the leader by less than this share of the error."""

LOST = 0.002
"""In the finishing, a lane whose objective stays this far behind the best starts again as a copy of that."""

WAITING = 0.4
"""The chance that a lane puts off a jump. One can cost more than it saves, and then the others are still there."""

CLOSE = 3e-5

PATIENCE = 3
"""The stretches over which a regret must stay to count as stubborn."""


def forecast(search: Search) -> float:
    return _exploring(search) * _stretch_work(search) + _finishing_work(search)


def run(attempt: Attempt) -> Iterator[Candidate]:
    return _explored(attempt, [attempt.smoothly_scored(attempt.random_policy()) for _ in PACES], 1.0, attempt.worth_of)


def polish(attempt: Attempt) -> Iterator[Candidate]:
    """Stay close to the leader, by starting from it halfway up the rise of the penalty."""
    return _explored(attempt, [attempt.smoothly_scored(attempt.leader.policy)] * len(PACES), 0.5, None)


def _explored(
    attempt: Attempt, starts: list[Candidate], share: float, worth_of: Callable[[Candidate], float] | None
) -> Iterator[Candidate]:
    """Take this last `share` of the exploring, and finish the most promising policy if that is worth the work."""
    from dbce_solver.search.numerics.lagrangian import Lagrangian  # imports Numba

    search = attempt.search
    lanes = Lagrangian(attempt.smooth_model, starts, attempt.progress)
    lanes.pace[:] = PACES
    lanes.adjoint_rate[:] = EXPLORING_ADJOINT_RATE
    lanes.penalty[:] = np.multiply(FIRST_PENALTIES, EXPLORING_RISE ** (1 - share))
    for _ in range(round(share * _exploring(search))):
        _stretch(attempt, lanes, EXPLORING_RISE ** (1 / _exploring(search)))
    if not (ends := _ranked(attempt, lanes, EXPLORED_REGRET_PRICE)):
        return
    best = search.scored(next(iter(ends.values())).policy)
    yield best
    if worth_of and (not best.is_ahead_of(attempt.leader, -NEAR) or _finishing_work(search) > worth_of(best)):
        return
    if _finishing_work(search) == interior_point.forecast(search):
        yield from interior_point.finished(attempt, best.policy)
    else:
        yield from _finished(attempt, lanes, list(ends))


def _finished(attempt: Attempt, lanes: "Lagrangian", ranking: list[int]) -> Iterator[Candidate]:
    """The three best lanes fill all others. Each then makes its own jumps, and those that go astray copy the best."""
    every, kept = range(len(PACES)), ranking[:3]
    for lane in every:
        if lane not in kept:
            lanes.copy(kept[lane % len(kept)], lane)
        lanes.pace[lane] = attempt.log_uniform(*FINISHING_PACES)
    lanes.penalty[:] = FINISHING_PENALTY
    lanes.adjoint_rate[:] = FINISHING_ADJOINT_RATE
    past: list[list[Floats]] = [[] for _ in every]  # each lane's regrets since its last jump
    recovery = [RECOVERY for _ in every]

    for stretch in range(MOST_FINISHING):
        _stretch(attempt, lanes, np.minimum(FINISHING_RISE, MOST_PENALTY / lanes.penalty))
        if not (ends := _ranked(attempt, lanes, REGRET_PRICE * PRICE_RISE**stretch)):
            return
        first, best = next(iter(ends.items()))
        if done := [end for end in ends.values() if end.is_equilibrium]:
            yield cleaned(attempt, done[0].policy)
            return
        # Where little regret is left, a repair may save the many stretches that the last digits take.
        is_close = best.estimate.regret < CLOSE and stretch % PATIENCE == 0
        yield (found := cleaned(attempt, best.policy) if is_close else attempt.search.scored(best.policy))
        if found.is_equilibrium or not best.is_ahead_of(attempt.leader):
            return
        for lane in every:
            has_recovered = len(past[lane]) >= PATIENCE
            if lane not in ends or (has_recovered and ends[lane].objective > best.objective + LOST):
                lanes.copy(first, lane)
                lanes.pace[lane] *= attempt.log_uniform(0.85, 1 / 0.85)
                ends[lane], past[lane], recovery[lane] = best, list(past[first]), recovery[first]
        for lane, here in ends.items():
            past[lane].append(here.estimate.regrets.max(axis=1))
            states = _stubborn(past[lane], here.goal.tolerance)
            if not len(states) and _overshoots(past[lane]) and lanes.pace[lane] > SLOWEST:
                lanes.pace[lane] *= SLOWER
                past[lane].clear()
            if not len(states) or lanes.penalty[lane] < JUMPING_PENALTY or attempt.rng.random() < WAITING:
                continue
            policy = jumped(here, states, attempt.solver, attempt.log_uniform(2, 20))
            lanes.pin(lane, states, policy[states] > 0)
            lanes.place(lane, attempt.smoothly_scored(policy))
            past[lane].clear()
            if (moved := np.abs(policy - here.policy).max()) > 0.02:
                lanes.relax(lane, recovery[lane] / moved)
                recovery[lane] *= RECOVERY_RISE


def _ranked(attempt: Attempt, lanes: "Lagrangian", regret_price: float) -> dict[int, Candidate]:
    """The policy of each lane that has not diverged, the most promising first."""
    attempt.solver.clock.charge(_ranking_work(attempt.search))
    ends = {lane: attempt.smoothly_scored(lanes.policy(lane)) for lane in np.flatnonzero(lanes.is_finite()).tolist()}

    def merit(lane: int) -> float:
        return ends[lane].objective + regret_price * float(ends[lane].estimate.regrets.max(axis=1).mean())

    return {lane: ends[lane] for lane in sorted(ends, key=merit)}


def _overshoots(past: list[Floats]) -> bool:
    """Whether the regret is spread over many states, and has not fallen over the last stretches."""
    if len(past) <= PATIENCE:
        return False
    before, regrets = past[-1 - PATIENCE], past[-1]
    return bool(regrets.mean() > 0.7 * before.mean() and np.quantile(regrets, 0.75) > regrets.max() / 30)


def _stubborn(past: list[Floats], tolerance: float) -> Ints:
    """The states whose regret stands out, and has stayed over the last stretches."""
    if len(past) <= PATIENCE:
        return np.zeros(0, np.intp)
    recent, regrets = past[-1 - PATIENCE :], past[-1]
    high = max(regrets.max() / 3, 5 * float(np.quantile(regrets, 0.9, method="lower")), tolerance / 2)
    return np.flatnonzero((np.min(recent, axis=0) > high) & (regrets > 0.6 * recent[0]))


def _stretch(attempt: Attempt, lanes: "Lagrangian", rise: Floats | float) -> None:
    """In calls of at most about a tenth of a second, between which Ctrl-C and the deadline are heard."""
    work = _stretch_work(attempt.search)
    calls = min(math.ceil(work / 0.1), STRETCH)
    for _ in range(calls):
        attempt.solver.clock.charge(work / calls)
        lanes.advance(STRETCH // calls, rise ** (1 / calls))
    lanes.refresh()


def _exploring(search: Search) -> int:
    """A larger game gains more from a slow rise of the penalty."""
    return int(np.clip(search.model.dynamics.n_states // 3, LEAST_EXPLORING, MOST_EXPLORING))


def _finishing_work(search: Search) -> float:
    by_steps = TYPICAL_FINISHING * (_stretch_work(search) + _ranking_work(search))
    return min(by_steps, interior_point.forecast(search))


def _ranking_work(search: Search) -> float:
    return 3 * len(PACES) * search.model.dynamics.work


def _stretch_work(search: Search) -> float:
    """Infinite if the tables would not fit in memory."""
    model = search.model
    columns = model.rewards.shape[2] + 1
    pairs = columns * model.dynamics.allowed.size
    entries = model.dynamics.n_states * model.deviations.size
    if max(16 * pairs, 4 * entries, model.dynamics.transitions.nnz) > MOST_ENTRIES:
        return math.inf
    links = columns * search.distinct_links
    return float(2e-4 + STRETCH * (2e-9 * links + 8e-9 * pairs + 4.5e-9 * entries))
