"""DBCE against the paper's algorithm as printed, its three baselines and Q-learners, on soccer, prices and a commons.

    python benchmarks/suite.py                  # 10 seeds; resumes if stopped
    python benchmarks/suite.py --update-docs    # the same, and rewrite the table and figure of docs/benchmarking.md
    python benchmarks/suite.py --quick          # one seed, tiny games and few steps

Every method may take the same number of steps. Each but DBCE and the utilitarian one has a parameter. For each task it
gets the one of three values that does best on a seed of its own, by the sum of two shares: the error's of the density,
and the true regret's of the range of rewards. The three baselines also get the stages after DBCPI.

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
from as_printed import as_printed
from paper import ROOT, fill

from dbce_envs import make_game
from dbce_solver import baselines, bench, certify, plots
from dbce_solver.requirements import avoided_weights

GAMES = {"soccer": {"rows": 2, "columns": 4}, "price_competition": {"prices": 7}, "commons": {"levels": 6}}
QUICK = {"price_competition": {"prices": 3}, "commons": {"n_agents": 2, "levels": 2}}
TUNING_SEED = 1000
PRINTED = "As printed"
FIGURES = {"max_regret": "True regret", "error": "Error", "welfare": "Welfare", "env_steps": "Steps"}


def families(task: bench.Task, steps: int, effort: float) -> dict[str, dict[str, object]]:
    """Each method, at each value of its parameter. Bounds lie 1%, 5% and 25% of the density above the least error."""
    game, shared = task.game, {"max_steps": steps, "effort": effort}
    floor = certify(game, "random", task.requirement).lower_bound
    bounds = [f"{floor + share / (1 - game.discount):.3g}" for share in (0.01, 0.05, 0.25)]
    penalties = [f"{share * np.ptp(game.rewards):.3g}" for share in (0.02, 0.2, 2)]
    learners = partial(baselines.q_learners, bound=float(bounds[0]), max_steps=steps)
    found = {
        "DBCE": {"": bench.method("sampled", **shared)},
        PRINTED: {f"exploration {x:g}": partial(as_printed, steps=steps, exploration=x) for x in (0, 0.5, 1)},
        "Utilitarian": {"": bench.method("utilitarian", **shared)},
        "CM": {f"bound {bound}": bench.method(f"cm-{bound}", **shared) for bound in bounds},
        "RM": {f"penalty {penalty}": bench.method(f"rm-{penalty}", **shared) for penalty in penalties},
        "Q-learners": {f"dual rate {rate:g}": partial(learners, dual_rate=rate) for rate in (0.03, 0.3, 3)},
    }
    return {name: own for name, own in found.items() if name != "RM" or avoided_weights(*task) is not None}


def loss(run: bench.Run, task: bench.Task) -> float:
    if run.failed:
        return np.inf
    return run.error * (1 - task.game.discount) + run.max_regret / np.ptp(task.game.rewards)


def contest(name: str, task: bench.Task, options: argparse.Namespace, folder: Path) -> dict[str, list[bench.Run]]:
    """Each family's runs at its best parameter, which is their `method`."""
    chosen = {}
    for family, variants in families(task, options.steps, options.effort).items():
        print(f"Running {name}: {family}", file=sys.stderr)
        methods = {f"{family} ({value})" if value else family: method for value, method in variants.items()}
        where = {"path": folder / f"{name.replace('/', '-')}.jsonl", "jobs": options.jobs, "retry_failed": True}
        best = next(iter(methods))
        if len(methods) > 1:
            best = min(
                bench.compare({name: task}, methods, [TUNING_SEED], **where), key=partial(loss, task=task)
            ).method
        runs = bench.compare({name: task}, {best: methods[best]}, options.seeds, **where)
        # A bare policy tells of no steps, and this one takes them all.
        chosen[family] = [replace(run, env_steps=options.steps) if family == PRINTED else run for run in runs]
    return chosen


def table(results: bench.Results) -> str:
    lines, last = [f"| Task | Method | {' | '.join(FIGURES.values())} |", "|---|---|" + "---:|" * len(FIGURES)], None
    for row in results.summary():
        cells, last = [row.task if row.task != last else "", row.method, *map(row.text, FIGURES)], row.task
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def compare(options: argparse.Namespace, folder: Path) -> bool:
    games = QUICK if options.quick else GAMES
    tasks = bench.tasks_of(*(make_game(name, **given) for name, given in games.items()))
    if options.quick:
        tasks = dict(list(tasks.items())[1:3])
    else:
        tasks = {name: task for name, task in tasks.items() if not name.endswith("/fairness")}  # they are slow
    found = [entry for name, task in tasks.items() for entry in contest(name, task, options, folder).items()]
    results = bench.Results(replace(run, settings={}) for _, runs in found for run in runs)
    if failed := [run for run in results if run.failed]:
        print(f"{len(failed)} runs failed. The first is {failed[0]}:", failed[0].traceback or failed[0].reason)
        return False
    by_family = bench.Results(replace(run, method=family, settings={}) for family, runs in found for run in runs)
    plots.tradeoff(by_family).savefig(folder / "suite.png")
    sizes = ", ".join(f"`{name}({', '.join(f'{k}={v}' for k, v in own.items())})`" for name, own in games.items())
    report = (
        f"Means and standard deviations over {options.seeds} seeds, with at most {options.steps:,} steps and an "
        f"`effort` of {options.effort:g}, on {sizes}.\n\n{table(results)}"
    )
    (folder / "table.md").write_text(report + "\n", encoding="utf-8")
    if options.update_docs:
        shutil.copy(folder / "suite.png", ROOT / "docs/images")
        figure = "![Error against true regret for each method, on each task](images/suite.png)"
        fill(ROOT / "docs/benchmarking.md", {"suite": f"{report}\n\n{figure}"})
    print(report)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one seed, two tiny tasks and few steps")
    parser.add_argument("--seeds", type=int, help="how many (default: 10)")
    parser.add_argument("--steps", type=int, help="the most that a run may take (default: 50,000)")
    parser.add_argument("--effort", type=float, help="of the stages after DBCPI, in all that have them (default: 0.3)")
    parser.add_argument("--jobs", type=int, help="how many processes (default: one for each core)")
    parser.add_argument("--out", type=Path, help="the folder for results (default: build/suite; none for --quick)")
    parser.add_argument("--update-docs", action="store_true", help="rewrite the table and figure in the docs")
    full, quick = {"seeds": 10, "steps": 50_000, "effort": 0.3}, {"seeds": 1, "steps": 3000, "effort": 0.05, "jobs": 1}
    parser.set_defaults(**quick if parser.parse_args().quick else full)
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
