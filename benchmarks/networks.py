"""`neural.solve` and `neural.assess` against the exact certificate, on games that have a table.

    python benchmarks/networks.py [--seeds 3] [--steps 200000] [--update-docs]

Each run steps the game's env and never reads its table. The table then gives the true figures of what it found. Random
play is assessed too, since a good mediator leaves no gain to be found.
"""

import argparse
import sys
import time
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from pages import ROOT, fill, markdown, processor

from dbce_envs import make_game
from dbce_solver import Certificate, certify, neural, solve, task

TASKS = ("hunters/fairness", "commons/safety", "price_competition/no_war", "soccer/safety", "warehouse/safety")


class Scored(NamedTuple):
    """A policy's true figures beside those of its assessment. Gains are summed over the agents."""

    error: float
    values: float
    true_gain: float
    found_gain: float
    least_gain: float
    claims: int
    true_claims: int
    seconds: float


def scored(proof: Certificate, seen: neural.Assessment, seconds: float, *results: neural.Solution) -> Scored:
    """A claim is an interval for the error or a return, or the least that an agent is said to be able to gain."""
    claims = list(seen.gain_intervals[:, 0] <= proof.deviation_gains + 1e-9)
    for result in (seen, *results):
        intervals = [result.error_interval, *result.value_intervals]
        for (low, high), truth in zip(intervals, [proof.error, *proof.start_values], strict=True):
            claims.append(low - 1e-9 <= truth <= high + 1e-9)
    values = float(np.abs(proof.start_values).sum())
    gains = proof.exploitability, seen.gains.sum(), seen.gain_intervals[:, 0].sum()
    return Scored(proof.error, values, *gains, len(claims), sum(claims), seconds)


def run(name: str, seed: int, steps: int) -> tuple[Scored, Scored]:
    """Of the learned mediator, and of random play."""
    game = make_game(name.split("/")[0])
    asked, options = task(game, name.split("/")[1]), {"max_steps": steps, "seed": seed}
    began = time.process_time()
    found = neural.solve(game, asked, **options)
    seconds = time.process_time() - began
    learned = scored(certify(game, found, asked), neural.assess(game, found, **options), seconds, found)
    return learned, scored(certify(game, "random", asked), neural.assess(game, "random", asked, **options), 0.0)


def listed(runs: list[Scored], field: str) -> str:
    return ", ".join(f"{round(getattr(each, field), 3) + 0.0:.3g}" for each in runs)


def tables(results: dict[str, list[tuple[Scored, Scored]]]) -> str:
    solved, assessed = [], []
    for name, pairs in results.items():
        learned, idle = map(list, zip(*pairs, strict=True))
        game = make_game(name.split("/")[0])
        best = solve(game, task(game, name.split("/")[1])).error
        returns, seconds = (np.mean([getattr(each, field) for each in learned]) for field in ("values", "seconds"))
        figures = listed(learned, "error"), listed(learned, "true_gain"), f"{returns:.3g}", f"{seconds:.0f}"
        solved.append([name, f"{round(best, 3):.3g}", *figures])
        for policy, own in (("learned", learned), ("random", idle)):
            gains = [listed(own, field) for field in ("true_gain", "found_gain", "least_gain")]
            assessed.append([name, policy, *gains])
    runs = [each for pairs in results.values() for pair in pairs for each in pair]
    claims = f"{sum(each.true_claims for each in runs)} of {sum(each.claims for each in runs)}"
    return "\n\n".join(
        [
            markdown(["Task", "Error from the table", "Error", "True gain", "Returns", "CPU s"], solved),
            markdown(["Task", "Policy", "True gain", "Gain found", "Its lower bound"], assessed),
            f"In all these runs, {claims} intervals and lower bounds held. The processor was an {processor()}.",
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=200_000, help="of each run of solve or assess")
    parser.add_argument("--update-docs", action="store_true", help="write the tables into docs/neural-method.md")
    options = parser.parse_args()
    jobs = [(name, seed) for name in TASKS for seed in range(options.seeds)]
    results: dict[str, list[tuple[Scored, Scored]]] = {name: [] for name in TASKS}
    pairs = Parallel(-1, return_as="generator")(delayed(run)(*job, options.steps) for job in jobs)
    for done, ((name, seed), pair) in enumerate(zip(jobs, pairs, strict=True), 1):
        missed = sum(each.claims - each.true_claims for each in pair)
        print(f"{done} of {len(jobs)}: {name}, seed {seed}, where {missed} intervals missed", file=sys.stderr)
        results[name].append(pair)
    print(text := tables(results))
    if options.update_docs:
        fill(ROOT / "docs" / "neural-method.md", {"networks": text})


if __name__ == "__main__":
    main()
