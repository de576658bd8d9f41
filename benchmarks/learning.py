"""Learning from steps: true regret against steps, how often the bounds hold, and the gain from more processes.

python benchmarks/learning.py [regret] [bounds] [jobs]
"""

import sys
import time

import gymnasium
import numpy as np
from measuring import header, random_game, row, timed

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator
from dbce_envs.parallel.sampler import Stepper
from dbce_solver import Safety, certify, solve, task

SHAPES = [(4, (2, 2)), (5, (3, 3)), (6, (2, 3)), (5, (2, 2, 2)), (8, (2, 2)), (8, (3, 3))]
EFFORT = 0.1


def evenly(game: MarkovGame, steps: int) -> np.ndarray:
    """The best equilibrium of the estimate from as many steps of each pair."""
    tries = steps // game.allowed.size
    pair, after, times, _ = Stepper(game).count(np.full(game.allowed.size, tries), np.random.default_rng(0))
    table = np.zeros((game.allowed.size, game.n_states))
    table[pair, after] = times / tries
    return solve(game.replace(transitions=table), task(game, "safety"), effort=EFFORT).policy


def regret() -> None:
    def by(method):
        return lambda game, steps: solve(game, task(game, "safety"), method=method, max_steps=steps, effort=EFFORT)

    games = [random_game(states, counts, seed) for seed, (states, counts) in enumerate(SHAPES)]
    header(["Method", "Most steps", "Mean regret", "Worst regret", "Mean error"])
    for name, learn in (('`"sampled"`', by("sampled")), ("even steps", evenly), ('`"td"`', by("td"))):
        for steps in (25_000, 250_000, 25_000_000)[: 2 if "td" in name else 3]:
            proofs = [certify(game, timed(learn, game, steps)[0], task(game, "safety")) for game in games]
            regrets, errors = np.array([(proof.relative_regret, proof.error) for proof in proofs]).T
            row(name, f"{steps:,}", f"{regrets.mean():.1g}", f"{regrets.max():.1g}", f"{errors.mean():.2f}")


def bounds(runs: int = 60, steps: int = 20_000) -> None:
    results = []
    for seed in range(runs):
        game = random_game(*SHAPES[seed % 4], seed)
        source = Simulator(
            MarkovGameEnv(game, observation="discrete"), state=lambda env, _: env.state_index, discount=0.95
        )
        solution, _ = timed(solve, source, Safety(0), max_steps=steps, seed=seed, effort=EFFORT / 5)
        policy = np.full(game.allowed.shape, 1 / game.n_joint_actions)
        policy[list(map(int, solution.game.state_names))] = solution.policy
        truth, (low, high) = certify(game, policy, Safety(0)), solution.error_interval
        false = solution.solved and not truth.is_equilibrium(solution.settings.tolerance)
        bounded = truth.max_regret <= solution.regret_bound + 1e-9
        results.append((low <= truth.error <= high, bounded, solution.solved, false, "Markov" in solution.reason))
    header(["Runs", "Interval holds", "Regret bound holds", "Solved", "Falsely solved", "False Markov alarms"])
    row(runs, *np.sum(results, axis=0))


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
    parts = {part.__name__: part for part in (regret, bounds, jobs)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
