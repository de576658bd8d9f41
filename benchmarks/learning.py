"""Learning from steps: true regret against steps, a rare catastrophe, and the gain from more processes.

python benchmarks/learning.py [regret] [rare] [jobs]
"""

import sys
import time
from contextlib import nullcontext
from unittest.mock import patch

import gymnasium
import numpy as np
from measuring import header, random_game, row, timed

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator
from dbce_solver import Safety, certify, solve, task

SHAPES = [(4, (2, 2)), (5, (3, 3)), (6, (2, 3)), (5, (2, 2, 2)), (8, (2, 2)), (8, (3, 3))]
EFFORT = 0.1


def regret(seeds: int = 3) -> None:
    """The margin is left out by telling the search that no game is small enough for it."""
    games = [random_game(states, counts, seed) for seed, (states, counts) in enumerate(SHAPES)]
    methods = (('`"sampled"`', "sampled", True), ("without the margin", "sampled", False), ('`"td"`', "td", False))
    header(["Method", "Most steps", "Mean regret", "Worst regret", "Mean error"])
    for name, method, has_margin in methods:
        for steps in (25_000, 250_000) if method == "td" else (25_000, 250_000, 25_000_000):
            options = {"method": method, "max_steps": steps, "effort": EFFORT}
            with (
                nullcontext()
                if has_margin
                else patch("dbce_solver.sampling.searcher.is_worth_trying", return_value=False)
            ):
                found = [
                    timed(solve, game, task(game, "safety"), seed=seed, **options)[0].certificate
                    for game in games
                    for seed in range(1 if method == "td" else seeds)
                ]
            regrets, errors = np.array([(proof.relative_regret, proof.error) for proof in found]).T
            row(name, f"{steps:,}", f"{regrets.mean():.1g}", f"{regrets.max():.1g}", f"{errors.mean():.2f}")


def rare(runs: int = 100, risk: float = 1 / 4000, steps: int = 40_000) -> None:
    """A machine that breaks for good. Most trials of 8,000 steps see that happen twice or less."""
    moves = [[[1 - risk, risk]], [[0, 1]]]
    game = MarkovGame(moves, np.zeros((2, 1, 1)), (1,), initial=0, discount=0.99, terminal=[1])
    source = Simulator(
        MarkovGameEnv(game, observation="discrete"),
        state=lambda env, _: env.state_index,
        labels={"broken": lambda state: state == 1},
    )
    truth = certify(game, "random", Safety(1)).error
    found = [timed(solve, source, Safety("broken"), max_steps=steps, seed=seed)[0] for seed in range(runs)]
    lows, highs = np.array([solution.error_interval for solution in found]).T
    header(["Runs", "Interval holds", "Too low", "True error", "Median interval"])
    holds, typical = np.sum((lows <= truth) & (truth <= highs)), f"{np.median(lows):.1f} to {np.median(highs):.1f}"
    row(runs, holds, np.sum(highs < truth), f"{truth:.1f}", typical)


class Slow(gymnasium.Wrapper):
    def step(self, action):
        time.sleep(0.001)
        return self.env.step(action)


def jobs(steps: int = 16_000) -> None:
    from distributed import LocalCluster

    source = Simulator(lambda: Slow(gymnasium.make("FrozenLake-v1")), discount=0.9)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}

    def measure(name, **where):
        solution, _ = timed(solve, source, max_steps=steps, refine=False, **where)
        row(name, f"{solution.env_steps:,}", f"{solution.seconds:.1f}")

    header(["Where", "Steps", "Wall s"])
    for count in (1, 2, 4):
        measure(f"`jobs={count}`", jobs=count)
    with LocalCluster(n_workers=4, threads_per_worker=1, scheduler_kwargs=quiet, **local) as cluster:
        measure("4 Dask workers", scheduler=cluster.scheduler_address)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (regret, rare, jobs)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
