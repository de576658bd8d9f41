"""Solve thousands of generated games, each in a process of its own, and list whatever goes wrong.

    python tests/soak.py [--table 2000] [--rollouts 500] [--first 0] [--jobs 2]

A finding is a crash, a hang, a warning, an `unconverged` status or a disagreement with the oracle. To look into one,
run `examine(seed, method)`. The exit status is 1 if there is any, apart from runs from rollouts that end `unconverged`:
steps cannot show every equilibrium, and those runs say so.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from multiprocessing.connection import wait
from typing import NamedTuple

import generators
import numpy as np
import oracle

from dbce_solver import ConvergenceWarning, solve
from dbce_solver.core.model import ROUNDING
from dbce_solver.requirements.parts import IdleRequirementWarning

HANG = 120
"""The seconds after which a run counts as hanging."""


class Report(NamedTuple):
    outcome: str  # a status, or "crash", "hang", "warning" or "disagreement"
    details: str = ""
    seconds: float = 0.0


def examine(seed, method):
    """Solve the seed's game with default settings, and check the answer against the oracle."""
    case = generators.drawn(seed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", IdleRequirementWarning)
        began = time.process_time()
        solution = solve(case.game, case.requirement, method=method, prefer=case.prefer, seed=seed)
        seconds = time.process_time() - began
        str(solution)
    if doubts := list(disagreements(case, solution)):
        return Report("disagreement", "; ".join(doubts), seconds)
    if solution.solved and seen:
        return Report("warning", str(seen[0].message), seconds)
    return Report(solution.status, solution.reason, seconds)


def disagreements(case, solution):
    game, policy = case.game, solution.policy
    density, values, q = oracle.evaluate(game, policy)
    mass, error = density.sum(), case.error(policy)
    if abs(error - solution.error) > 1e-8 * mass + 1e-7:
        yield f"the error is {error}, not {solution.error}"
    if np.abs(values - solution.values).max() > 1e-9 * np.abs(values).max() + 1e-12 * mass:
        yield "the values differ"
    rounding = max(1e-11, 2 * ROUNDING * mass)  # what the certificate takes for rounding in each step adds up
    if solution.solved and not oracle.is_equilibrium(game, policy, 1.01 * solution.settings.tolerance, rounding):
        yield "it is no equilibrium"
    if case.requirement is not None and solution.lower_bound > 1e-6:
        rivals = [oracle.random_policy(game, seed) ** power for seed in range(3) for power in (1, 8)]
        if (rival := min(case.error(each / each.sum(axis=1, keepdims=True)) for each in rivals)) < (
            solution.lower_bound - 1e-6 * mass
        ):
            yield f"a policy has an error of {rival}, below the lower bound of {solution.lower_bound}"
    if case.requirement != generators.Safety("bad") or game.discount == 1:
        return
    least = oracle.least_of_largest(game, [game.labels["bad"]], [0.0])
    if abs(least - solution.lower_bound) > 1e-5 * mass:
        yield f"the lower bound is {least}, not {solution.lower_bound}"
    # Keeping Q as it is, no policy may beat an answer that is called optimal.
    if solution.status == "optimal" and solution.settings.method == "exact" and np.ptp(game.rewards) < 1e4:
        rival = oracle.least_of_largest(game, [game.labels["bad"]], [0.0], q, rounding=1e-12 * np.abs(q).max())
        if rival is not None and rival < error - 1e-4 * mass:
            yield f"an equilibrium has an error of {rival}, below the optimal {error}"


def _send(pipe, seed, method):
    try:
        pipe.send(examine(seed, method))
    except Exception:
        pipe.send(Report("crash", traceback.format_exc(limit=-3)))


def reports(cases, jobs):
    """Yield each seed and method with its report, as the processes finish."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting, running = list(reversed(cases)), {}
    while waiting or running:
        while waiting and len(running) < jobs:
            case, (ours, theirs) = waiting.pop(), context.Pipe(duplex=False)
            process = context.Process(target=_send, args=(theirs, *case))
            process.start()
            theirs.close()
            running[ours] = case, process, time.monotonic()
        ready = wait(list(running), timeout=1)
        for pipe, (case, process, began) in list(running.items()):
            if pipe not in ready and time.monotonic() < began + HANG:
                continue
            try:
                report = pipe.recv() if pipe in ready else Report("hang", seconds=HANG)
            except EOFError:
                report = Report("crash", "The process died.")
            process.kill()
            process.join()
            pipe.close()
            del running[pipe]
            yield *case, report


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag, default in (("table", 2000), ("rollouts", 500), ("first", 0), ("jobs", os.cpu_count())):
        parser.add_argument(f"--{flag}", type=int, default=default)
    given = parser.parse_args()
    counts = {"exact": given.table, "sampled": given.rollouts}
    cases = [(given.first + k, method) for method, count in counts.items() for k in range(count)]
    solve(oracle.random_game("general", 4, (3, 3), 5), generators.Safety(0))  # so that no run pays for imports

    outcomes, seconds = defaultdict(Counter), defaultdict(list)
    for seed, method, report in reports(cases, given.jobs):
        outcomes[method][report.outcome] += 1
        seconds[method].append(report.seconds)
        if report.outcome not in ("optimal", "equilibrium") or report.seconds > HANG / 10:
            family = generators.family_of(seed).__name__
            print(f"{report.outcome}: {family} {seed}, {method}, {report.seconds:.1f} s. {report.details}", flush=True)
    for method, tally in outcomes.items():
        median, slow, slowest = np.percentile(seconds[method], [50, 99, 100])
        print(f"{method}: {dict(tally)}; CPU s: median {median:.2f}, 99% under {slow:.1f}, slowest {slowest:.1f}")
    del outcomes["sampled"]["unconverged"]
    return any(outcome not in ("optimal", "equilibrium") for tally in outcomes.values() for outcome in tally)


if __name__ == "__main__":
    sys.exit(main())
