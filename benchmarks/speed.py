"""Time, memory and accuracy on the paper's nine tasks, over 20 seeds.

    python benchmarks/speed.py

Exit status 1 if a sampled run misses the least error by 0.01, has a regret above 0.001, or takes 300 MB.
"""

import sys

import numpy as np
from measuring import alone, header, row, timed

from dbce_envs import parallel_env
from dbce_solver import solve, task

SEEDS = range(20)


def measure(name: str, kind: str) -> tuple[np.ndarray, float]:
    """Excess error, regret, steps and seconds for each seed of "sampled"; and the seconds of "exact"."""
    env = parallel_env(name)
    requirement = task(env.model, kind)
    runs = [timed(solve, env, requirement, seed=seed) for seed in SEEDS]
    figures = [(run.error - run.lower_bound, run.max_regret, run.env_steps, seconds) for run, seconds in runs]
    return np.array(figures).T, timed(solve, env.model, requirement)[1]


def main() -> int:
    header(
        ["Task", "Worst excess error", "Worst regret", "Most steps", "Median s", "Slowest s", "Peak MB", "`exact` s"]
    )
    missed = False
    for name in ("fair_gamble", "hunters", "collect_explore"):
        for kind in ("safety", "frequency", "fairness"):
            ((excess, regret, steps, seconds), exact), peak = alone(measure, name, kind)
            worst = [f"{round(figures.max(), 9):.1g}" for figures in (excess, regret)]
            times = [f"{np.median(seconds):.2f}", f"{seconds.max():.2f}"]
            row(f"{name}/{kind}", *worst, f"{steps.max():,.0f}", *times, f"{peak:.0f}", f"{exact:.3f}")
            missed |= excess.max() > 0.01 or regret.max() > 1e-3 or peak >= 300
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
