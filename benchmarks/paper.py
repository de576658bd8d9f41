"""Reproduce the paper's experiments: nine tasks, DBCE against the baselines, with every table and figure.

    python benchmarks/paper.py                  # 20 seeds; resumes if stopped
    python benchmarks/paper.py --update-docs    # the same, and rewrite the tables and figures in the docs
    python benchmarks/paper.py --released       # Hunters as the authors' program has it
    python benchmarks/paper.py --quick          # one seed and fewer steps, under a minute

Exit status: 0 if the checks at the end hold, 1 if not, 2 for bad input.
"""

import argparse
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import paper_tables as tables
from pages import ROOT, fill, processor
from paper_tables import EXACT, SAMPLED, STEPS, TD, UTILITARIAN, WELFARE

from dbce_envs import MarkovGame, make_game
from dbce_solver import Certificate, bench, certify, plots, sample

EPISODES = 20
"""The trajectories drawn from each policy."""

PARAMETERS = {"fair_gamble": (5, 1.5), "hunters": (5, 1.5), "collect_explore": (25, 0.5)}
"""The paper's loose bound and its penalty in each game."""

SHOWN = ("fair_gamble/safety", "hunters/frequency", "collect_explore/fairness")
"""The tasks of the paper's own figures."""


def methods(game: MarkovGame, options: argparse.Namespace) -> dict[str, object]:
    """Every method has the defaults of `solve`, so the baselines get the same search as DBCE."""
    bound, penalty = PARAMETERS[game.name.removesuffix(tables.RELEASED)]
    short = {"max_iterations": 25, "max_steps": 25_000} if options.quick else {}
    shared = {"refine": options.refine} | ({"max_steps": 25_000, "effort": 0.05} if options.quick else {})
    return {
        SAMPLED: bench.method("sampled"),
        TD: bench.method("td", **short),
        EXACT: bench.method("exact"),
        WELFARE: bench.method("sampled", prefer="welfare", **shared),
        **{name: bench.method(name, **shared) for name in ("CM-0.05", f"CM-{bound}", f"RM-{penalty}")},
        UTILITARIAN: bench.method("utilitarian", **shared),
    }


def certificate(run: bench.Run, tasks: dict[str, bench.Task]) -> Certificate:
    game, requirement = tasks[run.task]
    return certify(game, run.policy, requirement)


def final_gaps(results: bench.Results, tasks: dict[str, bench.Task], jobs: int | None) -> dict[str, np.ndarray]:
    """`(policies, episodes)` for each task: how far each trajectory ends from the requirement, in percentage points."""

    def ends(task: bench.Task, run: bench.Run) -> np.ndarray:
        played = sample(task.game, np.array(run.policy), episodes=EPISODES, steps=STEPS, seed=run.seed)
        return 100 * np.abs(played.distance(task.requirement)[:, -1])

    runs = results.select(method=SAMPLED)
    gaps = joblib.Parallel(jobs or -1)(joblib.delayed(ends)(tasks[run.task], run) for run in runs)
    return {name: np.array([gap for run, gap in zip(runs, gaps, strict=True) if run.task == name]) for name in tasks}


def draw(results: bench.Results, tasks: dict[str, bench.Task], folder: Path) -> list[Path]:
    first = {run.task: certificate(run, tasks) for run in results.select(method=SAMPLED) if run.seed == 0}
    shown = [name for name in SHOWN if name in tasks] or list(tasks)
    early = bench.Results(run for run in results.select(shown, [SAMPLED, TD, EXACT]) if run.seed == 0)
    # A method keeps its mark in every game, whatever its parameter there.
    families = {"CM-5": "CM-5 or 25", "CM-25": "CM-5 or 25", "RM-1.5": "RM-1.5 or 0.5", "RM-0.5": "RM-1.5 or 0.5"}
    compared = bench.Results(
        replace(run, method=families.get(run.method, run.method), settings={})
        for run in results
        if run.method not in (EXACT, WELFARE)
    )
    figures = {
        "trajectories": plots.trajectories(first, steps=STEPS),
        "tradeoff": plots.tradeoff(compared),
        "convergence": plots.convergence(early),
        "policy": plots.policy(first[shown[1]]),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"paper-{name}.png")
    return [folder / f"paper-{name}.png" for name in figures]


