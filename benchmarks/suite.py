"""DBCE against the baselines on soccer, price competition and the commons, at full size and default effort.

    python benchmarks/suite.py                  # 5 seeds; resumes if stopped
    python benchmarks/suite.py --update-docs    # the same, and rewrite the tables and figure of docs/comparison.md
    python benchmarks/suite.py --quick          # one seed, tiny games and few steps

There are two contests. In the first, DBCE and the paper's three baselines read the game's table, so they differ only in
what they search for. In the second they all get the same number of steps, as do the paper's algorithm as printed and
independent Q-learners.

Each method but DBCE and the utilitarian one has a parameter. For each task it gets the one of three values that does
best on a seed of its own, by the sum of two shares: the error's of the density, and the regret's of the rewards' range.

Exit status: 0 if every run was made, 1 if some failed, 2 for bad input.
"""

import argparse
import shutil
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import suite_tables as tables
from as_printed import as_printed
from pages import ROOT, fill
from suite_tables import DBCE, RM_SECONDS

from dbce_envs import make_game
from dbce_solver import baselines, bench, certify, plots
from dbce_solver.requirements import avoided_weights

GAMES = {"commons": {}, "price_competition": {}, "soccer": {}}
QUICK = {"price_competition": {"prices": 3}, "commons": {"n_agents": 2, "levels": 2}}
TUNING_SEED = 1000
PRINTED = "As printed"

Families = dict[str, dict[str, object]]
"""For each family of methods, the method at each value of its parameter."""


def bounds(task: bench.Task) -> list[str]:
    """These lie 1%, 5% and 25% of the density above the least error of any policy."""
    floor = certify(task.game, "random", task.requirement).lower_bound
    return [f"{floor + share / (1 - task.game.discount):.3g}" for share in (0.01, 0.05, 0.25)]


def searchers(task: bench.Task, method: str, **options: object) -> Families:
    """DBCE and the paper's baselines, which all get Q by this `method`."""
    families = {
        DBCE: {"": bench.method(method, **options)},
        "Utilitarian": {"": bench.method(f"utilitarian@{method}", **options)},
        "CM": {f"bound {bound}": bench.method(f"cm-{bound}@{method}", **options) for bound in bounds(task)},
    }
    if avoided_weights(*task) is not None:
        penalties = [f"{share * np.ptp(task.game.rewards):.3g}" for share in (0.02, 0.2, 2)]
        if task.game.name == "soccer":  # with a penalty it is no longer zero-sum, and the search takes many minutes
            options["time_limit"] = RM_SECONDS
        families["RM"] = {f"penalty {size}": bench.method(f"rm-{size}@{method}", **options) for size in penalties}
    return families


def from_the_table(task: bench.Task, options: argparse.Namespace) -> Families:
    return searchers(task, "exact", effort=options.effort)


def from_steps(task: bench.Task, options: argparse.Namespace) -> Families:
    printed = partial(as_printed, steps=options.steps)
    learners = partial(baselines.q_learners, bound=float(bounds(task)[0]), max_steps=options.steps)
    return searchers(task, "sampled", effort=options.effort, max_steps=options.steps) | {
        PRINTED: {f"exploration {share:g}": partial(printed, exploration=share) for share in (0, 0.5, 1)},
        "Q-learners": {f"dual rate {rate:g}": partial(learners, dual_rate=rate) for rate in (0.03, 0.3, 3)},
    }


def loss(run: bench.Run, task: bench.Task) -> float:
    if run.failed:
        return np.inf
    return run.error * (1 - task.game.discount) + run.max_regret / np.ptp(task.game.rewards)


def contest(
    name: str, task: bench.Task, families: Families, options: argparse.Namespace, file: Path
) -> list[bench.Run]:
    """Each family's runs at its best parameter."""
    compare = partial(bench.compare, {name: task}, path=file, jobs=options.jobs, retry_failed=True)
    runs = []
    for family, variants in families.items():
        print(f"Running {file.stem}: {family}", file=sys.stderr)
        methods = {f"{family} ({value})" if value else family: method for value, method in variants.items()}
        best = next(iter(methods))
        if len(methods) > 1:
            best = min(compare(methods, [TUNING_SEED]), key=partial(loss, task=task)).method
        runs += compare({best: methods[best]}, options.seeds)
    return runs


def compare(options: argparse.Namespace, folder: Path) -> bool:
    games = QUICK if options.quick else GAMES
    tasks = bench.tasks_of(*(make_game(name, **given) for name, given in games.items()))
    if options.quick:
        tasks = dict(list(tasks.items())[1:3])

    results = {}
    for title, families in (("table", from_the_table), ("steps", from_steps)):
        runs = []
        for name, task in tasks.items():
            file = folder / f"{title}-{name.replace('/', '-')}.jsonl"
            runs += contest(name, task, families(task, options), options, file)
        if failed := [run for run in runs if run.failed]:
            print(f"{len(failed)} runs failed. The first is {failed[0]}:", failed[0].traceback or failed[0].reason)
            return False
        results[title] = bench.Results(replace(run, settings={}) for run in runs)

    by_family = bench.Results(replace(run, method=run.method.partition(" (")[0]) for run in results["steps"])
    plots.tradeoff(by_family).savefig(folder / "suite.png")
    blocks = tables.blocks(results["table"], results["steps"], tasks, options)
    report = "\n\n".join(blocks.values())
    (folder / "tables.md").write_text(report + "\n", encoding="utf-8")
    if options.update_docs:
        shutil.copy(folder / "suite.png", ROOT / "docs/images")
        fill(ROOT / "docs/comparison.md", blocks)
    print(report)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one seed, two tiny tasks and few steps")
    parser.add_argument("--seeds", type=int, help="how many (default: 5)")
    parser.add_argument("--steps", type=int, help="the most that a run may take (default: 100,000)")
    parser.add_argument("--effort", type=float, help="of the stages after DBCPI, in all that have them (default: 1)")
    parser.add_argument("--jobs", type=int, help="how many processes (default: one for each core)")
    parser.add_argument("--out", type=Path, help="the folder for results (default: build/suite; none for --quick)")
    parser.add_argument("--update-docs", action="store_true", help="rewrite the tables and figure in the docs")
    if parser.parse_args().quick:
        parser.set_defaults(seeds=1, steps=3000, effort=0.05, jobs=1)
    else:
        parser.set_defaults(seeds=5, steps=100_000, effort=1.0)
    options = parser.parse_args()
    if options.update_docs and options.quick:
        parser.error("the docs show the full run, so --update-docs does not go with --quick")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            folder = options.out or (Path(scratch) if options.quick else ROOT / "build/suite")
            folder.mkdir(parents=True, exist_ok=True)
            return int(not compare(options, folder))
    except (ValueError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The same command goes on from here.\n")


if __name__ == "__main__":
    sys.exit(main())