def conditions(results: bench.Results, options: argparse.Namespace, minutes: float, resumed: bool) -> str:
    """The command, the machine and the packages."""
    count = options.jobs or joblib.cpu_count()
    cores = f"{count} core{'s' * (count > 1)} ({processor()})"
    flags = [f" --{flag}" for flag in ("quick", "released") if getattr(options, flag)]
    if not options.refine:
        flags.append(" --no-refine")
    flags += [f" --seeds {options.seeds}"] * (options.seeds != (1 if options.quick else 20))
    used = next(iter(results)).versions
    took = "" if resumed else f" in {minutes:.1f} minutes"
    return (
        f"`python benchmarks/paper.py{''.join(flags)}` made {len(results):,} runs ({options.seeds} seeds){took} on "
        f"{'a Dask cluster' if options.scheduler else cores}, with Python {used['python']}, NumPy {used['numpy']}, "
        f"SciPy {used['scipy']} and HiGHS {used['highspy']}."
    )


def reproduce(options: argparse.Namespace, folder: Path) -> bool:
    start, file = time.perf_counter(), folder / "results.jsonl"
    resumed, games = file.exists(), [make_game(name) for name in PARAMETERS]
    if options.released:
        games = [make_game("hunters", payoffs="released").replace(name="hunters" + tables.RELEASED)]
    runs: list[bench.Run] = []
    for game in games:
        print(f"Running {game.name}", file=sys.stderr)
        where = {"path": file, "jobs": options.jobs, "scheduler": options.scheduler, "retry_failed": True}
        runs += bench.compare(bench.tasks_of(game), methods(game, options), options.seeds, **where)
    results, tasks = bench.Results(runs), bench.tasks_of(*games)
    if failed := [run for run in results if run.failed]:
        print(f"FAIL  {len(failed)} runs failed. The first is {failed[0]}:", failed[0].traceback or failed[0].reason)
        return False

    gaps, images = final_gaps(results, tasks, options.jobs), draw(results, tasks, folder)
    checks = tables.checks(results, gaps)
    blocks = {"conditions": conditions(results, options, (time.perf_counter() - start) / 60, resumed)}
    blocks |= tables.blocks(results, gaps)
    report = "\n\n".join(f"## {name.capitalize()}\n\n{block}" for name, block in blocks.items())
    (folder / "tables.md").write_text(report + "\n", encoding="utf-8")
    results.to_csv(folder / "results.csv")
    if options.update_docs and options.released:
        fill(ROOT / "docs/paper-tables.md", {"released": f"{blocks['conditions']}\n\n{blocks['table']}"})
    elif options.update_docs:
        for page in ("docs/paper.md", "docs/paper-tables.md"):
            fill(ROOT / page, blocks)
        (ROOT / "docs/images").mkdir(exist_ok=True)
        for image in images:
            shutil.copy(image, ROOT / "docs/images")
    print(report, end="\n\n")
    for words, holds in checks:
        print("ok  " if holds else "FAIL", words, sep="  ")
    return all(holds for _, holds in checks)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--quick", action="store_true", help="one seed, and few steps and little effort for all but DBCE"
    )
    parser.add_argument("--released", action="store_true", help="the three Hunters tasks with the released payoffs")
    parser.add_argument(
        "--refine",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="whether the baselines get the stages after DBCPI, which the paper's own do not have",
    )
    parser.add_argument("--seeds", type=int, help="how many (default: 20)")
    parser.add_argument("--jobs", type=int, help="how many processes (default: one for each core)")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    parser.add_argument("--out", type=Path, help="the folder for results (default: build/paper; none for --quick)")
    parser.add_argument("--update-docs", action="store_true", help="rewrite the tables and figures in the docs")
    options = parser.parse_args()
    if options.update_docs and (options.quick or not options.refine):
        parser.error("the docs show the default settings, so --update-docs goes with neither --quick nor --no-refine")
    if options.seeds is None:
        options.seeds = 1 if options.quick else 20
    name = "paper" + "-released" * options.released + "-plain" * (not options.refine)
    try:
        if options.quick and options.out is None:
            with tempfile.TemporaryDirectory() as scratch:
                return int(not reproduce(options, Path(scratch)))
        folder = options.out or ROOT / "build" / name
        passed = reproduce(options, folder)
    except (ValueError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The same command goes on from here.\n")
    print(f"\nThe runs, tables and figures are in {folder}.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
